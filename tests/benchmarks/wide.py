"""A wide survey as ACT has it: ``python -m tests.benchmarks.wide``.

Run it with ``OMP_NUM_THREADS=1``, which holds pixell to one thread. It needs 12 GB of disk.
"""

import os
import tempfile
from pathlib import Path

import astropy.units as u
import dask
import numpy as np
from astropy.table import Table
from distributed import LocalCluster
from pixell import analysis, enmap, uharm
from scipy.spatial import KDTree

import astro_cmbwave as cw
from tests import wide
from tests.benchmarks.tools import best_times, in_new_process, report, run


def on_threads(count, call):
    def limited():
        os.environ["CMBWAVE_THREADS"] = str(count)
        return call()

    return limited


def pixell_filter(sky, dtype):
    """The call alone. The map is in single precision, and the beam and spectrum are in this."""
    imap = enmap.enmap(np.array(sky.data), sky.wcs)
    weights = enmap.enmap(np.nan_to_num(sky.uncertainty.array**-2), sky.wcs)
    uht = uharm.UHT(imap.shape, imap.wcs, mode="flat")
    beam = np.exp(-0.5 * (uht.l * sky.beam.to_value(u.rad)) ** 2 / (8 * np.log(2))).astype(dtype)
    inverse = (1 / (1 + ((uht.l + 1) / 3000) ** -4)).astype(dtype)
    return lambda: analysis.matched_filter_constcorr_dual(imap, beam, weights, inverse, uht=uht)


def search():
    """2400² pixels at -50°, on one thread unless stated."""
    (sky, places), bands = wide.piece(), wide.bands()
    finder = cw.WaveletSourceFinder(progress=False)
    calls = {
        "pixell": pixell_filter(sky, float),
        "single": pixell_filter(sky, np.float32),
        "points": lambda: cw.WaveletSourceFinder(progress=False, max_size=0)(sky),
        "default": lambda: finder(sky),
        "clusters": lambda: cw.ClusterFinder(progress=False)(sky),
        "bands": lambda: finder(bands),
        "completeness": lambda: cw.completeness(
            finder, sky, [2, 4, 6, 10, 20] * u.mJy, count=1000, rng=0
        ),
    }
    calls = {name: on_threads(1, call) for name, call in calls.items()}
    times = best_times(calls | {"two": on_threads(2, lambda: finder(sky))})
    report("the default search, seconds", times["default"])
    for name, most in ("points", 2), ("default", 3):
        report(f"{name} / pixell's filter alone", times[name] / times["pixell"], at_most=most)
        report("  with all its arrays in single precision", times[name] / times["single"])
    for name, most in ("clusters", 2), ("bands", 3), ("completeness", 3):
        report(f"{name} / default", times[name] / times["default"], at_most=most)
    report("one thread / two", times["default"] / times["two"], at_least=1.7)
    table = finder(sky)
    apart = KDTree(places).query(np.column_stack([table["x_centroid"], table["y_centroid"]]))[0]
    report(f"true rows of {len(table)}, for {len(places)} sources", int(np.sum(apart < 2)))


def _command(*arguments):
    words = list(map(str, arguments))
    return in_new_process(f"from astro_cmbwave.cli import main; assert main({words}) == 0")


def whole_file():
    """The command on 43200 x 10320 pixels from -63° to 23°, with an uncertainty and a mask."""
    os.environ["CMBWAVE_THREADS"] = "2"
    sky, finder = wide.piece()[0], cw.WaveletSourceFinder(progress=False)
    with tempfile.TemporaryDirectory() as folder:
        path, alone, shared = (Path(folder, name) for name in ("in.fits", "a.fits", "b.fits"))
        (whole := wide.whole()).write(path)
        before = best_times({"piece": lambda: finder(sky)})["piece"]
        seconds, peak = _command("sources", path, "-o", alone)
        piece = (before + best_times({"piece": lambda: finder(sky)})["piece"]) / 2
        report(f"peak GB (in {seconds:.0f} s)", peak, at_most=2)
        cost = seconds / whole.data.size / (piece / sky.data.size)
        report("time per pixel, over that of the 2400² piece in memory", cost, at_most=1.2)
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        # By default a worker hands each freed array back to the system, and so takes it anew.
        keeping = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
        with dask.config.set(keeping), LocalCluster(n_workers=2, **options) as cluster:
            address = cluster.scheduler_address
            seconds, _ = _command("sources", path, "-o", shared, "--scheduler", address)
        first, second = (Table.read(one) for one in (alone, shared))
        is_same = len(first) == len(second) and all(first["snr"] == second["snr"])
        report(f"two workers ({seconds:.0f} s) give the same {len(first)} rows", is_same)


def whole_file_filters():
    """Smoothing such a file, and the ILC of the southern 3840 rows of three, from file to file."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{frequency}.fits")) for frequency in wide.BANDS]
        for path, frequency in zip(paths, wide.BANDS, strict=True):
            wide.whole(frequency)[:3840].write(path)
        wide.whole().write(whole := str(Path(folder, "whole.fits")))
        seconds, peak = in_new_process(f"""
import astropy.units as u, astro_cmbwave as cw
cw.read_map({whole!r}, lazy=True).smooth(3 * u.arcmin).write({folder!r} + "/smooth.fits")
""")
        report(f"smoothing: peak GB (in {seconds:.0f} s)", peak, at_most=2)
        seconds, peak = _command("ilc", *paths, "-o", Path(folder, "ilc.fits"))
        report(f"ILC: peak GB (in {seconds:.0f} s)", peak, at_most=2)


if __name__ == "__main__":
    run([search, whole_file, whole_file_filters])
