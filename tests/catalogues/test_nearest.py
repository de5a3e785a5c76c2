import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord, search_around_sky
from astropy.table import MaskedColumn, QTable, Table

import astro_cmbwave as cw


def random_sky(rng, count):
    return SkyCoord(
        rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count))), unit="deg"
    )


def test_matches_are_one_to_one_and_closest_first():
    sources = SkyCoord([10.3, 10.1, 50, 359.99], [0, 0, 0, 0], unit="deg")
    catalogue = Table(
        {"RA": [10.0, 10.7, 90, 0.01, np.nan], "Dec": [0.0] * 5, "name": list("abcde")}
    )
    catalogue["flux"] = MaskedColumn([1, 2, 3, 4, 5], unit="Jy", mask=[0, 1, 0, 0, 0])
    match = cw.crossmatch(sources.galactic, catalogue, radius=0.5 * u.deg)
    assert match.table["catalogue_index"].tolist() == [1, 0, -1, 3]
    assert match.table["catalogue_name"].tolist() == ["b", "a", None, "d"]
    np.testing.assert_allclose(match.table["catalogue_flux"].value, [np.nan, 1, np.nan, 4])
    assert u.allclose(match.matches["separation"], [0.4, 0.1, 0.02] * u.deg)
    assert match.unmatched_catalogue["name"].tolist() == ["c", "e"]
    assert (len(match), len(match.unmatched_sources)) == (3, 1)
    assert catalogue.colnames == ["RA", "Dec", "name", "flux"]
    with pytest.raises(ValueError, match="prefix="):
        cw.crossmatch(match.table, sources, radius=1 * u.arcsec)
    again = cw.crossmatch(match.table, sources, radius=1 * u.arcsec, prefix="own_").table
    assert (again["own_index"].tolist(), again["catalogue_name"][0]) == ([0, 1, 2, 3], "b")


def test_matching_agrees_with_astropy_and_chance_with_the_density(rng):
    sources, catalogue = random_sky(rng, 3000), random_sky(rng, 2000)
    match = cw.crossmatch(sources, catalogue, radius=0.4 * u.deg)
    index, separation, _ = sources.match_to_catalog_sky(catalogue)
    assert (
        np.mean(match.table["catalogue_index"] == np.where(separation < 0.4 * u.deg, index, -1))
        > 0.998
    )
    assert match.chance_rate == pytest.approx(2000 * np.radians(0.4) ** 2 / 4, rel=0.12)


def test_empty_lists_and_bad_radii():
    one = SkyCoord(1, 2, unit="deg")
    assert len(cw.crossmatch(None, one, radius=1 * u.deg).unmatched_catalogue) == 1
    assert (
        len(cw.crossmatch(one, Table({"ra": [], "dec": []}), radius=1 * u.deg).unmatched_sources)
        == 1
    )
    with pytest.raises(u.UnitsError, match="angle"):
        cw.crossmatch(one, one, radius=1)
    with pytest.raises(ValueError, match="No sky positions"):
        cw.crossmatch(QTable({"x_centroid": [1.0]}), one, radius=1 * u.deg)


@pytest.mark.parametrize(("count", "rows", "degrees"), [(60, 40, 180), (200, 300, 20), (50, 1, 90)])
def test_crowds_and_ties_come_out_as_from_a_list_of_all_pairs(rng, count, rows, degrees):
    sources = random_sky(rng, count // 2)[rng.integers(0, count // 2, count)]
    catalogue = random_sky(rng, rows)[rng.integers(0, rows // 3 + 1, rows)]
    distance, expected = sources[:, None].separation(catalogue).deg, np.full(count, -1)
    for flat in np.argsort(distance, axis=None, kind="stable"):
        i, j = divmod(flat, rows)
        if distance[i, j] <= degrees and expected[i] < 0 and j not in expected:
            expected[i] = j
    match = cw.crossmatch(sources, catalogue, radius=degrees * u.deg)
    np.testing.assert_array_equal(match.table["catalogue_index"], expected)


def test_astrometry_is_the_plain_mean_and_scatter(rng):
    known, offsets = random_sky(rng, 50), rng.normal([[3], [-1]], [[1], [2]], (2, 50)) * u.arcsec
    found = known.spherical_offsets_by(*offsets)
    report = cw.crossmatch(
        found.galactic, known, radius=1 * u.arcmin, source_error=2 * u.arcsec
    ).astrometry
    scatter = offsets.std(axis=1, ddof=1)
    assert u.allclose(report["offset"], offsets.mean(axis=1), rtol=1e-3)
    assert u.allclose(report["scatter"], scatter, rtol=1e-3)
    assert u.allclose(report["offset_err"], scatter / 50**0.5, rtol=1e-3)
    assert u.allclose(report["ratio"], scatter / (2 * u.arcsec), rtol=1e-3)
    unstated = cw.crossmatch(
        QTable({"c": found, "position_err": ["?"] * 50}), known, radius=1 * u.arcmin
    )
    assert u.allclose(unstated.astrometry["offset_err"], report["offset_err"])
    assert np.isnan(unstated.astrometry["ratio"]).all()


def test_long_crowded_lists_with_repeats_match_as_a_plain_loop_over_all_pairs_does(rng):
    ours, theirs = (
        SkyCoord(*rng.uniform(0, 1, (2, count)).round(digits), unit="deg")
        for count, digits in ((9000, 9), (12_000, 2))
    )
    source, row, apart, _ = search_around_sky(ours, theirs, 0.8 * u.arcmin)
    expected, taken = np.full(len(ours), -1), set()
    for k in np.lexsort((row, source, apart.value)):
        if expected[source[k]] < 0 and row[k] not in taken:
            expected[source[k]] = row[k]
            taken.add(row[k])
    found = cw.crossmatch(ours, theirs, radius=0.8 * u.arcmin).table["catalogue_index"]
    np.testing.assert_array_equal(found, expected)
