"""Cross-matching, removal and completeness."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table
from scipy import stats

import astro_cmbwave as cw
from tests.skies import PlanckPatch, smooth_field, values_of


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


def test_removal_on_poles_and_seams(sphere):
    blank = sphere(5, unit="uK", frame="galactic", beam=5 * u.deg)
    truth = blank.with_data(smooth_field(blank.coords))
    table = QTable(
        {
            "sky_centroid": SkyCoord([0, 0, 45], [90, 0, 35.26], unit="deg", frame="galactic"),
            "flux": [1e3] * 3 * u.uK,
        }
    )
    sky = cw.add_sources(truth, table, table["flux"])
    distance = sky.coords.match_to_catalog_sky(table["sky_centroid"])[1]
    np.testing.assert_array_equal(
        cw.remove_sources(sky, table, radius=9 * u.deg).mask, distance <= 9 * u.deg
    )
    np.testing.assert_allclose(
        cw.remove_sources(sky, table, method="subtract").data, truth.data, atol=1e-9
    )
    painted = cw.remove_sources(sky, table["sky_centroid"], method="inpaint", radius=12 * u.deg)
    np.testing.assert_allclose(painted.data, truth.data, atol=0.06)
    np.testing.assert_array_equal(
        painted.data[distance > 12 * u.deg], sky.data[distance > 12 * u.deg]
    )
    assert sky.mask is painted.mask is None


@pytest.mark.parametrize("method", ["mask", "subtract", "inpaint"])
def test_removal_keeps_the_inputs_type_and_leaves_nothing_bright(contain, method, rng):
    data = cw.add_sources(rng.normal(size=(64, 64)), [(30.3, 20.6)], 1e5, fwhm=3)
    image = contain(data.copy())
    result = cw.remove_sources(image, cw.WaveletSourceFinder(fwhm=3)(image), method=method)
    mask = getattr(result, "mask", None)
    assert type(result) is type(image)
    assert np.nanmax(abs(np.where(False if mask is None else mask, 0, values_of(result)))) < (
        30 if method == "subtract" else 5
    )
    np.testing.assert_array_equal(values_of(image), data)
    np.testing.assert_array_equal(values_of(cw.remove_sources(image, None, method=method)), data)


def test_completeness_follows_the_error_function(rng):
    patch = PlanckPatch(768)
    image = patch.background(rng) + patch.sources(patch.scattered(rng, 40), 30 * patch.flux_error)
    heights = np.array([3.0, 5, 7, 20])
    table = cw.completeness(
        cw.WaveletSourceFinder(fwhm=patch.fwhm), image, heights * patch.flux_error, count=150, rng=0
    )
    # A peak stands a little above the value at the true position.
    np.testing.assert_allclose(
        table["completeness"], stats.norm.cdf(np.hypot(heights, 1.3) - 5), atol=0.1
    )
    assert table["flux_bias"][1] > 0.05
    assert abs(table["flux_bias"][3]) < 0.02
    assert table["reliability"][3] == 1


@pytest.mark.parametrize("ending", ["asdf", "ecsv", "fits"])
def test_a_saved_table_is_subtracted_from_other_pixels_units_and_bands(ending, rng):
    place = SkyCoord(30, 40, unit="deg")

    def observed(nside, unit, frequency, flux):
        blank = cw.HealpixMap(
            np.zeros(12 * nside**2), unit=f"{unit}_CMB", beam=5 * u.deg, frequency=frequency * u.GHz
        )
        return cw.add_sources(blank, place, flux * u.Jy)

    bands = [observed(32, "uK", 30, 900), observed(32, "uK", 60, 500)]
    cw.write_table(
        cw.WaveletSourceFinder()([b + rng.normal(size=b.shape) * u.uK for b in bands]),
        f"t.{ending}",
    )
    for sky in observed(64, "mK", 30, 900), observed(32, "uK", 60, 500):
        assert (
            abs(cw.remove_sources(sky, f"t.{ending}", method="subtract").data).max()
            < 0.02 * sky.data.max()
        )
    with pytest.raises(ValueError, match="frequency"):
        cw.remove_sources(observed(32, "uK", 90, 1), f"t.{ending}", method="subtract")
