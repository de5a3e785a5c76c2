"""Large maps, and start-up: ``python -m tests.benchmarks.scale``.

It needs 10 GB of disk and 12 GB of memory.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import astropy.units as u
import dask.array as da
import numpy as np

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, in_new_process, report, run
from tests.real_data import DATA


def noise_map(nside):
    """White noise under a beam of 4.2 pixels, with 100 bright pixels for the finder to meet."""
    data = da.random.default_rng(0).standard_normal(12 * nside**2, chunks=4**10, dtype=np.float32)
    spikes = da.arange(data.size, chunks=4**10) % (data.size // 100) == 12345
    return cw.HealpixMap(
        da.where(spikes, np.float32(300), data), unit="uK", beam=7.2 * u.arcmin * 2048 / nside
    )


def file_to_file():
    """The command on an nside 8192 float32 file of 3.2 GB."""
    for order in "nested", "ring":
        with tempfile.TemporaryDirectory() as folder:
            noise_map(8192).reorder(order).write(source := Path(folder, "in.fits"))
            for command, output in ("denoise", "out.fits"), ("sources", "out.ecsv"):
                arguments = [command, str(source), "-o", str(Path(folder, output))]
                seconds, peak = in_new_process(
                    f"from astro_cmbwave.cli import main; assert main({arguments}) == 0"
                )
                report(f"{order}, {command}: peak GB (in {seconds:.0f} s)", peak, at_most=2)


def lazy_ring():
    """Arithmetic, a new unit and an uncertainty on a lazy RING map at nside 8192, file to file."""
    with tempfile.TemporaryDirectory() as folder:
        noise_map(8192).reorder("ring").write(source := Path(folder, "in.fits"))
        seconds, peak = in_new_process(f"""
import astro_cmbwave as cw
sky = cw.read_map({str(source)!r}, lazy=True)
sky = sky.with_data(sky.data, uncertainty=2 * sky.unit)
(3 * sky - sky.to("mK")).write({str(Path(folder, "out.fits"))!r})
""")
        report(f"peak GB (in {seconds:.0f} s)", peak, at_most=2)


def time_per_pixel():
    """Nanoseconds per pixel in memory, float32, at nside 512, 2048 and 8192."""
    times = {}
    for nside in 512, 2048, 8192:
        sky = noise_map(nside).compute()
        sky = sky.with_data(sky.data, mask=None)
        calls = {
            "Haar": lambda sky=sky: cw.SphericalHaar(6).forward(sky),
            "denoise": lambda sky=sky: cw.denoise(sky, levels=6),
            "scale_power": lambda sky=sky: cw.scale_power(sky, levels=6, noise=1),
        }
        best = best_times(calls, repeats={512: 20, 2048: 5, 8192: 2}[nside])
        best |= best_times(
            {"finder": lambda sky=sky: cw.WaveletSourceFinder(progress=False)(sky)},
            repeats=1 + 2 * (nside < 8192),
        )
        for name, seconds in best.items():
            times.setdefault(name, []).append(1e9 * seconds / sky.data.size)
    for name, values in times.items():
        report(
            f"{name} ({', '.join(f'{v:.3g}' for v in values)}): 8192 over 512",
            values[-1] / values[0],
            at_most=1.5,
        )


def start_up():
    """The cost of the entry point, and the demo with nothing compiled yet."""
    # Our entry points are hidden while astropy.modeling loads, and then timed alone.
    code = """
import importlib.metadata as metadata, time
ours = metadata.entry_points(group="astropy.modeling")
metadata.entry_points = lambda: metadata.EntryPoints([])
import astropy.modeling, sys
assert len(ours) == 2 and "astro_cmbwave" not in sys.modules
start = time.perf_counter()
[entry.load() for entry in ours]
print(1000 * (time.perf_counter() - start))
"""
    costs = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    report("added to import astropy.modeling, ms", min(costs), at_most=50)
    with tempfile.TemporaryDirectory() as folder:
        for name in "first run", "later runs":
            start, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run(
                [sys.executable, "-m", "astro_cmbwave", "demo", "--overwrite"],
                cwd=folder,
                env=env,
                check=True,
                capture_output=True,
            )
            report(f"cmbwave demo, {name}, seconds", time.perf_counter() - start, at_most=30)


def first_run():
    """``cmbwave sources`` on the Parkes image, over a script that runs DAOStarFinder on it."""
    path = DATA / "parkes" / "1904-66_TAN.fits"
    peer = f"""
import numpy as np
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from photutils.detection import DAOStarFinder
image = fits.getdata({str(path)!r})
_, median, sigma = sigma_clipped_stats(image)
DAOStarFinder(5 * sigma, 3.6)(image - median, mask=np.isnan(image)).write("b.ecsv", overwrite=True)
"""
    ours = ["-m", "astro_cmbwave", "sources", path, "-o", "a.ecsv", "--overwrite"]

    def python(arguments, cache):
        env = os.environ | {"NUMBA_CACHE_DIR": cache}
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=env, check=True, capture_output=True
        )

    compileall.compile_dir(Path(cw.__file__).parent, quiet=1)  # as installing does
    with tempfile.TemporaryDirectory() as folder:
        times = best_times(
            {
                "first": lambda: python(ours, tempfile.mkdtemp(dir=folder)),
                "ours": partial(python, ours, folder),
                "peer": partial(python, ["-c", peer], folder),
            },
            5,
        )
    report(f"first run ({times['first']:.1f} s)", times["first"] / times["peer"], at_most=4)
    report(f"later runs ({times['ours']:.1f} s)", times["ours"] / times["peer"], at_most=1.4)


if __name__ == "__main__":
    run([file_to_file, lazy_ring, time_per_pixel, start_up, first_run])
