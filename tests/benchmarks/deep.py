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
from tests import deep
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
    for background in deep.BACKGROUNDS:  # to compile and load, on fields that are not timed
        ours(deep.field(0, background) / "map.fits")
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


def pulls():
    """The RMS of our errors over the stated errors, on the same fields."""
    folders = [deep.field(*one) for one in itertools.product(SEEDS, deep.BACKGROUNDS)]
    found = vstack([deep.field_pulls(folder, ours(folder / "map.fits")) for folder in folders])
    points, bright = found[found["is_point"]], found[found["is_bright"]]
    gaussians = bright[bright["called_resolved"] & ~bright["is_point"] & ~bright["is_disc"]]
    for name, values in {
        "bright points, flux": bright["flux_density"][bright["is_point"]],
        "bright Gaussians called resolved, flux": gaussians["flux_density"],
        "  major axis": gaussians["major"],
        "  minor axis": gaussians["minor"],
    }.items():
        stated = values[np.isfinite(values)]
        name = f"{name} ({len(stated)} of {len(values)} with an error)"
        report(name, _rms(stated), at_least=0.85, at_most=1.2)
    share = float(np.mean(points["called_resolved"]))
    report(f"share of the {len(points)} points found that are called resolved", share, at_most=0.01)


def drift():
    """The RMS of bright sources' flux pulls where the beam grows by 40 %, over three seeds."""
    for background in deep.BACKGROUNDS:
        tables = []
        for seed in SEEDS:
            folder = deep.field(seed, background, drift=0.4)
            one = deep.field_pulls(folder, ours(folder / "map.fits", beam=str(folder / "psf.fits")))
            one["third"] = 3 * one["x"] // fits.getval(folder / "map.fits", "NAXIS1")
            tables.append(one[one["is_bright"]])
        found = vstack(tables)
        gaussian = found["called_resolved"] & ~found["is_point"] & ~found["is_disc"]
        for (kind, these), (third, side) in itertools.product(
            {"points": found["is_point"], "resolved Gaussians": gaussian}.items(),
            enumerate(("left", "middle", "right")),
        ):
            values = found["flux_density"][these & (found["third"] == third)]
            report(f"{background}, {side} third: {len(values)} {kind}", _rms(values), at_most=1.3)


def _beside_pybdsf(references):
    """Our counts, PyBDSF's, and the most that each could be, summed over the named images."""
    we, they, most = Counter(), Counter(), Counter()
    for name, reference in references.items():
        we.update(deep.score(reference, ours(deep.image_path(name))).counts())
        they.update(deep.score(reference, pybdsf(deep.image_path(name))).counts())
        resolved = reference.is_resolved[reference.is_bright]
        most.update(matched=len(reference.flux), unresolved=sum(~resolved), resolved=sum(resolved))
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
    run([counts, pulls, drift, sdc1, lotss, vast])
