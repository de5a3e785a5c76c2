"""A map's own spectrum, as a smooth signal over a floor of white noise."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...geometry import FaceStack, Grid, rim_of
from ._waves import Waves

# A bin's width over its ell, the most of all ell that one spans, and the fewest modes in it.
_RELATIVE_WIDTH, _WIDEST_BIN, _LEAST_MODES = 0.08, 1 / 60, 40
# Share of the floor. A weaker signal cannot be told from the floor's own scatter.
_FAINT = 0.03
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


def measured_power(waves: Waves, values: np.ndarray, taper: np.ndarray, cover: float) -> np.ndarray:
    """Of gapless values under a taper, smoothed. Only the share ``cover`` of them is data."""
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
    return np.exp([np.interp(logs, middles, one) for one in means]) * (ell >= waves.least_ell)


class Model(NamedTuple):
    """The signal's spectrum, and the noise's variance in a typical pixel."""

    power: np.ndarray
    noise: float

    @classmethod
    def of(cls, waves: Waves, total: np.ndarray) -> "Model":
        """Whatever is white counts as noise."""
        floor = float(total.mean(axis=0)[len(waves.ell) // 4 :].min(initial=total.max()))
        signal = np.maximum(total - floor, 0)
        last = np.flatnonzero(signal.max(axis=0) > _FAINT * floor).max(initial=0)
        return cls(signal * (np.arange(len(waves.ell)) <= last), floor / waves.area)

    def variance(self, waves: Waves) -> float:
        """The signal's, in each plane."""
        return float(np.sum(self.power @ waves.counts)) / waves.total_area / waves.planes
