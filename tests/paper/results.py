"""The results of Tenorio et al. (1999), for the tests and for the manual's page."""

import astropy.units as u
import numpy as np

import astro_cmbwave as cw
from tests.skies import SIGMA_PER_FWHM, blank_cube, rms

TABLE_1 = {2: (100, 0, 0, 0), 20: (73, 20, 6, 1), 60: (3, 53, 32, 12), 500: (2, 6, 21, 71)}
# s/n: the residual over the noise, and the per cent of coefficients kept.
TABLE_3 = {0.9: (0.82, 33), 0.7: (0.65, 14), 0.6: (0.57, 7)}
SIZES = (18, 11, 5, 3, 1)
# (s/n, wavelet): the relative error inside the source for each size, and the range of the ripple.
TABLE_2 = {
    (2, "haar"): ((0.33, 0.64, 0.83, 1.02, 1.34), (0.10, 0.11)),
    (2, "db4"): ((0.26, 0.53, 0.73, 0.93, 1.28), (0.10, 0.12)),
    (4, "haar"): ((0.23, 0.41, 0.52, 0.63, 0.81), (0.15, 0.15)),
    (4, "db4"): ((0.17, 0.29, 0.40, 0.51, 0.74), (0.15, 0.16)),
    (6, "haar"): ((0.19, 0.32, 0.42, 0.52, 0.67), (0.16, 0.17)),
    (6, "db4"): ((0.13, 0.22, 0.31, 0.41, 0.57), (0.16, 0.17)),
}
PATCH = (128, 128)
AREAS = (0.5, 1, 2, 3, 5)
CUTS = (2, 3, 5)


def table_1(ell):
    """Per cent of the power in each row, for an isotropic field of one multipole."""
    return 100 * cw.level_windows(blank_cube(8), ell)[:, ell]


def table_1_realised(ell, seed=0):
    sky = cw.simulate_sky(np.arange(ell + 1) == ell, like=blank_cube(8), rng=seed)
    return 100 * cw.scale_power(sky)["fraction"].value


def table_2(snr, wavelet, size, trials=10):
    """The relative error inside a source that covers ``size`` per cent, and the ripple outside."""
    rng, (y, x) = np.random.default_rng(size), np.indices(PATCH)
    sigma_squared = size / 100 * x.size / (2 * np.pi * np.log(100 * snr))
    finder = cw.WaveletSourceFinder(method="sureshrink", transform=cw.PlanarWavelet(wavelet))
    results = []
    for _ in range(trials):
        cx, cy = rng.uniform(56, 72, 2)
        source = snr * np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * sigma_squared))
        error = finder.source_field(source + rng.normal(size=PATCH))[0] - source
        inside = source > 0.01
        results.append((rms(error[inside]) / rms(source[inside]), rms(error[~inside])))
    return np.mean(results, axis=0)


def detection_rates(area, correlation=0.0, trials=12):
    """For sources of σ = 2 pixels whose pixels above 1σ cover about ``area`` per cent.

    For each method: the share found of the pixels above 1σ, of those above 3σ, and of those
    outside all sources. A plain cut is named by its level.
    """
    rng, counts = np.random.default_rng(7), {}
    # A source of peak s has 2πσ² ln s pixels above 1, and ln s averages 2/3.
    number = max(round(area / 100 * np.prod(PATCH) / (8 * np.pi * 2 / 3)), 1)
    for _ in range(trials):
        field = cw.simulate_sources(
            number,
            like=np.zeros(PATCH),
            faintest=1,
            fwhm=2 / SIGMA_PER_FWHM,
            pixel_window=False,
            rng=rng,
        )[0]
        image = field + cw.simulate_noise(1, like=field, correlation=correlation, rng=rng)
        found = {
            k: cw.WaveletSourceFinder(method="sureshrink", k=k, sign="both").source_field(image)[1]
            for k in CUTS
        }
        found |= {f"{k} sigma": abs(image - image.mean()) > k * image.std() for k in (1, 3)}
        for name, chosen in found.items():
            tally = [
                (chosen[kind].sum(), kind.sum()) for kind in (field > 1, field > 3, field < 0.01)
            ]
            counts[name] = counts.get(name, 0) + np.array(tally)
    return {name: tally[:, 0] / tally[:, 1] for name, tally in counts.items()}


def cdm_cube(snr, seed=0):
    """The true and the noisy standard-CDM sky on the resolution-8 cube, and the noise."""
    truth = cw.simulate_sky(cw.cmb_spectrum("scdm", lmax=1500), like=blank_cube(8), rng=seed)
    noise = truth.quantity.std() / snr
    return truth, truth + cw.simulate_noise(noise, like=truth, rng=seed + 1), noise


def table_3(snr):
    """With the noise estimated from the finest level, as in the paper, and with it known."""
    truth, sky, noise = cdm_cube(snr)
    results = []
    for given in None, noise:
        fitter = cw.SureShrinkFitter()
        clean = fitter(cw.SureShrink(cw.SphericalHaar(3), noise=given), sky)(sky)
        dropped = fitter.fit_info["count"] @ (1 - fitter.fit_info["kept"])
        results.append((rms(clean - truth) / noise.value, 100 * (1 - dropped / sky.data.size)))
    return results


def dmr_like_z(n, simulations=1000):
    """z₄, z₅ and z₆ of skies like the DMR 53 + 90 GHz map: 7° beam, 20° cut, 80 µK a pixel."""
    blank = blank_cube(6, beam=7 * u.deg).mask_galaxy(20 * u.deg)
    cl = cw.power_law_spectrum(15.3 * u.uK, n, lmax=28)
    return cw.null_test(
        blank, cl, noise=80 * u.uK, gaps="discard", simulations=simulations, rng=round(10 * n)
    ).simulated_z[:, 1:]
