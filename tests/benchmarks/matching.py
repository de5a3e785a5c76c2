"""Cross-matching, beside NWAY and astropy: ``python -m tests.benchmarks.matching``."""

import contextlib
import io
import warnings
from functools import partial

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, peak_allocation, report, run
from tests.catalogues.mock import RADIUS, SHARE, bayes, calibration, half_covered, mock, right
from tests.real_data import WMAP_BANDS, catalogue, coma_bands, wmap


def likelihood(one, prior="flux"):
    return cw.crossmatch(*one[:2], radius=RADIUS, method="likelihood", prior=prior)


def nway(one, **options):
    """NWAY's best row for each source. It is told the true share, and learns the prior."""
    import nwaylib

    coords, rows = one.sources["coord"], one.catalogue
    tables = [
        {
            "name": "A",
            "ra": coords.ra.deg,
            "dec": coords.dec.deg,
            "mags": [],
            "magnames": [],
            "maghists": [],
        }
        | {"error": one.sources["position_err"].to_value(u.arcsec), "area": one.area},
        {"name": "B", "ra": rows["ra"].value, "dec": rows["dec"].value, "area": one.area}
        | {"error": np.full(len(rows), 0.1), "mags": [np.log(rows["flux"].value)]}
        | {"magnames": ["flux"], "maghists": [None]},
    ]
    with contextlib.redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        found = nwaylib.nway_match(
            tables,
            RADIUS.to_value(u.arcsec),
            SHARE,
            store_mag_hists=False,
            logger=nwaylib.NullOutputLogger(),
            **options,
        )
    found = found[(found["match_flag"] == 1) & (found["B"] >= 0)].reset_index()
    best = np.full(len(coords), -1)
    best[found["A"]] = found["B"]
    return best


def identifications():
    """Right identifications of 4,000 sources' counterparts, summed over five mocks."""
    import nwaylib

    totals, probability, is_right, worst = {}, [], [], 0.0
    for one in map(mock, range(10, 15)):
        table = likelihood(one).table
        found = {
            "counterparts": one.truth,
            "nearest": cw.crossmatch(*one[:2], radius=RADIUS).table["catalogue_index"],
            "no prior": likelihood(one, None).table["catalogue_index"],
            "useless prior": likelihood(one, "useless").table["catalogue_index"],
            "ours": table["catalogue_index"],
            "Bayes rule": bayes(one)[0],
        }
        settings = [{"magauto_post_single_minvalue": p} for p in (0.9, 0.7, 0.5)]
        for options in settings + [{"mag_include_radius": r} for r in (15, 30, 60)]:
            # It gives up when too few matches are secure enough to learn from.
            with contextlib.suppress(nwaylib.UndersampledException, AssertionError):
                found[f"NWAY {options}"] = nway(one, **options)
        for name, index in found.items():
            totals[name] = totals.get(name, 0) + int(right(one, index).sum())
        probability.append(table["probability"])
        is_right.append(right(one, found["ours"]))
        worst = max(worst, abs(calibration(probability[-1], is_right[-1])).max())
    for name, total in totals.items():
        report(name, total)
    report("ours over the Bayes rule", totals["ours"] / totals["Bayes rule"], at_least=0.97)
    peer = max(total for name, total in totals.items() if "NWAY" in name)
    report("ours over NWAY's best", totals["ours"] / peer, at_least=1)
    report("useless prior over none", totals["useless prior"] / totals["no prior"], at_least=1)
    for k, miss in enumerate(calibration(np.concatenate(probability), np.concatenate(is_right))):
        report(
            f"share right less mean probability, quarter {k + 1}",
            miss,
            at_least=-0.05,
            at_most=0.05,
        )
    report("the worst quarter of any one mock", worst, at_most=0.05)


def footprint():
    """Half of the field lies outside the catalogue, in strips. The worst quarter's miss."""
    zones = {"2′ outside to the edge": (-2, 0), "the edge to 1′ inside": (0, 1), "deeper": (1, 99)}
    # Wider strips have fewer sources at an edge, and need more mocks for the same precision.
    for width, mocks in (8, 5), (40, 25):
        for is_given in True, False:
            parts = []
            for seed in range(10, 10 + (mocks if is_given else 5)):
                one, cover, depth = half_covered(mock(seed, 20_000, 600_000), width)
                options = {"prior": "flux", "footprint": cover if is_given else None}
                table = cw.crossmatch(*one[:2], radius=RADIUS, method="likelihood", **options).table
                is_right = right(one, table["catalogue_index"])
                parts.append([depth, table["probability"], is_right])
            depth, probability, is_right = np.concatenate(parts, axis=1)
            for name, (low, high) in zones.items():
                zone = (depth > low) & (depth < high)
                report(
                    f"{width}′ strips, {'with' if is_given else 'no'} footprint, {name}",
                    abs(calibration(probability[zone], is_right[zone])).max(),
                    **{"at_most": 0.03} if is_given else {},
                )


def real():
    """False matches that the probabilities imply, against those at shifted positions."""
    sources = cw.WaveletSourceFinder()([wmap(band) for band in WMAP_BANDS])
    sources = sources[abs(sources["sky_centroid"].b) > 10 * u.deg]
    clusters = cw.ClusterFinder(snr=4.5)(coma_bands())
    for name, table, known, prior, radius, systematic in (
        ("WMAP and PKSCAT90", sources, catalogue("pks"), "S5000", 15, 0),
        ("Coma and MCXC", clusters, catalogue("mcxc"), "L500", 15, 0),
    ):
        options = {"method": "likelihood", "prior": prior, "systematic": systematic * u.arcmin}
        match = cw.crossmatch(table, known, radius=radius * u.arcmin, **options)
        rows, share = match.matches, match.table.meta["counterpart_share"]
        report(f"{name}: sources", len(table))
        report("  matched", len(match))
        report("  with a probability over 0.9", int(np.sum(rows["probability"] > 0.9)))
        report("  share with a counterpart, where the catalogue reaches", share)
        report("  expected false", match.expected_false)
        report(
            "  of those, sources with no counterpart at all",
            float(np.sum(1 - rows["probability_any"])),
        )
        # astropy counts the chance matches here, so that the check is not our own. Sources that
        # have no counterpart are matched by chance as often as shifted ones are.
        coords = table["sky_centroid"]
        chance = np.mean(
            [
                coords.directional_offset_by(
                    angle * u.deg, step * radius * u.arcmin
                ).match_to_catalog_sky(known["coord"])[1]
                < radius * u.arcmin
                for angle in range(0, 360, 20)
                for step in (3, 5, 7)
            ],
            axis=0,
        )
        report("  the same from shifted positions", (1 - share) * chance.sum())
        for axis in match.astrometry:
            report(f"  {axis['axis']}: offset in arcmin", float(axis["offset"].value))
            report(f"  {axis['axis']}: scatter over the stated errors", float(axis["ratio"]))


def speed():
    """100,000 sources against a million rows."""
    one = mock(0, 100_000, 925_000)

    def astropy():
        rows = SkyCoord(one.catalogue["ra"], one.catalogue["dec"])  # anew, as it caches its tree
        return one.sources["coord"].match_to_catalog_sky(rows)

    calls = {"astropy": astropy, "nearest": lambda: cw.crossmatch(*one[:2], radius=RADIUS)}
    times = best_times(calls | {"likelihood": lambda: likelihood(one)}, 3)
    report("nearest over match_to_catalog_sky", times["nearest"] / times["astropy"], at_most=1)
    times |= best_times({"NWAY": lambda: nway(one, mag_include_radius=30)}, 1)
    report("NWAY over likelihood", times["NWAY"] / times["likelihood"], at_least=10)
    for name, seconds in times.items():
        report(f"seconds: {name}", seconds)


def growth():
    """Ten times the sources and the rows, at the same density."""
    costs = {}
    for one in mock(0, 100_000, 925_000), mock(0, 1_000_000, 9_250_000):
        for method in "nearest", "likelihood":
            options = {"method": method, "prior": "flux" if method == "likelihood" else None}
            call = partial(cw.crossmatch, *one[:2], radius=RADIUS, **options)
            seconds = best_times({method: call}, 3 if method == "nearest" else 1)[method]
            memory = peak_allocation(call)
            costs.setdefault(method, []).append((seconds, memory / 1e9))
    for method, (small, large) in costs.items():
        report(f"{method}: time grows by", large[0] / small[0], at_most=11)
        report(f"{method}: memory grows by", large[1] / small[1])
        report(f"{method}: GB at the larger size", large[1])


if __name__ == "__main__":
    run([identifications, footprint, real, speed, growth])
