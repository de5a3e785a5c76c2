import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from numpy.polynomial.legendre import legval
from scipy import stats

import astro_cmbwave as cw
from astro_cmbwave.geometry import pixel_window
from tests.real_data import dmr, needs_data
from tests.skies import blank_healpix, vectors_of


def pixel_likelihood(sky, cl, marginalise):
    """In the pixel domain, with the monopole and dipole marginalised by a huge variance."""
    good = ~sky._bad()
    vectors = vectors_of(sky.coords)[good]
    cosines = (vectors @ vectors.T).clip(-1, 1)
    covariance = legval(cosines, (2 * np.arange(len(cl)) + 1) * cl / (4 * np.pi))
    covariance += np.diag(sky._sigma()[good].astype(float) ** 2) + marginalise * 1e9 * (1 + cosines)
    data = sky.data[good].astype(float)
    return -(data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(covariance)[1]) / 2


@pytest.mark.parametrize("marginalise", [None, "dipole"])
def test_it_equals_the_pixel_likelihood_up_to_a_constant(sphere, marginalise, rng):
    blank = sphere(3, unit="uK", beam=15 * u.deg)
    blank = blank.with_mask(rng.random(blank.shape) < 0.4)
    sky = cw.simulate_sky(
        cw.power_law_spectrum(18, lmax=20),
        like=blank,
        noise=rng.uniform(10, 40, blank.shape),
        rng=0,
    )
    likelihood = cw.WaveletLikelihood(sky, marginalise=marginalise)
    beam = hp.gauss_beam(np.radians(15), 20)
    spectra = [cw.power_law_spectrum(q, n, lmax=20) for q, n in ((10, 1), (18, 1), (30, 0.5))]
    assert (
        np.ptp(
            [
                likelihood(cl) - pixel_likelihood(sky, cl * beam**2, bool(marginalise))
                for cl in spectra
            ]
        )
        < 1e-4
    )


def test_covariance_and_whitening_describe_simulations(rng):
    blank = blank_healpix(2).with_mask(np.arange(48) % 5 == 0)
    cl, sigma = cw.power_law_spectrum(18, lmax=8), rng.uniform(10, 40, 48)
    likelihoods = [
        cw.WaveletLikelihood(cw.simulate_sky(cl, like=blank, noise=sigma, rng=rng), levels=1)
        for _ in range(400)
    ]
    first = likelihoods[0]
    white = np.array([one.coefficients for one in likelihoods]) @ first.whitening(cl)
    assert abs(white.T @ white / 400 - np.eye(38)).max() < 0.25
    np.testing.assert_allclose(first.covariance(0 * cl), np.eye(38))
    assert first(cl) == pytest.approx(
        stats.multivariate_normal(cov=first.covariance(cl)).logpdf(first.coefficients)
    )


def test_coarse_levels_hold_most_of_a_smooth_skys_information(rng):
    cl = cw.power_law_spectrum(18, lmax=6)
    sky = cw.simulate_sky(cl, like=blank_healpix(8), noise=60, rng=0)
    full, reduced = cw.WaveletLikelihood(sky), cw.WaveletLikelihood(sky, subset=2)
    np.testing.assert_allclose(reduced.covariance(cl), full.covariance(cl)[:192, :192])
    np.testing.assert_array_equal(
        cw.WaveletLikelihood(sky, subset=full.resolutions <= 2).coefficients, reduced.coefficients
    )
    (amplitude, error), (best, least) = reduced.fit_amplitude(cl), full.fit_amplitude(cl)
    assert abs(amplitude - best) < least / 2
    assert error == pytest.approx(least, rel=0.15)
    assert 12 < len(cw.WaveletLikelihood(sky, subset="thresholded").coefficients) < 200


@needs_data
def test_the_quadrupole_of_the_real_dmr_map():
    sky, cl = dmr(), cw.power_law_spectrum(1, n=1, lmax=47)
    likelihood = cw.WaveletLikelihood(sky, pixel_window=True, marginalise="dipole")
    assert likelihood.fit_amplitude(cl) == pytest.approx((17.0, 1.4), abs=0.3)
    smoothed = cl * (sky.beam[:48] * pixel_window(sky._grid, 47)) ** 2
    assert (
        np.ptp(
            [likelihood(q**2 * cl) - pixel_likelihood(sky, q**2 * smoothed, True) for q in (13, 21)]
        )
        < 1e-3
    )


def test_a_large_map_is_refused_with_the_way_round():
    with pytest.raises(ValueError, match=r"to_resolution\(5\)"):
        cw.WaveletLikelihood(blank_healpix(512), noise=1)
