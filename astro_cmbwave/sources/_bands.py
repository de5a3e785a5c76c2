"""A tile's Fourier plane, split into wavelet bands whose variance is measured."""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import ndtri

from ..instrument import FWHM_PER_SIGMA, beam_matrix, beam_transfer
from ..maps import Optics
from ._band_kernels import fold_bands
from ._tiles import Tile, sampling_step

# Band centres, as wavenumber times the source's σ: half octaves at first, then finer, to follow
# the fall of the beam. The last is only an edge.
_CENTRES = np.array(
    [0, 0.14, 0.28, 0.42, 0.6, 0.8, 1.05, 1.3, 1.6, 1.9, 2.2, 2.5, 2.8, 3.15, 3.6, 4.2]
)
_BINS = 1024
_Q = np.arange(_BINS) * (_CENTRES[-1] / (_BINS - 1))
_BAND = np.minimum(np.searchsorted(_CENTRES, _Q, side="right") - 1, len(_CENTRES) - 1)
_UPPER = (
    np.sin(np.pi / 2 * (np.interp(_Q, _CENTRES, np.arange(len(_CENTRES))) - _BAND)) ** 2
).astype(np.float32)
# Each band's window over the bins; they add up to 1.
_NUMBERS = np.arange(len(_CENTRES) - 1)[:, None]
WINDOWS = (_BAND == _NUMBERS) * (1 - _UPPER) + (_BAND + 1 == _NUMBERS) * _UPPER

# No beam is known to better than this share of its peak, so no filter may lean on less.
_BEAM_TRUST = 0.03
# Modes that the spreading has damped below this hold only aliases.
_LEAST_SPREAD = 0.04


def source_width(tile: Tile, optics: Optics) -> float:
    """A source's FWHM in cells, but no less than can be sampled."""
    cell = np.sqrt(abs(np.linalg.det(tile.steps)))
    return float(max(optics.fwhm / cell, 1.5 * tile.spacing))


class Plane:
    """The modes of a real FFT over some cells of a tile."""

    def __init__(self, tile: Tile, fwhm: float, shape: tuple[int, ...]) -> None:
        self.shape, self._tile, self._sigma = shape, tile, fwhm / FWHM_PER_SIGMA
        self._ky = (2 * np.pi * fft.fftfreq(shape[0])[:, None]).astype(np.float32)
        self._kx = (2 * np.pi * fft.rfftfreq(shape[1])).astype(np.float32)
        self._to_sky = np.linalg.inv(tile.steps).T
        self._width = fwhm * np.sqrt(abs(np.linalg.det(tile.steps)))
        unit = self._width / FWHM_PER_SIGMA / _Q[1]
        self.bins = np.minimum(self._length(self._to_sky * unit) + 0.5, _BINS - 1).astype(np.int16)

    def _length(self, matrix: np.ndarray) -> np.ndarray:
        (xx, xy), (_, yy) = (matrix.T @ matrix).tolist()
        squared = (2 * xy * self._ky) * self._kx
        squared += xx * self._kx**2
        squared += yy * self._ky**2
        return np.sqrt(squared, out=squared)

    def spreading(self) -> np.ndarray:
        """What making the cells did to each bin."""
        return np.exp(np.maximum(-0.5 * (_Q / self._sigma * self._tile.smoothing) ** 2, -30))

    def source(self, optics: Optics) -> np.ndarray:
        """The transform of a source of flux 1 in the cells."""
        tile = self._tile
        stretch = beam_matrix(optics.beam)
        # Quicker, for a round beam that has died away by the last bin.
        if optics.fwhm >= 0.99 * self._width and np.array_equal(stretch, np.eye(2)):
            ell = _Q * FWHM_PER_SIGMA / self._width
            transfer = self.per_mode(beam_transfer(optics.beam, ell) * (_Q[-1] > _Q))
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
                variances / np.einsum("jb,b->j", shares, np.exp(np.interp(_Q, centres, logs)))
            ).clip(-1, 1)
        return np.exp(np.interp(_Q, centres, logs))

    def weights(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per bin: the inverse power for the filter, and a milder one for filling gaps."""
        spreading = self.spreading()
        at_beam = np.interp(1.0, _Q, power / spreading**2) * np.e
        inverse = 1 / (power + _BEAM_TRUST**2 * at_beam * spreading**2)
        inverse *= (
            spreading**4 / (spreading**4 + _LEAST_SPREAD**4) * np.interp(_Q, _CENTRES[-2:], [1, 0])
        )
        # Near the pixels' Nyquist frequency a source's alias rivals it, and shifts as it moves.
        sampling = 2 * np.pi / self._tile.spacing * self._sigma
        alias = np.exp(np.clip(sampling * (_Q - sampling / 2), -30, 30))
        inverse /= 1 + alias**2
        gentle = 1 / (power + np.interp(2.0, _Q, power) + 1e-3 * at_beam)
        return inverse / inverse.max(), gentle / gentle.max()
