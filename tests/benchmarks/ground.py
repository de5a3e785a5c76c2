"""A simulated ground-based survey, beside nemo: ``python -m tests.benchmarks.ground``.

The simulator is independent of this package, and lies in ``tools`` beside the data. It and nemo
come with the ``benchmark`` extra. The fields are kept in ``$CMBWAVE_SCRATCH`` if that is set.
"""

import itertools
import os
import runpy
import tempfile
import time
from functools import cache
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable
from scipy import fft, ndimage

import astro_cmbwave as cw
from tests.benchmarks import survey_peers
from tests.benchmarks.tools import report, run
from tests.real_data import DATA
from tests.surveys import before_tenth_false, peaks, rows

SEEDS, SIZE, RIM = (1, 2, 3), 1536, 40
BRIGHT, FAINT = 3.0, 0.03
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def simulator():
    return runpy.run_path(str(DATA.parent / "tools" / "ground_survey.py"))


def field(seed, stripes, brightest):
    folder = (
        Path(os.environ.get("CMBWAVE_SCRATCH", _SCRATCH.name)) / f"{seed}-{stripes}-{brightest}"
    )
    if not (folder / "clusters.ecsv").exists():
        simulator()["survey"](folder, seed=seed, stripes=stripes, brightest=brightest)
    return folder


def score(folder, kind, xy, snr):
    truth, radius = QTable.read(folder / f"{kind}.ecsv"), {"sources": 2.5, "clusters": 4}[kind]
    inside = (xy.min(axis=1) > RIM) & (xy.max(axis=1) < SIZE - RIM)
    return before_tenth_false(xy[inside], snr[inside], np.c_[truth["x"], truth["y"]], radius)


def bands(folder, frequencies):
    return [
        cw.read_map(
            folder / f"f{ghz:03}_map.fits",
            unit="uK_CMB",
            beam=folder / f"f{ghz:03}_beam.txt",
            frequency=ghz * u.GHz,
            inverse_variance=folder / f"f{ghz:03}_ivar.fits",
        )
        for ghz in frequencies
    ]


def ours(folder, kind, frequencies):
    """The count and the seconds, reading included."""
    start, options = time.perf_counter(), {"snr": 3.5, "pixel_window": False}
    if kind == "clusters":
        table = cw.ClusterFinder(**options)(bands(folder, frequencies))
    else:
        table = cw.WaveletSourceFinder(spectral_index="any", **options)(bands(folder, frequencies))
    return score(folder, kind, *rows(table)), time.perf_counter() - start


def ideal(folder, kind, frequencies, stripes):
    """The best of two spectra or four sizes, each through the filter for the true covariance."""
    tools = simulator()
    pixel, turn = tools["PIXEL"], np.radians(20)
    ky, kx = 2 * np.pi * fft.fftfreq(SIZE)[:, None], 2 * np.pi * fft.rfftfreq(SIZE)
    ell, along = np.hypot(ky, kx) / pixel, abs(kx * np.cos(turn) + ky * np.sin(turn)) / pixel
    fwhm, level, knee = np.array([tools["BANDS"][ghz] for ghz in frequencies]).T
    beams = np.exp(-0.5 * (ell[..., None] * np.radians(fwhm / 60) / 2.3548) ** 2)
    air = level / 0.5 * (knee / np.maximum(ell[..., None], 200)) ** 1.5
    own = (level / 0.5) ** 2 * (1 + (stripes * knee / 2 / np.maximum(along[..., None], 100)) ** 2)
    noise = 0.64 * air[..., None] * air[..., None, :]
    noise += (own + 0.36 * air**2)[..., None] * np.eye(len(knee))
    cl = cw.cmb_spectrum().value
    cl = np.interp(ell, np.arange(len(cl)), cl, right=0) / pixel**2
    cmb = cl[..., None, None] * beams[..., None] * beams[..., None, :]
    variance = 1 / fits.getdata(folder / "f150_ivar.fits") / (tools["BANDS"][150][1] / 0.5) ** 2
    modes = np.stack(
        [fft.rfft2(fits.getdata(folder / f"f{g:03}_map.fits")) for g in frequencies], -1
    )
    if kind == "clusters":
        spectrum = tools["micro_kelvin_per_y"](np.array(frequencies))
        profiles = (tools["cluster_transfer"](ell, np.radians(size / 60)) for size in (1, 2, 4, 8))
        templates = (beams * spectrum * profile[..., None] for profile in profiles)
    else:
        per_jansky = np.array([tools["micro_kelvin_per_jansky"](ghz) for ghz in frequencies])
        templates = (beams * per_jansky * np.array(frequencies) ** index for index in (-0.6, 3.5))
    inverse, best = np.linalg.inv(cmb + noise * np.median(variance)), -np.inf
    for template in templates:
        gain = np.einsum("yxij,yxj->yxi", inverse, template)
        sky, rest = (np.einsum("yxi,yxij,yxj->", gain, c, gain) / ell.size for c in (cmb, noise))
        image = fft.irfft2(np.sum(gain * modes, axis=-1))
        best = np.maximum(best, image / np.sqrt(sky + rest * ndimage.gaussian_filter(variance, 2)))
    return score(folder, kind, *peaks(best))


SEARCHES = {
    "sources, 150 GHz": ("sources", [150]),
    "sources, three bands": ("sources", [98, 150, 220]),
    "clusters": ("clusters", [98, 150, 220]),
}


def counts():
    """True objects before the tenth false one, summed over three seeds."""
    for (name, search), stripes in itertools.product(SEARCHES.items(), (1, 0)):
        name = f"{name}, {'stripes' if stripes else 'no stripes'}"
        found = sum(ours(field(seed, stripes, BRIGHT), *search)[0] for seed in SEEDS)
        best = sum(ideal(field(seed, stripes, FAINT), *search, stripes) for seed in SEEDS)
        report(f"{name}: ours, and the true covariance", f"{found}, {best}")
        report("  their ratio", found / best, at_least=0.97 if len(search[1]) == 1 else 0.95)


def nemo_counts():
    """The same for nemo, with the bright sources left out."""
    for kind, stripes in itertools.product(("sources", "clusters"), (1, 0)):
        folders = [field(seed, stripes, FAINT) for seed in SEEDS]
        found = [score(f, kind, *survey_peers.nemo(f, kind, simulator()["BANDS"])) for f in folders]
        report(f"{kind}, {'stripes' if stripes else 'no stripes'}: {found}", sum(found))


def times():
    """Our time over nemo's, on the first field with stripes."""
    folder = field(1, 1, FAINT)
    for kind, frequencies in SEARCHES["sources, 150 GHz"], SEARCHES["clusters"]:
        seconds = min(ours(field(1, 1, BRIGHT), kind, frequencies)[1] for _ in range(2))
        start = time.perf_counter()
        survey_peers.nemo(folder, kind, simulator()["BANDS"])
        theirs = time.perf_counter() - start
        report(f"{kind}: {seconds:.1f} s over {theirs:.0f} s", seconds / theirs, at_most=0.1)


if __name__ == "__main__":
    run([counts, nemo_counts, times])
