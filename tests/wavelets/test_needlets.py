import astropy.units as u
import healpy as hp
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.skies import blank_healpix, gaussian_alm, image_wcs, rms


@pytest.mark.parametrize("width", [2, 1.4])
def test_white_noise_comes_back_with_all_that_is_above_the_band_limit(sphere, width, rng):
    sky = sphere(4, lambda n: rng.normal(size=n))
    coeffs = cw.Needlets(3, width=width).forward(sky)
    assert rms(coeffs.inverse() - sky) < 1e-9
    energy = sum(np.sum(band**2) for band in (coeffs.approximation.data, *coeffs.details))
    assert energy == pytest.approx(np.sum(sky.data**2), rel=2e-3)


def test_a_level_is_the_map_filtered_by_its_window(rng):
    alm = rng.normal(size=(hp.Alm.getsize(32), 2)) @ [1, 1j]
    alm[:33] = alm[:33].real
    sky, transform = cw.HealpixMap(hp.alm2map(alm, 16), order="ring"), cw.Needlets(3)
    windows = transform.windows(sky)
    np.testing.assert_allclose(np.sum(windows**2, axis=0), 1)
    for level, window in zip(transform.forward(sky).details, windows[1:], strict=True):
        np.testing.assert_allclose(level, hp.alm2map(hp.almxfl(alm, window), 16), atol=1e-7)


def test_gaps_stay_masked_and_good_pixels_exact(rng):
    data = np.where(rng.random(3072) < 0.3, np.nan, rng.normal(size=3072)).astype("f4")
    back = cw.Needlets(2).forward(cw.HealpixMap(data)).inverse()
    assert back.data.dtype == "f4"
    np.testing.assert_allclose(back.filled(), data, atol=1e-5)


def test_the_stated_noise_of_each_level_is_the_true_one(rng):
    blank = blank_healpix(64)
    sigma = np.exp(blank.coords.b.rad)
    coeffs, scales = cw.Needlets(3)._with_noise(
        blank.with_data(sigma * rng.normal(size=blank.shape)), sigma
    )
    for level, scale in zip(coeffs.details, scales, strict=True):
        assert rms(level / scale) == pytest.approx(1, abs=0.04)


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="levels=3 or fewer"):
        cw.Needlets(4).forward(blank_healpix(4))


@pytest.mark.parametrize("window", ["standard", "mexican"])
@pytest.mark.parametrize("kind", ["nside 256", "cube", "image"])
def test_multiresolution_is_exact_small_and_tight(kind, window, rng):
    sky = {
        "nside 256": lambda: cw.HealpixMap(rng.normal(size=12 * 256**2)),
        "cube": lambda: cw.SkyCubeMap(rng.normal(size=6 * 32**2)),
        "image": lambda: cw.FlatMap(rng.normal(size=(150, 203)), wcs=image_wcs((150, 203), 0.1)),
    }[kind]()
    coeffs = cw.Needlets(4, window=window, multiresolution=True).forward(sky)
    levels = coeffs.as_maps()
    assert abs(coeffs.inverse().data - sky.data).max() < 1e-6
    assert repr(coeffs.inverse()) == repr(sky)
    assert sum(level.data.size for level in levels) < 2.5 * sky.data.size
    assert sum(rms(level) ** 2 for level in levels) == pytest.approx(rms(sky) ** 2, rel=0.005)


def test_a_coarse_level_is_healpys_filtered_map_on_fewer_pixels(rng):
    alm = rng.normal(size=(hp.Alm.getsize(256), 2)) @ [1, 1j]
    alm[:257] = alm[:257].real
    sky = cw.HealpixMap(hp.alm2map(alm, 128), order="ring")
    transform = cw.Needlets(4, multiresolution=True)
    levels = transform.forward(sky).as_maps()
    assert [level.nside for level in levels] == [16, 32, 64, 128, 128]
    for level, window in zip(levels, transform.windows(sky), strict=True):
        assert rms(level.data - hp.alm2map(hp.almxfl(alm, window), level.nside)) < 1e-6 * rms(sky)
        inside = (np.arange(257) >= level.meta["ell_min"]) & (
            np.arange(257) <= level.meta["ell_max"]
        )
        assert np.sum(window[inside] ** 2) > 0.995 * np.sum(window**2)


def test_narrow_mexican_levels_are_the_mexican_hat():
    window = cw.Needlets(30, width=1.05, window="mexican").windows(blank_healpix(128))[10]
    squares = 2 * (np.arange(257) / np.argmax(window)) ** 2
    np.testing.assert_allclose(
        window / window.max(), squares * np.exp(1 - squares / 2) / 2, atol=0.02
    )


def test_an_image_has_the_spheres_windows_and_its_levels_keep_their_place():
    wcs = image_wcs((201, 150), 0.05)
    wcs.wcs.cdelt = [-0.05, 0.04]
    blank = cw.FlatMap(np.zeros((201, 150)), wcs=wcs)
    wave = blank.with_data(
        np.cos(600 * (blank.coords.dec.rad + blank.coords.ra.rad * 0.94) / 2**0.5)
    )
    transform = cw.Needlets(5, multiresolution=True)
    for level, window in zip(
        transform.forward(wave).as_maps(), transform.windows(wave), strict=True
    ):
        middle = level[tuple(slice(n // 3, -n // 3) for n in level.shape)]
        assert rms(middle.data - window[600] * wave.values_at(middle.coords).value) < 0.05


@pytest.mark.parametrize("multiresolution", [False, True])
def test_the_mask_widens_with_the_scale_and_hides_what_the_gap_spoils(multiresolution, rng):
    sky = cw.HealpixMap(
        hp.alm2map(gaussian_alm(1 / (1 + np.arange(129)) ** 2, rng), 64), order="ring"
    )
    transform = cw.Needlets(4, window="mexican", multiresolution=multiresolution)
    whole, cut = (transform.forward(one).as_maps() for one in (sky, sky.mask_galaxy(10 * u.deg)))
    shares = [level.mask.mean() for level in cut]
    assert shares[0] > shares[1] > shares[2] > shares[3] > np.sin(np.radians(10))
    assert all(rms(a - b) < 0.1 * rms(a) for a, b in zip(whole[1:], cut[1:], strict=True))


@pytest.mark.parametrize("image", [False, True])
def test_sureshrink_takes_coarse_levels(image, rng):
    blank = cw.FlatMap(np.zeros((128, 128))) if image else blank_healpix(32)
    sigma = np.linspace(1, 2, blank.data.size).reshape(blank.shape)
    sky = blank.with_data(sigma * rng.normal(size=blank.shape), mask=sigma > 1.9)
    assert rms(cw.denoise(sky, noise=sigma, transform=cw.Needlets(4, multiresolution=True))) < 0.2


def test_the_rings_weights_stay_tame_on_the_finest_grids():
    from astro_cmbwave.geometry._harmonics import _ring_weights

    np.testing.assert_allclose(_ring_weights(4096) / hp.nside2pixarea(4096), 1, atol=0.2)
