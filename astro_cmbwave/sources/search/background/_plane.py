"""A tile's Fourier plane, split into wavelet bands whose variance is measured."""

from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import ndtri

from ....instrument import FWHM_PER_SIGMA, beam_modes, beam_transfer, is_round
from ....maps import Optics
from .. import _tuning as tuning
from ..tiles import Tile, sampling_step
from ._kernels import fold_bands

_BINS = 1024
# Of each bin, times the source's σ.
WAVENUMBERS = np.arange(_BINS) * (tuning.BAND_CENTRES[-1] / (_BINS - 1))
# The polar table's shape. Its rings narrow towards the centre, and its angles cover half a turn.
RINGS, ANGLES = 96, 256
RING_OF_BIN = (RINGS * np.sqrt(np.arange(_BINS) / _BINS)).astype(np.int32)


class _Bands(NamedTuple):
    """Each bin goes to band ``lower`` and, for the share ``upper``, to the next."""

    centres: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    windows: np.ndarray


@cache
def _bands(centres: tuple[float, ...]) -> _Bands:
    place = np.interp(WAVENUMBERS, centres, np.arange(len(centres)))
    lower, numbers = place.astype(int), np.arange(len(centres) - 1)[:, None]
    upper = (np.sin(np.pi / 2 * (place - lower)) ** 2).astype(np.float32)
    windows = (lower == numbers) * (1 - upper) + (lower + 1 == numbers) * upper
    return _Bands(np.array(centres), lower, upper, windows)


@lru_cache(maxsize=8)
def _angles(shape: tuple[int, ...]) -> np.ndarray:
    turns = np.arctan2(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) / np.pi
    return (np.round(turns * ANGLES) % ANGLES).astype(np.uint8)


class Plane:
    """The modes of a real FFT over some cells of a tile."""

    def __init__(
        self, tile: Tile, fwhm: float, shape: tuple[int, ...], centres: tuple[float, ...]
    ) -> None:
        self.bands = _bands(centres)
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

    def multipoles(self, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's ell along two axes, which are rows of (east, north)."""
        first, second = (x * self._kx + y * self._ky for x, y in axes @ self._to_sky)
        return first, second

    @cached_property
    def polar(self) -> np.ndarray:
        """Each mode's place in the flattened polar table."""
        return (RING_OF_BIN * ANGLES).take(self.bins) + _angles(self.shape)

    def of_table(self, table: np.ndarray) -> np.ndarray:
        return table.astype(np.float32).take(self.polar)

    def spreading(self) -> np.ndarray:
        """What making the cells did to each bin."""
        return np.exp(
            np.maximum(-0.5 * (WAVENUMBERS / self._sigma * self._tile.smoothing) ** 2, -30)
        )

    def source(self, optics: Optics, *, whole: bool = False) -> np.ndarray:
        """The transform of a source of flux 1 in the cells; if not ``whole``, only in the bins."""
        tile = self._tile
        # Quicker, for a round beam that has died away by the last bin.
        if not whole and optics.fwhm >= 0.99 * self._width and is_round(optics.beam):
            ell = WAVENUMBERS * FWHM_PER_SIGMA / self._width
            transfer = self.per_mode(
                beam_transfer(optics.beam, ell) * (WAVENUMBERS[-1] > WAVENUMBERS)
            )
        else:
            modes = beam_modes(optics.beam, *self.multipoles(np.eye(2)))
            transfer = modes.real.astype(np.float32)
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
            (len(self.bands.centres), self.shape[0] // steps[0], self.shape[1] // steps[1]),
            np.complex64,
        )
        fold_bands(modes, self.bins, self.bands.lower, self.bands.upper, folded)
        images = fft.ifft2(folded[:-1], overwrite_x=True).real
        return images[:, usable[:: steps[0], :: steps[1]]] * (2 / (steps[0] * steps[1]))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each band's variance for unit power in each bin."""
        step = max(self.bins.size // 20_000, 1) | 1
        counts = np.bincount(self.bins.ravel()[::step], minlength=_BINS) * step
        return self.bands.windows**2 * counts * (2 / (self.shape[0] * self.shape[1]))

    def power(self, modes: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """The background's power in each bin, from each band's median absolute value."""
        samples = abs(self.band_samples(modes, usable))
        middle = samples.shape[1] // 2
        variances = (
            np.partition(samples, middle, axis=1)[:, middle].astype(float) / ndtri(0.75)
        ) ** 2
        totals = self._shares.sum(axis=1)
        # Bands with a handful of modes on the data say little; their neighbours speak for them.
        counts = totals * np.count_nonzero(usable)
        known = counts > 4
        known[np.argmax(totals)] = True
        shares = self._shares[known]
        variances = np.maximum(variances[known], 1e-24)
        centres = self.bands.centres[:-1][known]
        logs = np.log(variances / totals[known])
        # Left free, the corrections would zigzag from band to band.
        least = ndimage.minimum_filter(logs, 3, mode="constant", cval=-np.inf)
        for _ in range(3):  # on a steep spectrum, a band's mean is not its value at the centre
            logs += np.log(
                variances
                / np.einsum("jb,b->j", shares, np.exp(np.interp(WAVENUMBERS, centres, logs)))
            ).clip(-1, 1)
            logs = np.maximum(logs, least - 0.2)
        # The few lowest modes may be weak by chance, and a filter must not lean on that.
        for band in np.flatnonzero((counts[known] < tuning.FEW_MODES) & (centres < 0.5))[::-1]:
            logs[band] = logs[band : band + 2].max()
        return np.exp(np.interp(WAVENUMBERS, centres, logs))
