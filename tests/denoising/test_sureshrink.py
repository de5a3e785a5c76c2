import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import Model, fitting, models

import astro_cmbwave as cw
from astro_cmbwave.denoising import _shrinkage
from tests.real_data import dmr, needs_data, wmap
from tests.skies import PlanckPatch, blank_healpix, rms, values_of

HAAR = cw.SphericalHaar(levels=3)


@pytest.fixture(scope="module")
def truth():
    return cw.simulate_sky("lcdm", like=blank_healpix(64, beam=2 * u.deg), rng=0)


@pytest.fixture(scope="module")
def noisy(truth):
    return truth + cw.simulate_noise(40, like=truth, rng=1)


def fit(model, sky):
    fitter = cw.SureShrinkFitter()
    return fitter(model, sky), fitter.fit_info


def test_it_is_a_model_with_a_registered_fitter(noisy):
    model = cw.SureShrink(HAAR, noise=0.04 * u.mK, name="mine")
    fitted, info = fit(model, noisy)
    assert isinstance(model, Model)
    assert fitting.SureShrinkFitter is cw.SureShrinkFitter
    assert np.isnan(model.thresholds.value).all()
    assert u.allclose(fitted.thresholds.quantity, info["threshold"])
    assert fitted.name == "mine"
    for twin in fitted.copy(), pickle.loads(pickle.dumps(fitted)):
        np.testing.assert_allclose(twin(noisy).data, cw.denoise(noisy, noise=40).data, atol=1e-9)
    with pytest.raises(ValueError, match="not fitted"):
        model(noisy)


def test_fit_info_tells_the_truth(truth, noisy):
    fitted, info = fit(cw.SureShrink(HAAR, noise=40), noisy)
    clean, true = HAAR.forward(fitted(noisy)), HAAR.forward(truth)
    for k, (ours, right) in enumerate(zip(clean.details, true.details, strict=True)):
        assert info["risk"][k] == pytest.approx(np.mean((ours - right) ** 2) / 40**2, abs=0.06)
        assert info["kept"][k] == pytest.approx(np.mean(abs(ours) > 1e-9), abs=1e-3)
    np.testing.assert_allclose(clean.approximation.data, HAAR.forward(noisy).approximation.data)


def test_fixed_and_bounds_are_honoured_across_units(noisy):
    fixed = cw.SureShrink(HAAR, thresholds=[0.01, 0.02, 0.03] * u.mK, fixed={"thresholds": True})
    fitted, info = fit(fixed, noisy)
    assert u.allclose(info["threshold"], [10, 20, 30] * u.uK)
    np.testing.assert_allclose(fitted(noisy).data, cw.denoise(noisy, thresholds=[10, 20, 30]).data)
    bounded = cw.SureShrink(HAAR, noise=0.04 * u.mK, bounds={"thresholds": (0.03, 0.05)})
    free = fit(cw.SureShrink(HAAR, noise=40), noisy)[1]["threshold"]
    assert free.min() < 30 * u.uK < 50 * u.uK < free.max()
    assert u.allclose(fit(bounded, noisy)[0].thresholds.quantity, free.clip(30 * u.uK, 50 * u.uK))


def test_it_composes(noisy, rng):
    first, second = cw.SureShrink(HAAR, thresholds=20), cw.SureShrink(cw.Needlets(2), thresholds=5)
    np.testing.assert_array_equal((first | second)(noisy).data, second(first(noisy)).data)
    planar, image = cw.SureShrink(cw.PlanarWavelet(), thresholds=1), rng.normal(size=(16, 16))
    np.testing.assert_allclose(
        (models.Shift(3) | planar | models.Scale(2))(image), 2 * planar(image + 3)
    )
    np.testing.assert_allclose((first | models.Scale(2))(noisy), 2 * first(noisy).data)


@pytest.mark.parametrize("rule", ["soft", "hard"])
@pytest.mark.parametrize("transform", [HAAR, cw.Needlets(2)])
def test_a_threshold_of_zero_changes_nothing(noisy, rule, transform):
    np.testing.assert_allclose(
        cw.denoise(noisy, thresholds=0, rule=rule, transform=transform).data, noisy.data, atol=1e-6
    )


def test_other_ways_to_choose(noisy):
    info = fit(cw.SureShrink(HAAR, noise=40, select="universal"), noisy)[1]
    np.testing.assert_allclose(
        info["threshold"].value, 40 * np.sqrt(2 * np.log([2304, 9216, 36864]))
    )
    fitted, info = fit(cw.SureShrink(HAAR, noise=40, keep=0.14, rule="hard"), noisy)
    assert np.average(info["kept"], weights=info["count"]) == pytest.approx(0.14, abs=1e-4)
    after, before = HAAR.forward(fitted(noisy)).details[0], HAAR.forward(noisy).details[0]
    np.testing.assert_allclose(after[abs(after) > 1e-9], before[abs(after) > 1e-9])


def test_every_description_of_even_noise_gives_about_the_same(truth, noisy):
    expected = rms(cw.denoise(noisy, noise=40) - truth)
    assert expected < 0.75 * 40
    for sky, options in [
        (noisy, {}),
        (noisy, {"noise": np.full(noisy.shape, 0.04) * u.mK}),
        (noisy, {"noise": truth.with_data(np.full(noisy.shape, 0.04), unit="mK").reorder("ring")}),
        (noisy.with_data(noisy.data, uncertainty=40), {}),
        (noisy, {"half_difference": cw.simulate_noise(40, like=truth, rng=2)}),
    ]:
        assert rms(cw.denoise(sky, **options) - truth) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("transform", [HAAR, cw.Needlets(3)])
def test_a_noise_map_beats_its_mean_and_gaps_keep_their_values(truth, transform, rng):
    sigma = 40 * np.exp(truth.coords.b.rad)
    mask = rng.random(truth.shape) < 0.05
    sky = truth.with_data(
        np.where(mask, 1e6, truth.data + sigma * rng.normal(size=truth.shape)), mask=mask
    )
    weighted, even = (
        cw.denoise(sky, noise=noise, transform=transform) for noise in (sigma, rms(sigma))
    )
    assert rms(weighted - truth) < 0.97 * rms(even - truth)
    np.testing.assert_array_equal(weighted.mask, mask)
    np.testing.assert_array_equal(weighted.data[mask], 1e6)


@pytest.mark.parametrize("options", [{}, {"transform": cw.Needlets(4)}, {"method": "adaptive"}])
def test_smoothed_noise_is_treated_level_by_level(truth, options):
    ell = np.arange(192)
    noise_cl = 3 * np.exp(-ell * (ell + 1) * 0.015**2)
    noise, difference = (cw.simulate_sky(noise_cl, like=truth, beam=False, rng=k) for k in (5, 6))
    with pytest.warns(cw.NoiseWarning, match="half_difference= or noise_cl="):
        naive = rms(cw.denoise(truth + noise, **options) - truth)
    for described in {"noise_cl": noise_cl}, {"half_difference": difference}:
        assert rms(cw.denoise(truth + noise, **described, **options) - truth) < 0.9 * naive


@pytest.mark.parametrize("uneven", [False, True])
def test_histograms_choose_as_sorting_does(monkeypatch, uneven, rng):
    sky = cw.simulate_sky("lcdm", like=blank_healpix(256, order="ring"), noise=30, rng=0)
    sky = sky.with_data(sky.data, mask=rng.random(sky.shape) < 0.2 * uneven)
    model = cw.SureShrink(HAAR, noise=rng.uniform(25, 35, sky.shape) if uneven else 30)
    exact = fit(model, sky)[1]
    monkeypatch.setattr(_shrinkage, "_MOST_SORTED", 0)
    binned = fit(model, sky)[1]
    np.testing.assert_array_equal(binned["count"], exact["count"])
    np.testing.assert_allclose(binned["risk"], exact["risk"], atol=2e-3)
    np.testing.assert_allclose(binned["threshold"], exact["threshold"], rtol=0.1)


def test_on_an_image_undecimated_does_best(rng):
    patch = PlanckPatch(256)
    truth = patch.cmb(rng)
    image = truth + 40 * rng.normal(size=truth.shape)
    image[100, 100] = np.nan
    plain, invariant = (
        cw.denoise(image, transform=cw.PlanarWavelet(decimated=d)) for d in (True, False)
    )
    assert np.isnan(plain).sum() == 1
    assert rms(invariant - truth) < rms(plain - truth) < 0.5 * 40


@pytest.mark.parametrize("method", ["sureshrink", "adaptive"])
def test_the_result_has_the_inputs_type(contain, method, rng):
    data = rng.normal(size=(33, 47)).astype("f4")
    image = contain(data.copy())
    clean = cw.denoise(image, method=method)
    assert type(clean) is type(image)
    assert values_of(clean).dtype == "f4"
    np.testing.assert_array_equal(values_of(clean), cw.denoise(data, method=method))
    np.testing.assert_array_equal(values_of(image), data)


@pytest.mark.parametrize("method", ["sureshrink", "adaptive"])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_map_is_left_alone(sphere, method, value):
    sky = sphere(3, lambda n: np.full(n, value))
    np.testing.assert_allclose(cw.denoise(sky, method=method).data, value)
    with pytest.raises(ValueError, match="Every pixel is masked"):
        cw.denoise(sky.with_mask(True), method=method)


@pytest.mark.parametrize("method", ["sureshrink", "adaptive"])
@pytest.mark.parametrize("scale", [1e-30, 1e28])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_scale_of_the_values_does_not_matter(noisy, method, scale, dtype):
    sky = noisy.to_healpix(16)
    sigma = np.linspace(8, 12, sky.data.size)
    scaled = sky.with_data(
        (abs(sky.data) * scale).astype(dtype), uncertainty=(sigma * scale).astype(dtype)
    )
    expected = cw.denoise(sky.with_data(abs(sky.data), uncertainty=sigma), method=method).data
    np.testing.assert_allclose(cw.denoise(scaled, method=method).data / scale, expected, atol=0.02)


@pytest.mark.parametrize("shape", [(2, 2), (3, 9), (5, 4)])
def test_tiny_images(shape, rng):
    image = 100 + rng.normal(size=shape)
    assert rms(cw.denoise(image, noise=1) - 100) <= rms(image - 100)


def test_several_maps_are_each_treated_alone(noisy):
    results = cw.denoise([noisy, 2 * noisy], noise=[40, 80])
    np.testing.assert_allclose(results[1].data, 2 * results[0].data)
    with pytest.raises(ValueError, match="2 maps"):
        cw.denoise([noisy, noisy], noise=[1, 2, 3])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"noise": 0}, ValueError, "positive"),
        ({"noise": -1 * u.uK}, ValueError, "positive"),
        ({"noise": 1 * u.Jy}, u.UnitsError, "does not convert"),
        ({"noise": np.arange(49152.0)}, ValueError, "zero or negative in 1 unmasked"),
        ({"noise": np.ones(3)}, ValueError, "one for each pixel"),
        ({"noise": 1, "noise_cl": np.ones(9)}, ValueError, "leave out noise"),
        ({"half_difference": 3}, ValueError, "is a map"),
        ({"levels": 7}, ValueError, "levels=6 or fewer"),
        ({"thresholds": [1, 2]}, ValueError, "each of the 3 levels"),
        ({"keep": 14}, ValueError, "between 0 and 1"),
        ({"method": "wiener"}, ValueError, "adaptive"),
    ],
)
def test_bad_options_are_named(noisy, options, error, words):
    with pytest.raises(error, match=words):
        cw.denoise(noisy, **options)


@needs_data
def test_real_maps():
    sky = dmr()
    info = fit(cw.SureShrink(HAAR), sky)[1]
    assert info["count"].tolist() == [102, 390, 1409]
    assert info["kept"][-1] == 0  # DMR's finest level is noise
    for band in "K", "W":
        with pytest.warns(cw.NoiseWarning, match="smoothed"):
            cw.denoise(wmap(band))


def test_bounds_may_be_in_any_unit(noisy):
    for noise in 40, 0.04 * u.mK, 40 * u.uK:
        model = cw.SureShrink(HAAR, noise=noise, bounds={"thresholds": (None, 2e-6 * u.K)})
        assert u.allclose(fit(model, noisy)[1]["threshold"], 2 * u.uK)


def test_an_astropy_uncertainty_is_a_noise(noisy):
    noise = noisy.with_data(noisy.data, uncertainty=40).uncertainty
    np.testing.assert_allclose(
        cw.denoise(noisy, noise=noise).data, cw.denoise(noisy, noise=40).data, atol=1e-6
    )


def test_an_enlarged_image_is_not_taken_for_noiseless(rng):
    with pytest.warns(cw.NoiseWarning, match="equal their neighbours"):
        cw.denoise(np.kron(rng.normal(size=(10, 10)), np.ones((5, 5))))
