"""Any transform, cross-power, and tests of Gaussianity."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats

import astro_cmbwave as cw
from tests.skies import PlanckPatch, blank_healpix, gaussian_alm, image_wcs

NEEDLETS = cw.Needlets(3, multiresolution=True)
CASES = {
    "haar": (lambda: blank_healpix(32), cw.SphericalHaar(3)),
    "needlets": (lambda: blank_healpix(32, order="ring"), cw.Needlets(3)),
    "mexican": (lambda: blank_healpix(32), cw.Needlets(3, window="mexican", multiresolution=True)),
    "image needlets": (
        lambda: cw.FlatMap(np.zeros((96, 128)), wcs=image_wcs((96, 128), 0.2), unit="uK"),
        NEEDLETS,
    ),
    "planar": (
        lambda: cw.FlatMap(np.zeros((96, 128)), wcs=image_wcs((96, 128), 0.2), unit="uK"),
        cw.PlanarWavelet("sym4"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_powers_add_up_z_is_standard_and_cross_power_is_the_shared_part(case, rng):
    blank, transform = CASES[case][0](), CASES[case][1]
    draws = rng.normal(0, 3, (40, *blank.shape))
    tables = [cw.scale_power(blank.with_data(one), transform=transform, noise=3) for one in draws]
    assert tables[0]["power"].sum().value == pytest.approx(np.mean(draws[0] ** 2), rel=0.005)
    z = np.array([table["z"] for table in tables])
    assert (abs(z.mean(axis=0)).max() < 0.55, abs(z.std() - 1) < 0.2) == (True, True)
    first = blank.with_data(draws[0] + draws[1])
    cross = cw.scale_power(
        first, transform=transform, cross=blank.with_data(-1e-9 * (draws[0] + draws[2]), unit="Jy")
    )
    assert cross["power"].unit == u.uK * u.Jy
    assert cross["power"][-1].value == pytest.approx(-1e-9 * tables[0]["power"][-1].value, rel=0.06)
    assert cross["correlation"][-1] == pytest.approx(-0.5, abs=0.03)


def test_needlet_powers_are_the_spectrum_under_each_window(rng):
    alm = gaussian_alm(np.ones(65), rng)
    sky = cw.HealpixMap(hp.alm2map(alm, 32), order="ring")
    expected = NEEDLETS.windows(sky) ** 2 @ ((2 * np.arange(65) + 1) * hp.alm2cl(alm)) / (4 * np.pi)
    np.testing.assert_allclose(
        cw.scale_power(sky, transform=NEEDLETS)["power"], expected, rtol=2e-3
    )


@pytest.mark.parametrize("case", CASES)
def test_a_cold_spot_is_placed_and_makes_its_level_heavy_tailed(case, rng):
    blank, transform = CASES[case][0](), CASES[case][1]
    place, size = SkyCoord(33, 24, unit="deg"), blank.pixel_size
    spot = np.exp(-0.5 * (blank.coords.separation(place) / (1.3 * size)).to_value(u.one) ** 2)
    sky = blank.with_data(rng.normal(size=blank.shape) - 40 * spot)
    table = cw.scale_power(sky, transform=transform, moments=True)
    assert np.all(table["minimum_position"][:3].separation(place) < 9 * size)
    assert table["minimum_position"][2].separation(place) < 4 * size
    assert table["kurtosis"][2] > 3
    if isinstance(transform, cw.Needlets):
        level = transform.forward(sky).details[1].ravel()
        assert (table["skewness"][2], table["kurtosis"][2]) == pytest.approx(
            (stats.skew(level), stats.kurtosis(level)), rel=1e-5
        )
    test = cw.null_test(
        sky, noise=1, transform=transform, statistic="minimum", simulations=39, rng=0
    )
    assert (test.p_value <= 0.05, len(test.plot())) == (True, 4)


@pytest.mark.parametrize("statistic", ["power", "kurtosis", "minimum"])
def test_p_values_are_uniform_on_gaussian_skies(statistic, rng):
    cl, gaps = 1 / (np.arange(100) + 2.0) ** 2, abs(hp.pix2vec(8, np.arange(768))[2]) < 0.15
    options = {
        "transform": cw.Needlets(2, window="mexican"),
        "statistic": statistic,
        "simulations": 19,
    }
    skies = (
        cw.HealpixMap(hp.alm2map(gaussian_alm(cl, rng), 8), order="ring", mask=gaps)
        for _ in range(50)
    )
    p = np.array([cw.null_test(sky, cl, rng=rng, workers=1, **options).p_value for sky in skies])
    assert stats.kstest(p - rng.uniform(0, 0.05, len(p)), "uniform").pvalue > 0.01


def test_multipoles_far_past_the_pixels_count_as_white_noise(rng):
    """healpy sums them all. Without them, the finest level would be short of 2/3 of its power."""
    cl = cw.cmb_spectrum(lmax=700).value
    skies = [cw.HealpixMap(hp.alm2map(gaussian_alm(cl, rng), 8), order="ring") for _ in range(20)]
    z = np.array(
        [cw.null_test(sky, cl, levels=2, simulations=100, rng=rng).table["z"] for sky in skies]
    )
    assert abs(z.mean(axis=0)).max() < 0.7


def test_an_image_is_tested_against_its_own_spectrum(rng):
    patch = PlanckPatch(256)
    sky = cw.FlatMap(
        patch.background(rng)[:128, :128],
        wcs=image_wcs((128, 128), 1.7 / 60),
        unit="uK",
        beam=7.2 * u.arcmin,
    )
    options = {
        "transform": NEEDLETS,
        "pixel_window": True,
        "noise": patch.sigma,
        "simulations": 99,
        "rng": 0,
    }
    assert cw.null_test(sky, "lcdm", **options).p_value > 0.02
    assert cw.null_test(sky, cw.cmb_spectrum() / 2, **options).p_value == 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": NEEDLETS, "patches": 0}, "need the Haar"),
        ({"transform": NEEDLETS, "levels": 2}, "its own levels"),
        ({"statistic": "median"}, "must be one of"),
        ({"statistic": "kurtosis", "patches": 0}, "go with the statistic"),
        ({"noise": None}, "noise or a model"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        cw.null_test(blank_healpix(8), **{"noise": 1} | options)
