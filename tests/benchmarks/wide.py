"""A wide survey as ACT has it: ``python -m tests.benchmarks.wide``.

Run it with ``OMP_NUM_THREADS=1``, which holds pixell to one thread.
"""

import os

import astropy.units as u
import numpy as np
from pixell import analysis, enmap, uharm
from scipy.spatial import KDTree

import astro_cmbwave as cw
from tests import wide
from tests.benchmarks.tools import best_times, report, run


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


if __name__ == "__main__":
    run([search])
