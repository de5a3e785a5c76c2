import healpy as hp
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.skies import blank_healpix, rms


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
