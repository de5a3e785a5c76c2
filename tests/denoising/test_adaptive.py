import astropy.units as u
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.real_data import DATA, needs_data
from tests.skies import PlanckPatch, blank_cube, blank_healpix, rms


def errors(sky, truth, **noise):
    """The true and the reported RMS error."""
    fitter = cw.AdaptiveShrinkFitter()
    clean = fitter(cw.AdaptiveShrink(**noise), sky)(sky)
    return rms(clean - truth), u.Quantity(fitter.fit_info["rms_error"]).value


@pytest.mark.parametrize("blank", [blank_healpix(64, order="ring"), blank_cube(7)], ids=repr)
@pytest.mark.parametrize("uneven", [False, True])
def test_it_matches_the_wiener_filter_without_the_spectrum(blank, uneven, rng):
    cl = cw.cmb_spectrum("scdm", lmax=128)
    truth = cw.simulate_sky(cl, like=blank, rng=0)
    sigma = truth.data.std() / 0.7 * np.exp(0.6 * uneven * blank.coords.galactic.b.rad)
    sky = truth + u.uK * sigma * rng.normal(size=blank.shape)
    sky = sky.mask_galaxy(10 * u.deg) if uneven else sky
    error, reported = errors(sky, truth, noise=sigma)
    assert error < 1.05 * rms(cw.wiener_filter(sky, cl, noise=sigma) - truth)
    assert reported == pytest.approx(error, rel=0.1)


@needs_data
def test_on_the_real_galaxy(rng):
    truth = cw.read_map(DATA / "planck" / "HFI_SkyMap_100_128_R2.00_RING.fits").to("uK")
    error, reported = errors(
        truth + 150 * u.uK * rng.normal(size=truth.shape), truth, noise=150 * u.uK
    )
    assert error < 0.48 * 150
    assert reported == pytest.approx(error, rel=0.1)


def test_very_bright_sources_pass_without_rings(rng):
    patch = PlanckPatch(256)
    cmb, noise = patch.cmb(rng), 40 * rng.normal(size=(256, 256))
    bright = cmb + patch.sources([(70.3, 90.1), (180, 170.5)], [1e5, 1e8])
    clean = cw.denoise(bright + noise, noise=40, method="adaptive")
    assert abs(clean - bright).max() < 5 * 40
    assert rms(clean - bright) < 1.3 * rms(
        cw.denoise(cmb + noise, noise=40, method="adaptive") - cmb
    )


def test_it_commutes_with_shifts(rng):
    image = np.zeros((160, 160))
    image[60:100, 60:100] = rng.normal(size=(40, 40))
    image += np.tile(rng.normal(size=(16, 16)), (10, 10))
    model = cw.AdaptiveShrinkFitter()(cw.AdaptiveShrink(levels=2, noise=1), image)
    moved = np.roll(model(np.roll(image, (1, 3), (0, 1))), (-1, -3), (0, 1))
    np.testing.assert_allclose(moved[50:110, 50:110], model(image)[50:110, 50:110], atol=0.03)


def test_fixed_and_bounds_are_honoured(rng):
    image, fitter = rng.normal(size=(64, 64)), cw.AdaptiveShrinkFitter()
    idle = fitter(
        cw.AdaptiveShrink(weights=np.zeros((10, 7)), fixed={"weights": True}, noise=1), image
    )
    np.testing.assert_array_equal(idle(image), image)
    assert fitter.fit_info["rms_error"] == pytest.approx(1, rel=0.05)
    bounded = fitter(cw.AdaptiveShrink(bounds={"weights": (0, 0.05)}, noise=1), image)
    assert bounded.weights.value.max() == pytest.approx(0.05)
    with pytest.raises(TypeError, match="fits one AdaptiveShrink"):
        fitter(cw.SureShrink(cw.PlanarWavelet()), image)


def test_reported_error_is_unbiased_where_little_noise_is_left():
    rng = np.random.default_rng(4)
    truth = PlanckPatch(512).cmb(rng)
    image = rng.normal(truth, 50)
    error, reported = errors(image, truth, noise=50)
    # SURE cannot know how far this draw's power is from σ², so that part is taken out.
    excess = rms(image - truth) ** 2 - 50**2
    assert reported**2 - excess == pytest.approx(error**2, rel=0.06)
