"""Noise measured from maps that are padded, rounded or uneven."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import astro_cmbwave as cw
from tests.skies import blank_healpix, rms

Y, X = np.indices((256, 256))
SEEN = np.hypot(X - 128, Y - 128) < 110
CALLS = {
    "noise": cw.estimate_noise,
    "sureshrink": lambda image: cw.denoise(image)[SEEN],
    "adaptive": lambda image: cw.denoise(image, method="adaptive", levels=2)[SEEN],
    "finder": lambda image: cw.WaveletSourceFinder(fwhm=4)(image)["snr"],
    "paper": lambda image: cw.WaveletSourceFinder(method="sureshrink", snr=20)(image)["snr"],
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("fill", [0.0, -999.0])
def test_padding_is_a_gap(name, fill, rng):
    image = cw.add_sources(5 + rng.normal(size=X.shape), [(100, 150)], 900, fwhm=4)
    with pytest.warns(cw.NoiseWarning, match=f"exactly {fill:g}, and is treated as unobserved"):
        padded = CALLS[name](np.where(SEEN, image, fill))
    np.testing.assert_allclose(padded, CALLS[name](np.where(SEEN, image, np.nan)), rtol=1e-5)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_padding_on_the_sphere(sphere, wrap, rng):
    blank = sphere(6)
    seen = blank.coords.spherical.lat.deg > -20
    sky = blank.with_data(wrap((3 + rng.normal(size=blank.shape)) * seen))
    with pytest.warns(cw.NoiseWarning, match="unobserved"):
        results = (
            cw.estimate_noise(sky),
            cw.fit_dipole(sky).monopole,
            cw.scale_power(sky, noise=1.0)["z"][-1],
        )
    assert results[:2] == pytest.approx([1, 3], abs=0.05)
    assert abs(results[2]) < 3


def test_whole_numbers_keep_the_zeros_that_they_measured(rng):
    image = np.rint(rng.normal(0, 1.5, X.shape)).astype("i2") * SEEN
    with pytest.warns(cw.NoiseWarning, match="unobserved"):
        assert cw.estimate_noise(image) == pytest.approx(image[SEEN].std(), rel=0.04)


@pytest.mark.parametrize("kind", ["model", "few counts"])
def test_zeros_that_are_no_padding(kind, rng):
    places = rng.uniform(20, 236, (30, 2))
    image = (
        cw.add_sources(0.0 * X, places, 100, fwhm=4)
        if kind == "model"
        else rng.poisson(0.05, X.shape)
    )
    assert cw.denoise(image, thresholds=0) == pytest.approx(image, abs=1e-9)  # and no warning


@pytest.mark.parametrize("sigma", [0.8, 1.0, 1.2, 1.8, 2.6, 9])
@pytest.mark.parametrize("step", [1, np.float32(0.013)])
def test_the_noise_of_rounded_values_does_not_move_in_steps(sigma, step, rng):
    image = np.rint(rng.normal(100, sigma, X.shape)).astype("f4") * step
    assert cw.estimate_noise(image) == pytest.approx(image.std(), rel=0.04)


def uneven_sphere(_):
    blank = blank_healpix(64, beam=2 * u.deg)
    sigma = 15 * 10 ** ((1 + np.sin(blank.coords.b.rad)) / 2)
    return cw.simulate_sky("lcdm", like=blank, rng=3), sigma


def uneven_image(rng):
    smooth = gaussian_filter(rng.normal(size=X.shape), 4)
    return cw.FlatMap(3 * smooth / smooth.std()), np.where(X // 64 % 2, 0.5, 5.0)


@pytest.mark.parametrize(("make", "loss"), [(uneven_sphere, 1.2), (uneven_image, 1.6)])
@pytest.mark.parametrize("method", ["sureshrink", "adaptive"])
def test_uneven_noise_is_measured_when_it_is_not_given(make, loss, method, rng):
    truth, sigma = make(rng)
    sky = truth.with_data(truth.data + sigma * rng.normal(size=truth.shape))
    left, told = (
        cw.denoise(sky, method=method, noise=noise).data - truth.data for noise in (None, sigma)
    )
    deep = sigma <= np.percentile(sigma, 15)
    assert rms(left) < loss * rms(told)
    assert rms(left[deep]) < loss * rms(told[deep])


def test_sources_do_not_pass_for_uneven_noise(rng):
    places, sigma = rng.uniform(0, 256, (80, 2)), 0.5 * 6 ** (X / 256)
    truth = cw.add_sources(0.0 * X, places, 60 / rng.uniform(0.005, 1, 80), fwhm=2)
    image = rng.normal(truth, sigma)
    left, told = (cw.denoise(image, noise=noise) - truth for noise in (None, sigma))
    assert rms(left) < 1.15 * rms(told)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_uneven_noise_is_measured_in_any_unit_and_with_whole_faces_missing(scale, rng):
    truth, sigma = uneven_sphere(rng)
    sky = truth.with_data(rng.normal(truth.data, sigma), mask=truth.coords.b.deg < 5)
    scaled = cw.denoise(sky.with_data(scale * sky.data))
    np.testing.assert_allclose(scaled.data / scale, cw.denoise(sky).data, atol=0.01)


def test_a_model_remembers_that_its_noise_was_uneven_and_works_lazily(rng):
    truth, sigma = uneven_sphere(rng)
    sky = truth.with_data(truth.data + sigma * rng.normal(size=truth.shape))
    cw.write_asdf(
        {"model": cw.SureShrinkFitter()(cw.SureShrink(cw.SphericalHaar()), sky)}, "a.asdf"
    )
    lazy = sky.with_data(da.from_array(sky.data))
    for result in cw.read_asdf("a.asdf")["model"](sky), cw.denoise(lazy).compute():
        np.testing.assert_allclose(result.data, cw.denoise(sky).data)
