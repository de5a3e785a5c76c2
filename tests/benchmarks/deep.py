"""Resolved and blended sources, beside PyBDSF: ``python -m tests.benchmarks.deep``.

PyBDSF comes with the ``benchmark`` extra. The simulated fields, and its tables and times, are kept
in ``$CMBWAVE_SCRATCH`` if that is set. Times are CPU seconds on one thread.
"""

import itertools
import os
import time
from collections import Counter
from functools import cache

import numpy as np
from astropy.io import fits
from astropy.table import QTable, vstack

import astro_cmbwave as cw
from tests import deep, resolved
from tests.benchmarks import survey_peers
from tests.benchmarks.tools import report, run

SEEDS = (1, 2, 3)


@cache
def ours(path, **options):
    """Our table. ``meta["seconds"]`` includes the reading."""
    start = time.process_time()
    table = cw.WaveletSourceFinder()(cw.read_map(path, **options))
    table.meta["seconds"] = time.process_time() - start
    return table


def pybdsf(path):
    kept = deep.scratch() / "pybdsf" / f"{path.parent.name}-{path.stem}.ecsv"
    if not kept.exists():
        kept.parent.mkdir(parents=True, exist_ok=True)
        survey_peers.pybdsf(path).write(kept)
    return QTable.read(kept)


def _rms(pulls):
    return float(np.sqrt(np.mean(np.square(pulls)))) if len(pulls) else np.nan


def _totals(finder, backgrounds):
    totals = Counter()
    for seed, background in itertools.product(SEEDS, backgrounds):
        folder = deep.field(seed, background)
        table = finder(folder / "map.fits")
        found = deep.field_counts(folder, table)
        totals.update(rows=len(table), seconds=table.meta["seconds"])
        totals.update(found=found["found"], false=found["false"])
        for name in deep.CLASSES:
            totals.update({name: found[name][0], f"all {name}": found[name][1]})
    return totals


def counts():
    """Bright sources with one row and the right flux, over three seeds and three backgrounds."""
    ours(deep.field(0, "steep") / "map.fits")  # to compile and load, on a field that is not timed
    we, they = (_totals(finder, deep.BACKGROUNDS) for finder in (ours, pybdsf))
    for name in deep.CLASSES:
        report(
            f"{name}, of {we[f'all {name}']}; PyBDSF {they[name]}", we[name], at_least=they[name]
        )
    report("share of the points", we["point"] / we["all point"], at_least=0.97)
    report(
        f"our time over PyBDSF's: {we['seconds']:.0f} s over {they['seconds']:.0f} s",
        we["seconds"] / they["seconds"],
        at_most=0.5,
    )
    for background in deep.BACKGROUNDS:
        we, they = (_totals(finder, [background]) for finder in (ours, pybdsf))
        report(
            f"{background}: found; PyBDSF {they['found']}", we["found"], at_least=they["found"] + 1
        )
        report(
            f"  false, of {we['rows']} rows; PyBDSF {they['false']} of {they['rows']}",
            we["false"],
            at_most=we["rows"] // 200,
        )


def _pulls(finder, backgrounds, drift=0.0):
    tables = []
    for seed, background in itertools.product(SEEDS, backgrounds):
        folder = deep.field(seed, background, drift)
        options = {"beam": str(folder / "psf.fits")} if drift and finder is ours else {}
        found = deep.field_pulls(folder, finder(folder / "map.fits", **options))
        found["third"] = 3 * found["x"] // fits.getval(folder / "map.fits", "NAXIS1")
        tables.append(found)
    return vstack(tables)


def _report_pulls(name, both, kind, column="flux_density", **target):
    """The RMS for the bright sources of a kind. The count beyond 5 tells a tail from a width."""
    we, they = (np.array(one[column][one["is_bright"] & kind(one)]) for one in both)
    we, they = we[np.isfinite(we)], they[np.isfinite(they)]
    label = f"{name} ({len(we)}, {np.sum(abs(we) > 5)} beyond 5); PyBDSF {_rms(they):.2f}"
    report(label, _rms(we), **target)


def _points(found):
    return found["is_point"]


def _gaussians(found):
    return ~found["is_point"] & ~found["is_disc"]


def _resolved_gaussians(found):
    return _gaussians(found) & found["called_resolved"]


def pulls():
    """The RMS of bright sources' errors over the stated errors, on the same fields."""
    both = [_pulls(finder, deep.BACKGROUNDS) for finder in (ours, pybdsf)]
    target = {"at_least": 0.85, "at_most": 1.2}
    _report_pulls("points, flux", both, _points, **target)
    _report_pulls("all Gaussians, flux", both, _gaussians)
    _report_pulls("those called resolved, flux", both, _resolved_gaussians, **target)
    for axis in "major", "minor":
        _report_pulls(f"  {axis} axis", both, _resolved_gaussians, axis, **target)
    alone = [one[one["is_alone"]] for one in both]
    for column in "flux_density", "major", "minor":
        _report_pulls(
            f"those that are alone, {column}", alone, _resolved_gaussians, column, **target
        )
    we, they = (one["called_resolved"][one["is_point"]] for one in both)
    label = f"share called resolved, of {len(we)} points; PyBDSF {np.mean(they):.2f}"
    report(label, float(np.mean(we)), at_most=0.01)


def drift():
    """The same for flux, where the beam grows by 40 %. PyBDSF has only the central beam."""
    for background in deep.BACKGROUNDS:
        both = [_pulls(finder, [background], drift=0.4) for finder in (ours, pybdsf)]
        for third, side in enumerate(("left", "middle", "right")):
            here = [one[one["third"] == third] for one in both]
            for name, kind in ("points", _points), ("resolved", _resolved_gaussians):
                _report_pulls(f"{background}, {side}: {name}", here, kind, at_most=1.3)
            alone = [one[one["is_alone"]] for one in here]
            _report_pulls("  and alone", alone, _resolved_gaussians, at_most=1.3)


def pairs():
    """Equal points of S/N 50 in white noise, 49 pairs on each of ten seeds."""
    for apart in 0.4, 0.6, 0.7, 0.8, 1.0:
        trials = [resolved.pair_trial(np.random.default_rng(seed), apart) for seed in range(10)]
        rows, flux = np.concatenate(trials, axis=1)
        target = {"at_least": 0.9} if apart >= 0.8 else {}
        report(f"{apart} FWHM apart: share with two rows", float(np.mean(rows == 2)), **target)
        report("  the worst error in their summed flux", float(abs(flux - 1).max()))


def _beside_pybdsf(references):
    """Our counts, PyBDSF's, and the most that each could be, summed over the named images."""
    we, they, most = Counter(), Counter(), Counter()
    for name, reference in references.items():
        we.update(deep.score(reference, ours(deep.image_path(name))).counts())
        they.update(deep.score(reference, pybdsf(deep.image_path(name))).counts())
        is_wide = reference.is_resolved[reference.is_bright]
        most.update(matched=len(reference.flux), unresolved=sum(~is_wide), resolved=sum(is_wide))
    return we, they, most


def _no_worse_than_pybdsf(references):
    we, they, most = _beside_pybdsf(references)
    report(f"matched, of {most['matched']}", we["matched"], at_least=they["matched"])
    report("stray rows", we["stray"], at_most=they["stray"])
    for kind in "unresolved", "resolved":
        if most[kind]:
            report(f"bright, {kind} and right, of {most[kind]}", we[kind], at_least=they[kind])


def sdc1():
    """SKA's first data challenge, at 560 MHz."""
    name, kinds = "sdc1_560MHz", ("unresolved", "resolved")
    we, they, most = _beside_pybdsf({name: deep.sdc1()})
    report(f"matched; PyBDSF {they['matched']}", we["matched"], at_least=1300)
    report(f"stray rows; PyBDSF {they['stray']}", we["stray"], at_most=30)
    right, theirs, bright = (sum(one[kind] for kind in kinds) for one in (we, they, most))
    report(f"bright and right, of {bright}; PyBDSF {theirs}", right, at_least=830)
    for kind in kinds:
        report(f"  {kind}, of {most[kind]}; PyBDSF {they[kind]}", we[kind])
    table = ours(deep.image_path(name))
    found, reliable = deep.score(deep.sdc1(), table), np.array(table["reliability"]) > 0.9
    for whose, rows in {
        "true": found.row[found.is_matched & found.reference.is_bright],
        "own": np.flatnonzero(~found.is_stray & (table["snr"] > deep.BRIGHT)),
    }.items():
        label = f"reliability > 0.9, of {len(rows)} real rows whose {whose} S/N is over 10"
        report(label, float(reliable[rows].mean()), at_least=0.98)


def lotss():
    """A field of LoTSS DR1, against the survey's catalogue. The targets are PyBDSF's counts."""
    _no_worse_than_pybdsf({"lotss_P205": deep.lotss()})


def vast():
    """Four epochs of an ASKAP field, against Selavy's lists. The targets are PyBDSF's counts."""
    _no_worse_than_pybdsf({name: deep.vast(name) for name in deep.VAST})


if __name__ == "__main__":
    os.environ["CMBWAVE_THREADS"] = "1"
    run([counts, pulls, drift, pairs, sdc1, lotss, vast])
