import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.polynomial.legendre import legval

import astro_cmbwave as cw
from tests.skies import blank_healpix, image_wcs, rms, vectors_of


def dense_wiener(sky, cl, sigma):
    vectors = vectors_of(sky.coords).reshape(-1, 3)
    signal = legval(
        (vectors @ vectors.T).clip(-1, 1), (2 * np.arange(len(cl)) + 1) * cl / (4 * np.pi)
    )
    good = ~sky._bad().ravel()
    total = signal[np.ix_(good, good)] + np.diag(sigma.ravel()[good] ** 2)
    return signal[:, good] @ np.linalg.solve(total, sky.data.ravel()[good])


@pytest.mark.parametrize("uneven", [False, True])
def test_it_equals_a_dense_solve(sphere, uneven, rng):
    blank, cl = sphere(3, unit="uK", beam=10 * u.deg), cw.cmb_spectrum(lmax=30).value
    sigma = 20 * (rng.uniform(0.3, 3, blank.shape) if uneven else np.ones(blank.shape))
    sky = cw.simulate_sky(
        cl, like=blank.with_mask(rng.random(blank.shape) < 0.3 * uneven), noise=sigma, rng=0
    )
    expected = dense_wiener(sky, cl * hp.gauss_beam(np.radians(10), 30) ** 2, sigma)
    np.testing.assert_allclose(cw.wiener_filter(sky, cl).data, expected, atol=1e-3)


def test_on_an_even_full_sky_it_is_the_harmonic_filter():
    cl = cw.cmb_spectrum(lmax=64).value
    sky = cw.simulate_sky(cl, like=blank_healpix(32, order="ring"), noise=60, rng=0)
    gain = cl / (cl + 60**2 * hp.nside2pixarea(32))
    expected = hp.alm2map(hp.almxfl(hp.map2alm(sky.data, 64), gain), 32)
    assert rms(cw.wiener_filter(sky, cl).data - expected) < 0.005 * rms(expected)


def test_on_an_image_it_is_near_a_dense_solve(rng):
    blank = cw.FlatMap(
        np.zeros((30, 36)),
        wcs=image_wcs((30, 36), 0.25),
        unit="uK",
        mask=rng.random((30, 36)) < 0.1,
    )
    cl = cw.cmb_spectrum(lmax=700).value * hp.gauss_beam(np.radians(0.7), 700) ** 2
    sigma = rng.uniform(30, 60, blank.shape)
    sky = cw.simulate_sky(cl, like=blank, noise=sigma, rng=0)
    expected = dense_wiener(sky, cl, sigma)
    assert rms(cw.wiener_filter(sky, cl).data.ravel() - expected) < 0.02 * rms(expected)
