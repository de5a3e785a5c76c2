"""A map's own spectrum, as a smooth signal over a floor of white noise."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry import FaceStack, Grid, rim_of
from ._waves import Waves

# A bin's width over its ell, the most of all ell that one spans, and the fewest modes in it.
_RELATIVE_WIDTH, _WIDEST_BIN, _LEAST_MODES = 0.08, 1 / 60, 40
# Errors of a bin. A weaker signal cannot be told from the floor's own scatter.
_FAINT = 2.5
# The steps, in pixels, of the smoothings that taper a cut.
_TAPER_STEPS = (1, 2, 4, 4, 4)


class Observed:
    """``values`` has a row for each plane, and is anything in the ``gaps``.

    ``variances`` are the noise's, with a value in the gaps too; None if they are even and unknown.
    """

    def __init__(
        self, grid: Grid, values: np.ndarray, gaps: np.ndarray, variances: np.ndarray | None
    ) -> None:
        self.grid, self.values, self.gaps, self.variances = grid, values, gaps, variances

    @cached_property
    def cover(self) -> float:
        return 1 - np.count_nonzero(self.gaps) / self.gaps.size

    @cached_property
    def rim(self) -> np.ndarray:
        return np.flatnonzero(rim_of(self.grid, self.gaps))

    def taper(self, *, of_gaps: bool) -> np.ndarray:
        """Weights that fall to 0 at an image's sides and, if asked, within wide gaps."""
        faces, shape = FaceStack(self.grid), self.gaps.shape
        weights = np.ones(shape, np.float32)
        if of_gaps:
            stack = faces.stack(~self.gaps).astype(np.float32)
            for step in _TAPER_STEPS:
                stack = faces.smooth(stack, step) if 4 * step <= min(stack.shape[1:]) else stack
            weights = faces.unstack(stack) ** 2
        for axis, length in enumerate(shape if len(shape) == 2 else ()):
            inside = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
            ramp = np.sin(np.pi / 2 * np.minimum(inside / max(min(length / 4, 12), length / 16), 1))
            weights *= np.expand_dims(ramp**2, 1 - axis)
        return weights


def measured_power(
    waves: Waves, values: np.ndarray, taper: np.ndarray, cover: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of gapless values under a taper, smoothed, with its relative error. Only the share ``cover``
    of them is data."""
    found = waves.adjoint(waves.own(values * taper))
    squares = (found.real**2 + found.imag**2) * (1 + waves.twice)
    share = float(np.sum(taper**2, dtype=float)) * waves.area / waves.total_area
    sums = np.array([np.bincount(waves.index.ravel(), one.ravel()) for one in squares])
    ell, counts = waves.ell, waves.counts * (waves.ell >= waves.least_ell)
    starts, held = [0], np.append(0, np.cumsum(counts)) * min(share, cover)
    while True:
        start = starts[-1]
        wide = np.searchsorted(
            ell, ell[start] + min(_RELATIVE_WIDTH * ell[start], _WIDEST_BIN * ell[-1])
        )
        end = max(wide, np.searchsorted(held, held[start] + _LEAST_MODES), start + 1)
        if end >= len(ell) or held[-1] - held[end] < _LEAST_MODES:
            break
        starts.append(int(end))
    modes = np.add.reduceat(counts, starts)
    means = np.add.reduceat(sums * (counts > 0), starts, axis=1) / modes * waves.area**2 / share
    # In the logarithm of ell, as the widest bins are the first and spectra there are steep.
    logs = np.log(ell + ell[1] + waves.fundamental)
    middles = np.add.reduceat(counts * logs, starts) / modes
    means = np.log(np.maximum(means, 1e-14 * means.max() + 1e-300))
    power = np.exp([np.interp(logs, middles, one) for one in means]) * (ell >= waves.least_ell)
    return power, np.interp(logs, middles, np.sqrt(2 / (modes * min(share, cover))))


class Model(NamedTuple):
    """The signal's spectrum, and the noise's variance in a typical pixel."""

    power: np.ndarray
    noise: float

    @classmethod
    def of(cls, waves: Waves, total: np.ndarray, errors: np.ndarray) -> "Model":
        """Whatever is white counts as noise."""
        fine = slice(len(waves.ell) // 4, None)
        levels, margins = total.mean(axis=0)[fine], 1 + _FAINT * errors[fine]
        floor = float(np.min(levels * margins))
        for _ in range(3):  # the least of the bins is low by chance
            floor = np.average(
                levels, weights=(levels <= floor * margins) * (waves.counts[fine] + 1e-9)
            )
        signal = np.maximum(total - floor, 1e-300)
        signal *= 1 - np.minimum(_FAINT * errors * floor / signal, 1) ** 2
        return cls(signal, floor / waves.area)

    def variance(self, waves: Waves) -> float:
        """The signal's, in each plane."""
        return float(np.sum(self.power @ waves.counts)) / waves.total_area / waves.planes
