"""The background's power by direction, and the modes that a map-maker has emptied.

Scan stripes and their filters are lines through the origin of the Fourier plane, so in a table by
ring and angle they are columns, whatever the scans' angle. Each of several windows on that table
corrects the isotropic estimate only where the data differ from it beyond chance.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from . import _tuning as tuning
from ._kernels import binned, rescale, tent_sum
from ._plane import ANGLES, RINGS, WAVENUMBERS, Plane

# The wavenumber at the middle of each ring.
_RADII = WAVENUMBERS[-1] * ((np.arange(RINGS) + 0.5) / RINGS) ** 2
# Up to this wavenumber, a filtered map's modes with less than this share of the power further out
# have been filtered too.
_STRIP_REACH, _HOLLOW = 0.6, 0.6


class Directions(NamedTuple):
    """Polar tables: the power over the isotropic estimate, and the share of it not filtered out."""

    ratio: np.ndarray
    kept: np.ndarray

    def unfiltered(self) -> np.ndarray:
        """The ratio before those filters.

        No direction may be much quieter than most: the signal may be weak there too, as where
        oblong pixels have smoothed the map.
        """
        ratio = self.ratio / self.kept
        return np.maximum(ratio, tuning.QUIETEST * np.median(ratio, axis=1, keepdims=True))


def _table(plane: Plane, values: np.ndarray | None) -> np.ndarray:
    """Sums over the modes in each cell, or their count."""
    weights = None if values is None else values.ravel()
    sums = np.bincount(plane.polar.ravel(), weights, RINGS * ANGLES).reshape(RINGS, ANGLES)
    sums[-1] = 0  # all that lies beyond the last bin
    return sums.astype(np.float32)


def _tent(table: np.ndarray, reach: tuple[int, int]) -> np.ndarray:
    """The angles go round."""
    rim = 2 * reach[1]
    wide = np.concatenate([table[:, ANGLES - rim :], table, table[:, :rim]], axis=1, dtype=float)
    return np.maximum(tent_sum(wide, *reach)[:, rim : rim + ANGLES], 0)


def looks_directional(plane: Plane, filtered: np.ndarray, usable: np.ndarray) -> bool:
    """A quick test, on a filtered piece of the tile, of whether directions are worth measuring."""
    if not (some := filtered[::3, ::3][usable[::3, ::3]]).size:  # a mask left only a sliver
        return False
    limit = 4 * float(np.median(abs(some)))
    power = (
        abs(fft.rfft2(filtered.clip(-limit, limit) * usable * np.float32(1 / (limit + 1e-30)))) ** 2
    )
    sums, counts = _table(plane, power), _table(plane, None)
    level = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    found, expected, variance = (
        one.reshape(RINGS // 12, 12, 32, -1).sum(axis=(1, 3), dtype=float)
        for one in (sums, counts * level, counts * level**2 / usable.mean())
    )
    known = expected > 1e-30
    found, expected, variance = found[known], expected[known], variance[known]
    # The share of S/N² that an isotropic filter loses, and what chance alone makes of that.
    loss = np.sum(((found - expected) ** 2 - variance) / expected)
    chance = np.sqrt(2 * np.sum((variance / expected) ** 2))
    return bool(loss > tuning.LEAST_DIRECTIONAL_LOSS * expected.sum() + 4 * chance)


def looks_emptied(power: np.ndarray, beam: np.ndarray) -> bool:
    """Whether the isotropic power, in each bin, may hide a high-pass or a low-pass filter."""
    near = (WAVENUMBERS > 0.4) & (beam > 0.05)
    sky = (power / beam**2)[near]
    slopes = np.diff(np.log(sky)) / np.diff(np.log(WAVENUMBERS[near]))
    inner = power[WAVENUMBERS < 1.2]
    return bool(
        slopes.min(initial=0) < 0.8 * tuning.CLIFF
        or power[WAVENUMBERS < tuning.LEAST_HIGH_PASS].max() < tuning.EMPTY * inner.max()
    )


def _evened(white: np.ndarray, usable: np.ndarray, size: int) -> np.ndarray:
    """A whitened image with its bright places brought down to the level of the rest."""
    power, weight = binned(white, usable, size)
    power, gain = power * weight, np.ones(power.shape)
    for reach in 1, 3:
        local = tent_sum(power * gain, reach)
        typical = float(np.median(local[weight > 0][:: np.count_nonzero(weight) // 4000 | 1]))
        gain /= np.maximum(local / (tuning.BRIGHT_PLACE * typical + 1e-30), 1)
    gain = np.sqrt(gain).astype(np.float32).repeat(size, 1).repeat(size, 0)
    return white * usable * gain[: len(white), : white.shape[1]]


class DirectionMeter:
    """Measures polar tables of the power of some ``modes`` over the isotropic ``power``."""

    def __init__(
        self, plane: Plane, modes: np.ndarray, power: np.ndarray, usable: np.ndarray, fwhm: float
    ) -> None:
        self._power, self._cover = power, np.count_nonzero(usable) / usable.size + 1e-9
        self._plane, self._usable, self._fwhm = plane, usable, fwhm
        self._counts = counts = _table(plane, None)
        self._supports = {reach: _tent(counts, reach) + 1e-3 for reach in tuning.DIRECTION_WINDOWS}
        self._whitening = plane.per_mode(power**-0.5 * (WAVENUMBERS[-1] > WAVENUMBERS))
        self._modes, self._whitened = modes * self._whitening, np.zeros((RINGS, ANGLES))

    def _refine(self, ratio: np.ndarray, sums: np.ndarray) -> None:
        for reach, support in self._supports.items():
            independent = self._cover * 1.5 ** int(np.count_nonzero(reach))
            cut, least = tuning.DIRECTION_CUT**2 / independent, 8 / independent
            rescale(ratio, _tent(sums / ratio, reach), support, cut, least, (0.05, 20.0))
            ratio.clip(1e-6, 1e6, out=ratio)

    def _quiet(self, start: Directions | None) -> np.ndarray:
        """The table without the tile's bright places, refined from a ``start`` if there is one."""
        plane = self._plane
        ratio = np.ones((RINGS, ANGLES)) if start is None else start.ratio.astype(float)
        typical = plane.bins < len(WAVENUMBERS) // 2
        if start is not None and np.any(whole := typical & (plane.of_table(start.kept) >= 1)):
            typical = whole
        some = np.flatnonzero(typical)[:: np.count_nonzero(typical) // 20_000 | 1]
        # Whitening anew each time stops strong modes from leaking into weak ones at the gaps.
        for _ in range(3 if start is None else 1):
            if np.any(ratio > tuning.WHITE_ENOUGH * self._whitened):
                # Whitening a notch would smear the tile's rim along it.
                self._whitened = np.maximum(ratio, 0.5 * np.median(ratio, axis=1, keepdims=True))
                white = fft.irfft2(self._modes * plane.of_table(self._whitened**-0.5), plane.shape)
                periodogram = abs(fft.rfft2(_evened(white, self._usable, round(self._fwhm)))) ** 2
                self._level = float(np.median(periodogram.take(some)) / np.log(2)) + 1e-30
                # Sources on a grid pile their power into a few modes, which the ceiling discounts.
                sums = _table(plane, np.minimum(periodogram / self._level, tuning.MODE_CEILING))
            self._refine(ratio, sums * self._whitened)
        return ratio

    def _whole(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each ring's mean power with nothing dimmed, and the table of the power over that."""
        plane = self._plane
        white = fft.irfft2(
            modes * self._whitening * plane.of_table(self._whitened**-0.5), plane.shape
        )
        sums = (
            _table(
                plane,
                np.minimum(
                    abs(fft.rfft2(white * self._usable)).astype(float) ** 2 / self._level, 1e20
                ),
            )
            * self._whitened
        )
        # By the median of sectors, which neither a ridge nor a notch moves.
        found, counts = (one.reshape(RINGS, 8, -1).sum(axis=2) for one in (sums, self._counts))
        sectors = np.ma.median(np.ma.masked_where(counts == 0, found / counts.clip(1)), axis=1)
        level = np.where(counts.sum(axis=1) < 16, 1, sectors.filled(1)).clip(1e-6)
        shape = np.ones(sums.shape)
        for _ in range(3):
            self._refine(shape, sums / level[:, None].astype(np.float32))
        return level, shape

    def first(
        self,
        whole: np.ndarray,
        beam: np.ndarray,
        is_round: bool,
        shuns_flanks: bool,
        *,
        is_polarised: bool,
    ) -> Directions:
        """``whole`` are the modes with the sources in; ``beam`` is in each bin, as the power is.

        Filters show only there: a filtered source has long tails, which fill a notch once its
        core is dimmed or taken out. In Q or U only a cliff is a filter's, as E alone empties some
        directions and the largest scales.
        """
        quiet, (level, shape) = self._quiet(None), self._whole(whole)
        power, beam = (np.interp(_RADII, WAVENUMBERS, one) for one in (self._power, beam))
        middle = np.median(quiet, axis=1, keepdims=True)
        radial = _radial_share(power * middle[:, 0], power * ndimage.median_filter(level, 3), beam)
        if is_polarised:
            radial[: np.argmax(radial >= 1)] = 1
        telling = (beam < 0.85) & (beam > 0.1) & (radial > 0.5) & (self._counts.sum(axis=1) > 0)
        # Two bright sources make fringes, but those sink no lower than the background.
        sunk = shape * level[:, None] < 0.6 * np.maximum(quiet, middle)
        shape /= np.median(shape, axis=1, keepdims=True)
        valleys = _valleys(
            _notches(shape, is_round) & sunk & (not is_polarised), shape < 0.9, telling
        )
        if shuns_flanks:
            quiet = quiet * _flank_factor(radial, power * middle[:, 0])[:, None]
            middle = np.median(quiet, axis=1, keepdims=True)
        kept = np.minimum(np.where(valleys, shape, 1) * radial[:, None], 1)
        ratio = np.where(valleys, shape * middle, quiet)
        if valleys.any():
            # Near the origin a strip fills whole rings, in which it is no valley.
            outer = (power * middle[:, 0] / radial)[(_RADII > _STRIP_REACH) & (_RADII < 1.2)].min()
            share = ratio * power[:, None] / outer
            is_hollow = (_RADII[:, None] < _STRIP_REACH) & (share < _HOLLOW)
            kept = np.where(is_hollow, np.minimum(kept, share), kept)
        return Directions(ratio, kept.clip(1e-3).astype(np.float32))

    def again(self, last: Directions) -> Directions:
        """What is kept stays, as a source taken out through that guess would feed it."""
        return Directions(np.where(last.kept < 1, last.ratio, self._quiet(last)), last.kept)


def _valleys(seeds: np.ndarray, slopes: np.ndarray, telling: np.ndarray) -> np.ndarray:
    """The seeds that form lines through most of the ``telling`` rings, and the slopes near them."""
    turn = np.tile(np.arange(ANGLES), 3)
    seeds, slopes = seeds[:, turn], slopes[:, turn]
    lines = ndimage.maximum_filter1d(seeds[telling], 5).sum(axis=0) > 0.7 * np.count_nonzero(
        telling
    )
    if not lines.any():
        return np.zeros((RINGS, ANGLES), bool)
    seeds = ndimage.binary_propagation(seeds & lines, np.ones((3, 3)), seeds)
    return ndimage.binary_dilation(seeds, np.ones((3, 3)), ANGLES // 16, slopes)[:, ANGLES:-ANGLES]


def _radial_share(quiet: np.ndarray, level: np.ndarray, beam: np.ndarray) -> np.ndarray:
    """What isotropic filters have left of each ring: no sky has a hollow centre, or a cliff.

    ``quiet`` is the rings' power without the tile's bright places, and ``level`` that with them.
    """
    share, inner = np.ones(RINGS), _RADII < 1.2
    top = int(np.argmax(quiet * inner))
    if quiet[_RADII < tuning.LEAST_HIGH_PASS].max() < tuning.EMPTY * quiet[top]:
        share[:top] = quiet[:top] / quiet[top]
    slopes, quiet_slopes = (
        (sky[2:] - sky[:-2]) / np.log(_RADII[2:] / _RADII[:-2])
        for sky in np.log([level, quiet] / beam**2)
    )
    # A bright, wide source has a cliff of its own, which the quiet places lack.
    is_steep = (slopes < tuning.CLIFF) & (
        ndimage.minimum_filter(quiet_slopes, 5) < tuning.CLIFF / 2
    )
    cliffs = np.flatnonzero(is_steep & (_RADII[1:-1] > 0.4) & (beam[1:-1] > 0.05))
    if cliffs.size:
        start = cliffs[0]
        while slopes[start - 1] < tuning.CLIFF / 4 and _RADII[start] > 0.7 * _RADII[cliffs[0]]:
            start -= 1
        share[start:] = np.minimum.accumulate(level[start:] / level[start])
    return share


def _flank_factor(share: np.ndarray, power: np.ndarray) -> np.ndarray:
    """What raises the power on a filter's flanks to that of the nearest rings that passed whole."""
    passed = share >= 1
    held = np.interp(_RADII, _RADII[passed], power[passed]) if passed.any() else power
    return np.maximum(held / power, 1).astype(np.float32)


def _notches(shape: np.ndarray, is_round: bool) -> np.ndarray:
    """Noises add, so they make ridges; a narrow or a deep valley is a filter's."""
    closed = ndimage.grey_closing(shape, (1, ANGLES // (4 if is_round else 9)), mode="wrap")
    narrow = shape < tuning.NOTCH * np.minimum(closed, 1)
    # Noise that an elliptical beam has smoothed has wide valleys of its own.
    return narrow | (shape < tuning.EMPTY) if is_round else narrow
