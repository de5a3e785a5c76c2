"""Needlet windows on one grid: from values to levels, and back."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from ..geometry import Gain, Modes

# A Mexican hat is cut off where ell times its scale reaches this, and 2e-6 of its power is left.
_HAT_END = 4.0


def _standard(ratio: np.ndarray, width: float) -> np.ndarray:
    """1 up to ``1 / width``, 0 from 1 on, and infinitely smooth between."""
    t = np.clip((ratio - 1 / width) / (1 - 1 / width), 1e-9, 1 - 1e-9)
    return expit(1 / t - 1 / (1 - t))


def _mexican(ratio: np.ndarray, width: float) -> np.ndarray:
    """The hat's power x⁴ exp(-x²), with x = ell R, summed over all ln R from one scale upwards."""
    squares = np.minimum(_HAT_END * ratio, _HAT_END) ** 2
    tail = (1 + _HAT_END**2) * np.exp(-(_HAT_END**2))
    return np.maximum((1 + squares) * np.exp(-squares) - tail, 0) / (1 - tail)


# The share of the power that a level and all coarser ones pass, by ell over the level's end.
LOW_PASSES = {"standard": _standard, "mexican": _mexican}
# σ of the Gaussian that is most like a level's squared kernel, times the level's end.
_KERNEL_WIDTHS = {"standard": np.sqrt(8), "mexican": 4.0}


class NeedletBank:
    """Levels are counted from 0, the approximation. The last holds all above `Modes.lmax` too.

    Each level has its own `Modes`, which are on a coarser grid if the bank is ``coarse``.
    """

    def __init__(
        self,
        modes: Modes,
        levels: int,
        width: float,
        window: str,
        *,
        coarse: bool,
        exact: bool = False,
    ) -> None:
        """If ``exact``, spherical harmonics are fitted to 1e-10, which takes many transforms."""
        self.modes, self._width, self._low_pass = modes, width, LOW_PASSES[window]
        self.ends = modes.lmax / width ** np.arange(levels)[::-1]
        self.kernel_width = _KERNEL_WIDTHS[window]
        self._is_exact = exact and hasattr(modes, "analysis")
        self.levels = [
            modes if self._is_exact else modes.up_to(end, coarse=coarse) for end in self.ends
        ]
        self.levels.append(modes)

    def window(self, level: int, ell: np.ndarray) -> np.ndarray:
        """b(ell). The squares of all levels add up to 1."""

        def passed(k: int) -> np.ndarray:
            if 0 <= k < len(self.ends):
                return self._low_pass(ell / self.ends[k], self._width)
            return np.full(np.shape(ell), float(k >= 0))

        return np.sqrt(np.maximum(passed(level) - passed(level - 1), 0))

    def _estimate(self, modes: Any, values: np.ndarray) -> np.ndarray:
        return modes.analysis(values) if self._is_exact else modes.estimate(values)

    def split(self, values: np.ndarray, gain: Gain = np.ones_like) -> Iterator[np.ndarray]:
        """Each level of the values, times any further ``gain(ell)``."""
        whole = self._estimate(self.modes, values)

        def gains(level: int, ell: np.ndarray) -> np.ndarray:
            return self.window(level, ell) * gain(ell)

        for k, modes in enumerate(self.levels[:-1]):
            yield modes.synthesis(modes.taken(whole, self.modes) * modes.gains(partial(gains, k)))
        yield self.modes.filtered(values, partial(gains, len(self.ends)), whole)

    def join(self, levels: Sequence[np.ndarray]) -> np.ndarray:
        finest = levels[-1]
        whole = self._estimate(self.modes, finest)
        whole *= self.modes.gains(lambda ell: self.window(len(self.ends), ell) - 1)
        for k, (modes, values) in enumerate(zip(self.levels[:-1], levels, strict=False)):
            own = self._estimate(modes, values) * modes.gains(partial(self.window, k))
            whole += self.modes.taken(own, modes)
        return finest + self.modes.synthesis(whole)

    def moments(self, level: int) -> tuple[float, float]:
        """The sums of b² and of b⁴ over all the grid's modes."""
        ell, count = self.modes.counts()
        squares = self.window(level, ell) ** 2
        beyond = (self.modes.grid.size - count.sum()) * (level == len(self.ends))
        return float(count @ squares + beyond), float(count @ squares**2 + beyond)

    def ell_range(self, level: int) -> tuple[float, float, float]:
        """Where b² rises past a hundredth of its peak, peaks, and falls past that again.

        The last level has no end.
        """
        is_last = level == len(self.ends)
        ell = np.linspace(0, self.modes.lmax if is_last else self.ends[level], 2001)
        squares = self.window(level, ell) ** 2
        low, high = ell[squares > 0.01 * squares.max()][[0, -1]].tolist()
        tops = ell[squares > 0.99 * squares.max()]
        return (
            low,
            float(tops[0] if is_last else tops.mean() * (level > 0)),
            np.inf if is_last else high,
        )

    def local_means(self, values: np.ndarray, widths: Sequence[float]) -> Iterator[np.ndarray]:
        """For the first levels, on their grids: the values under Gaussians with these σ."""
        whole = self._estimate(self.modes, values)
        for modes, width in zip(self.levels, widths, strict=False):
            gains = modes.gains(lambda ell, width=width: np.exp(-0.5 * (ell * width) ** 2))  # type: ignore[misc]
            yield modes.synthesis(modes.taken(whole, self.modes) * gains)
