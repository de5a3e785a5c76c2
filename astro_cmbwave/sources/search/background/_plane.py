"""A tile's Fourier plane, split into wavelet bands whose variance is measured."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ....instrument import FWHM_PER_SIGMA, beam_matrix, beam_transfer
from ....maps import Optics
from .. import _tuning as tuning
from ..tiles import Tile, sampling_step
from ._kernels import fold_bands

_CENTRES = np.array(tuning.BAND_CENTRES)
_BINS = 1024
# Of each bin, times the source's σ.
WAVENUMBERS = np.arange(_BINS) * (_CENTRES[-1] / (_BINS - 1))
_BAND = np.minimum(np.searchsorted(_CENTRES, WAVENUMBERS, side="right") - 1, len(_CENTRES) - 1)
_UPPER = (
    np.sin(np.pi / 2 * (np.interp(WAVENUMBERS, _CENTRES, np.arange(len(_CENTRES))) - _BAND)) ** 2
).astype(np.float32)
# Each band's window over the bins; they add up to 1.
_NUMBERS = np.arange(len(_CENTRES) - 1)[:, None]
WINDOWS = (_BAND == _NUMBERS) * (1 - _UPPER) + (_BAND + 1 == _NUMBERS) * _UPPER


class Plane:
    """The modes of a real FFT over some cells of a tile."""

    def __init__(self, tile: Tile, fwhm: float, shape: tuple[int, ...]) -> None:
        self.shape, self._tile, self._sigma = shape, tile, fwhm / FWHM_PER_SIGMA
        self._ky = (2 * np.pi * fft.fftfreq(shape[0])[:, None]).astype(np.float32)
        self._kx = (2 * np.pi * fft.rfftfreq(shape[1])).astype(np.float32)
        self._to_sky = np.linalg.inv(tile.steps).T
        self._width = fwhm * np.sqrt(tile.cell_area)
        unit = self._width / FWHM_PER_SIGMA / WAVENUMBERS[1]
        self.bins = np.minimum(self._length(self._to_sky * unit) + 0.5, _BINS - 1).astype(np.int16)

    def _length(self, matrix: np.ndarray) -> np.ndarray:
        (xx, xy), (_, yy) = (matrix.T @ matrix).tolist()
        squared = (2 * xy * self._ky) * self._kx
        squared += xx * self._kx**2
        squared += yy * self._ky**2
        return np.sqrt(squared, out=squared)

    def spreading(self) -> np.ndarray:
        """What making the cells did to each bin."""
        return np.exp(
            np.maximum(-0.5 * (WAVENUMBERS / self._sigma * self._tile.smoothing) ** 2, -30)
        )

    def source(self, optics: Optics) -> np.ndarray:
        """The transform of a source of flux 1 in the cells."""
        tile = self._tile
        stretch = beam_matrix(optics.beam)
        # Quicker, for a round beam that has died away by the last bin.
        if optics.fwhm >= 0.99 * self._width and np.array_equal(stretch, np.eye(2)):
            ell = WAVENUMBERS * FWHM_PER_SIGMA / self._width
            transfer = self.per_mode(
                beam_transfer(optics.beam, ell) * (WAVENUMBERS[-1] > WAVENUMBERS)
            )
        else:
            ell = self._length(np.linalg.inv(stretch).T @ self._to_sky)
            transfer = beam_transfer(optics.beam, ell)
        if tile.smoothing:
            covariance = (
                tile.smoothing**2 * np.eye(2)
                + optics.pixel_window * tile.pixel_sides.T @ tile.pixel_sides / 12
            )
            transfer *= np.exp(-0.5 * self._length(np.linalg.cholesky(covariance).T) ** 2)
        elif optics.pixel_window:
            transfer *= np.sinc(self._ky / np.float32(2 * np.pi))
            transfer *= np.sinc(self._kx / np.float32(2 * np.pi))
        return transfer

    def per_mode(self, per_bin: np.ndarray) -> np.ndarray:
        return per_bin.astype(np.float32).take(self.bins)

    def mean(self, values: np.ndarray) -> float:
        """The mean over the whole plane, of which we hold half."""
        unpaired = values[:, 0].sum() + (0 if self.shape[1] % 2 else values[:, -1].sum())
        return float(2 * values.sum() - unpaired) / (self.shape[0] * self.shape[1])

    def band_samples(self, modes: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Each band's image, as a row of values at up to some thousand usable cells."""
        steps = [sampling_step(n) for n in self.shape]
        # Where few cells are usable, we need them all.
        while max(steps) > 1 and np.count_nonzero(usable[:: steps[0], :: steps[1]]) < 1000:
            steps = [max(step // 2, 1) for step in steps]
        folded = np.zeros(
            (len(_CENTRES), self.shape[0] // steps[0], self.shape[1] // steps[1]), np.complex64
        )
        fold_bands(modes, self.bins, _BAND, _UPPER, folded)
        images = fft.ifft2(folded[:-1], overwrite_x=True).real
        return images[:, usable[:: steps[0], :: steps[1]]] * (2 / (steps[0] * steps[1]))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each band's variance for unit power in each bin."""
        step = max(self.bins.size // 20_000, 1) | 1
        counts = np.bincount(self.bins.ravel()[::step], minlength=_BINS) * step
        return WINDOWS**2 * counts * (2 / (self.shape[0] * self.shape[1]))

    def power(self, modes: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """The background's power in each bin, from each band's median absolute value."""
        samples = abs(self.band_samples(modes, usable))
        middle = samples.shape[1] // 2
        variances = (
            np.partition(samples, middle, axis=1)[:, middle].astype(float) / ndtri(0.75)
        ) ** 2
        totals = self._shares.sum(axis=1)
        # Bands with a handful of modes on the data say little; their neighbours speak for them.
        known = totals * np.count_nonzero(usable) > 4
        known[np.argmax(totals)] = True
        shares, variances, centres = (
            self._shares[known],
            np.maximum(variances[known], 1e-24),
            _CENTRES[:-1][known],
        )
        logs = np.log(variances / totals[known])
        for _ in range(3):  # on a steep spectrum, a band's mean is not its value at the centre
            logs += np.log(
                variances
                / np.einsum("jb,b->j", shares, np.exp(np.interp(WAVENUMBERS, centres, logs)))
            ).clip(-1, 1)
        return np.exp(np.interp(WAVENUMBERS, centres, logs))
