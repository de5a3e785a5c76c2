"""Stripes, filters, uneven depth, many bands and bright sources, against ideal filters."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import InverseVariance
from astropy.table import QTable
from scipy import fft, integrate, optimize

import astro_cmbwave as cw
from tests import surveys
from tests.skies import blank_healpix, image_wcs
from tests.surveys import Bands, Field, at, is_real, nearest

FINDER = cw.WaveletSourceFinder()


def with_sources(field, power, snr, step=48):
    """The modes, the places, the fluxes and the ideal S/N of sources under a 1.4' beam."""
    beam, xy = field.beam(1.4), field.places(step)
    sigma = np.mean(beam**2 / power) ** -0.5
    modes = field.draw(power) + field.points(xy, snr * sigma) * beam
    return modes, xy, snr * sigma, at(fft.ifft2(modes * beam / power).real * sigma, xy)


def ground(field):
    return field.cmb * field.beam(1.4) ** 2 + field.noise(10, 2000)


@pytest.mark.parametrize("degrees", [0, 63])
def test_stripes_at_any_angle_cost_what_they_must(degrees):
    field = Field(384, 0.5, degrees)
    modes, xy, _, ideal = with_sources(
        field, ground(field) + field.noise(10) * field.stripes(degrees, 1500), 9
    )
    table = FINDER(field.sky(modes, 1.4))
    assert len(table) - len(xy) in (0, 1)
    assert nearest(table, xy)[0]["snr"].mean() > 0.95 * ideal.mean()


@pytest.mark.parametrize("is_given", [False, True])
@pytest.mark.parametrize(
    "transfer",
    [
        lambda lx, ly: np.exp(-((500 / abs(lx).clip(1)) ** 6)),
        lambda lx, ly: 1.0 * (np.hypot(lx, ly) < 7000),
    ],
    ids=["a strip", "a cliff"],
)
@pytest.mark.filterwarnings("ignore:.*times as wide")  # a guessed cliff is a little blurred
def test_filtered_maps_give_right_fluxes(transfer, is_given):
    field = Field(384, 0.5)
    modes, xy, flux, _ = with_sources(field, ground(field), 40, 64)
    table = cw.WaveletSourceFinder(transfer=transfer if is_given else None)(
        field.sky(modes * transfer(field.lx, field.ly), 1.4)
    )
    assert len(table) - len(xy) in (0, 1)
    assert np.median(nearest(table, xy)[0]["flux"].value) == pytest.approx(flux, rel=0.02)


def test_a_close_pair_of_bright_sources_is_no_filter():
    field = Field(384, 0.5)
    modes, xy, flux, _ = with_sources(
        field, ground(field) + field.noise(10) * field.stripes(20, 1500), 30, 96
    )
    pair = field.points(np.array([[140.0, 150], [146, 153]]), 8 * flux) * field.beam(1.4)
    found = nearest(FINDER(field.sky(modes + pair, 1.4)), xy)[0]
    assert found["flux"].value.mean() == pytest.approx(flux, rel=0.03)


@pytest.mark.parametrize("seed", range(10))
def test_a_tapered_rim_and_hole_make_no_detection(seed):
    field, (y, x) = Field(384, 0.5, seed), np.indices((384, 384))
    inside = np.minimum(170 - np.hypot(x - 192, y - 192), np.hypot(x - 150, y - 200) - 15)
    image = (
        fft.ifft2(field.draw(ground(field))).real
        * np.sin(np.pi / 2 * (inside / 25).clip(0, 1)) ** 2
    )
    sky = field.sky(fft.fft2(image), 1.4)
    with pytest.warns(cw.NoiseWarning, match="exact"):
        table = FINDER._search(sky.with_data(image), None)
    # Chance gives a peak above 5 in one such field in twenty, and above 5.7 in one in 700.
    assert len(table) <= 1
    assert np.all(table["snr"] < 5.7)


@pytest.mark.parametrize("seed", [0, 4])
def test_shallow_strips_are_weighted_down(seed):
    field, x = Field(320, 0.5, seed), np.arange(320)
    sigma = np.where(x % 40 < 4, 200.0, 20.0) * np.ones((320, 1))
    xy = np.array([(i + 7.3, j + 0.4) for i in range(40, 300, 40) for j in range(40, 300, 40)])
    error = np.mean(field.beam(1.4) ** 2 / (field.cmb * field.beam(1.4) ** 2 + 400)) ** -0.5
    modes = (field.draw(field.cmb) + field.points(xy, 10 * error)) * field.beam(1.4)
    modes += fft.fft2(sigma * field.rng.normal(size=sigma.shape))
    table = FINDER(field.sky(modes, 1.4, uncertainty=InverseVariance(sigma**-2)))
    assert len(table) - len(xy) in (0, 1)
    found = nearest(table, xy)[0]
    assert found["snr"].mean() > 8.5
    assert found["flux"].value.mean() == pytest.approx(10 * error, rel=0.07)


@pytest.fixture(scope="module")
def mixed():
    """Three bands with synchrotron and dusty sources of S/N 25: maps, places, indices, fluxes."""
    bands = Bands(field := Field(320, 0.5))
    xy, modes = field.places(48), bands.background.copy()
    index, flux = np.where(np.arange(len(xy)) % 2, 3.5, -0.7), np.empty(len(xy))
    for one in -0.7, 3.5:
        flux[index == one] = 25 * bands.ideal(bands.power_law(one), modes)[1]
        modes += field.points(xy[index == one], flux[index == one]) * bands.power_law(one)
    return bands.maps(modes), xy, index, flux


@pytest.mark.parametrize("assumed", ["any", 0, [-1, 3]])
def test_flux_and_index_are_true_whatever_was_assumed(mixed, assumed):
    maps, xy, index, flux = mixed
    table = cw.WaveletSourceFinder(spectral_index=assumed)(maps)
    assert len(table) - len(xy) in (0, 1)
    found = nearest(table, xy)[0]
    for name, truth in ("flux", flux), ("spectral_index", index):
        pulls = (found[name].value - truth) / found[f"{name}_err"].value
        assert abs(pulls.mean()) < 0.6
        assert 0.5 < pulls.std() < 1.4
    assert assumed != "any" or found["snr"].min() > 20


def test_further_spectra_are_further_trials():
    bands = Bands(Field(512, 0.5))
    one, several = (
        cw.WaveletSourceFinder(snr=3.5, spectral_index=index)(bands.maps(bands.background))
        for index in (-0.7, "any")
    )
    assert several.meta["expected_false"] > 1.5 * one.meta["expected_false"]
    assert len(several) == pytest.approx(several.meta["expected_false"], rel=0.25)


def test_each_band_keeps_its_own_mask(mixed):
    (*others, last), xy, index, _ = mixed
    right = np.arange(320) * np.ones((320, 1)) > 168
    found, distance = nearest(FINDER([*others, last.with_mask(right)]), xy[index < 0])
    assert distance.max() < 1
    np.testing.assert_array_equal(np.isnan(found["band2_flux"]), xy[index < 0, 0] > 168)
    assert FINDER([*others, last], mask=right)["x_centroid"].max() < 170


def test_each_band_keeps_its_own_pixels():
    places = blank_healpix(4).coords[::17]
    maps = []
    for nside, ghz in (32, 30), (64, 44):
        blank = blank_healpix(nside, unit="uK_CMB", beam=5 * u.deg, frequency=ghz * u.GHz)
        maps.append(
            cw.add_sources(cw.simulate_noise(20 * u.uK, like=blank, rng=nside), places, 30 * u.Jy)
        )
    table = FINDER(maps)
    assert len(cw.crossmatch(table, places, radius=1 * u.deg)) == len(table) == len(places)
    np.testing.assert_array_equal(table["pixel"], maps[0].pixel_at(table["sky_centroid"]))
    for name in "flux_density", "band1_flux_density":
        assert table[name].value.mean() == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("width", [1.4, 1.54])
def test_a_dazzling_source_hides_only_its_surroundings(width):
    field = Field(448, 0.35)
    sigma = np.mean(field.beam(1.4) ** 2 / ground(field)) ** -0.5
    strong = np.array([[220.3, 230.6]])
    faint = field.places(28)
    faint = faint[np.hypot(*(faint - strong).T) > 24]
    modes = (
        field.draw(field.cmb) + field.points(strong, 1e5 * sigma) + field.points(faint, 10 * sigma)
    )
    table = FINDER(field.sky(modes * field.beam(width) + field.draw(field.noise(10, 2000)), 1.4))
    assert np.mean(nearest(table, faint)[1] < 2) >= 0.98
    assert np.sum(~is_real(table, np.r_[strong, faint], 2)) <= 1
    assert table["fwhm_fit"][0].value == pytest.approx(width, rel=0.02)


def test_bright_sources_test_the_beam():
    field = Field(384, 0.5)
    sky = field.sky(with_sources(field, ground(field), 60)[0], 1.4)
    right = FINDER(sky)
    assert np.median(right["chi2"]) == pytest.approx(1, abs=0.25)
    with pytest.warns(cw.MetadataWarning, match=r"1\.1\d times as wide"):
        wrong = cw.WaveletSourceFinder(fwhm=1.2 * u.arcmin)(sky)
    assert right["is_resolved"].mean() < 0.1
    assert wrong["is_resolved"].mean() > 0.9
    for table in right, wrong:
        assert np.median(table["fwhm_fit"].value) == pytest.approx(1.4, rel=0.02)


@pytest.mark.parametrize(("pitch", "peak"), [(16, 100), (25, 100), (16, 8), (20, -30)])
def test_a_regular_grid_is_found_whole(rng, pitch, peak):
    marks, cells = np.arange(pitch // 2, 250, pitch), np.arange(256)
    comb = np.exp(-4 * np.log(2) * (cells - marks[:, None]) ** 2 / 9).sum(axis=0)
    table = cw.WaveletSourceFinder(fwhm=3, sign="both", pixel_window=False)(
        rng.normal(size=(256, 256)) + peak * np.outer(comb, comb)
    )
    assert np.sum(abs(table["snr"]) > 6) == len(marks) ** 2 >= len(table) - 1
    assert np.median(table["peak"]) == pytest.approx(peak, rel=0.03)


def test_an_interferometer_beam_is_fixed_in_pixels(rng):
    (y, x), xy = np.indices((384, 384)), [(191, 191), (300, 191), (360, 100)]
    image = sum(2.0 ** (-((x - i) ** 2 + (y - j) ** 2) / 4) for i, j in xy)
    blank = cw.FlatMap(
        0 * image, wcs=image_wcs(x.shape, 0.2, projection="SIN"), unit="Jy/beam", beam=0.8 * u.deg
    )
    np.testing.assert_allclose(cw.add_sources(blank, xy, 1 * u.Jy).data, image, atol=1e-3)
    table = FINDER(blank.with_data(image + rng.normal(0, 0.003, x.shape)))
    assert u.allclose(table["flux_density"], [1, 1, 1] * u.Jy, atol=0.01 * u.Jy)


@pytest.mark.parametrize("seed", range(10))
def test_reliability_holds_on_cirrus(seed):
    modes, error = surveys.cirrus(field := Field(512, 1.7, seed), 1.5)
    xy = field.places(48)
    flux = field.rng.uniform(3, 9, len(xy)) * surveys.at(error, xy)
    table = FINDER(field.sky(modes + field.points(xy, flux) * field.beam(5), 5))
    real, reliable = is_real(table, xy, 3), table["reliability"] > 0.9
    assert real[reliable].mean() > max(0.92, real.mean() + 0.05)
    assert reliable[real].mean() > 0.75


def test_reliability_counts_the_chance_peaks():
    field = Field(768, 0.5)
    modes, xy, *_ = with_sources(
        field, ground(field), 1.5 * field.rng.random(47**2) ** (-1 / 1.5), 16
    )
    table = cw.WaveletSourceFinder(snr=3.5)(field.sky(modes, 1.4))
    assert table["reliability"].sum() == pytest.approx(is_real(table, xy, 2).sum(), rel=0.2)


@pytest.mark.parametrize("slope", [-2.5, -4])
def test_deboosting_is_the_posterior_median(slope):
    table = QTable({"flux_density": [5.5, 3, 900] * u.mJy, "flux_density_err": [1, 1, 1] * u.mJy})
    found = cw.deboost(table, slope=slope)["flux_density_deboosted"].value

    def mass(low, high):
        return integrate.quad(lambda s: s**slope * np.exp(-0.5 * (s - 5.5) ** 2), low, high)[0]

    assert found[0] == pytest.approx(
        optimize.brentq(lambda s: mass(1, s) - mass(s, 15), 2, 6), rel=0.005
    )
    assert np.isnan(found[1])
    assert found[2] == pytest.approx(900, abs=0.02)
    assert len(table.colnames) == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"spectral_index": "flat"}, "'any'"),
        ({"beam_error": 3}, "share of the beam"),
        ({"transfer": np.ones((4, 4))}, "function of"),
        ({"transfer": lambda lx, ly: 0 * lx}, "real numbers"),
        ({"transfer": [None, None]}, "2 transfers for 1"),
    ],
)
def test_bad_settings_are_explained(rng, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cw.WaveletSourceFinder(fwhm=3, **options)(rng.normal(size=(64, 64)))


def test_a_lattice_is_not_taken_for_a_filter():
    marks, cells = np.arange(8, 250, 16), np.arange(256)
    comb = np.exp(-4 * np.log(2) * (cells - marks[:, None]) ** 2 / 9).sum(axis=0)
    image = np.random.default_rng(0).normal(size=(256, 256)) + 100 * np.outer(comb, comb)
    with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):  # no pixel window
        assert len(cw.WaveletSourceFinder(fwhm=3)(image)) == 256


def test_a_shallow_half_does_not_spoil_the_filter_of_a_deep_striped_one():
    field = Field(448, 0.5)
    power = field.cmb * field.beam(1.4) ** 2 + field.noise(10) * (1 + field.stripes(20, 1500))
    modes, xy, _, ideal = with_sources(field, power, 9)
    sigma = np.where(np.arange(448) < 224, 20.0, 200.0) * np.ones((448, 1))
    modes += fft.fft2(np.sqrt(sigma**2 - 400) * field.rng.normal(size=sigma.shape))
    table = FINDER(field.sky(modes, 1.4, uncertainty=InverseVariance(sigma**-2)))
    deep = xy[:, 0] < 200
    assert nearest(table, xy[deep])[0]["snr"].mean() > 0.92 * ideal[deep].mean()
