"""Resolved sources and close pairs in white noise, drawn mode by mode without the package."""

import warnings

import numpy as np
from scipy import fft

import astro_cmbwave as cw
from tests.skies import xy_of

FWHM, SIDE, TO_SIGMA = 4.0, 384, 1 / np.sqrt(8 * np.log(2))
FINDER = cw.WaveletSourceFinder(fwhm=FWHM, pixel_window=False)
KX, KY = 2 * np.pi * fft.rfftfreq(SIDE), 2 * np.pi * fft.fftfreq(SIDE)[:, None]
BEAM = np.exp(-0.5 * (KX**2 + KY**2) * (FWHM * TO_SIGMA) ** 2)


def drawn(xy, snr, major=0.0, minor=0.0, degrees=0.0, *, is_disc=False):
    """Like sources of that S/N in white noise of σ 1, and their flux. Sizes are in beams."""
    angle = np.radians(degrees)
    along, across = KY * np.cos(angle) - KX * np.sin(angle), KX * np.cos(angle) + KY * np.sin(angle)
    reach = ((along * major) ** 2 + (across * minor) ** 2) * (FWHM * TO_SIGMA) ** 2
    modes = BEAM * ((1 + 0.492 * reach) ** -1.5 if is_disc else np.exp(-reach / 2))
    flux = snr / np.linalg.norm(fft.irfft2(modes))
    shifts = sum(np.exp(-1j * (KX * x + KY * y)) for x, y in xy)
    return flux * fft.irfft2(modes * shifts), flux


def lattice(rng, step):
    marks = np.arange(step / 2 + 8, SIDE - step / 2, step)
    return np.array([(x, y) for x in marks for y in marks]) + rng.uniform(
        -4, 4, (len(marks) ** 2, 2)
    )


def white(rng):
    return rng.normal(size=(SIDE, SIDE))


def pair_trial(rng, apart):
    """For pairs of equal points at S/N 50: how many rows each has, and their share of its flux."""
    middles = lattice(rng, 48)
    angles = rng.uniform(0, np.pi, len(middles))
    steps = apart * FWHM / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    sources, flux = drawn([*(middles + steps), *(middles - steps)], 50)
    with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):  # all look wide
        table = FINDER(sources + white(rng))
    own = np.linalg.norm(xy_of(table) - middles[:, None], axis=2) < FWHM
    return own.sum(axis=1), own @ table["flux"].value / (2 * flux)
