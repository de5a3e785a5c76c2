"""Q and U as E and B, and back. Arrays hold the two in rows; U is in the COSMO convention."""

import numbers
from typing import Any

import numpy as np
from scipy import fft

from ...geometry import (
    FlatGrid,
    Grid,
    Modes,
    band_limit,
    mode_turns,
    multipoles,
    north_turns,
    over_pixels,
    padded_shape,
    pixel_steps,
)


class SphereSpin:
    def __init__(self, grid: Grid, lmax: int | None = None) -> None:
        from ...geometry import Harmonics

        most = int(1.5 * band_limit(grid))
        lmax = max(band_limit(grid), 2) if lmax is None else lmax
        if not (isinstance(lmax, numbers.Integral) and 2 <= lmax <= max(most, 2)):
            raise ValueError(
                f"lmax must be a whole number from 2 to {most} on these pixels, not {lmax}."
            )
        self._scalar: Modes = Harmonics(grid, lmax)
        self._spin: Modes = Harmonics(grid, lmax, spin=2)

    def to_eb(self, qu: np.ndarray, *, whole: bool = False) -> np.ndarray:
        """If ``whole``, two more rows hold what lies beyond the band limit in Q and in U."""
        alm = self._spin.estimate(qu)
        rest = qu - self._spin.synthesis(alm) if whole else ()
        return np.array([*map(self._scalar.synthesis, alm), *rest])

    def from_eb(self, rows: np.ndarray) -> np.ndarray:
        qu = self._spin.synthesis(np.array([self._scalar.estimate(row) for row in rows[:2]]))
        return qu + rows[2:] if len(rows) > 2 else qu


class FlatSpin:
    """The image is taken as periodic, unless it is ``padded`` with zeros."""

    def __init__(self, grid: FlatGrid, *, padded: bool = False) -> None:
        self._shape, steps = padded_shape(grid) if padded else grid.shape, pixel_steps(grid)
        self._modes = mode_turns(*multipoles(steps, self._shape), self._shape[1])
        self._turns: Any = 1.0
        if grid.on_sky:
            heights = over_pixels(lambda index: grid.centres(index)[:, 2], grid)
            self._turns = north_turns(heights.reshape(grid.shape), steps)

    def turned(self, qu: np.ndarray, *, back: bool = False) -> np.ndarray:
        """From each pixel's own north to that of the image's middle."""
        both = (qu[0] + 1j * qu[1]) * (self._turns if back else np.conj(self._turns))
        return np.array([both.real, both.imag])

    def _mixed(self, rows: np.ndarray, sign: int) -> np.ndarray:
        (first, second), (c, s) = fft.rfft2(rows, self._shape), self._modes
        return fft.irfft2(
            [c * first - sign * s * second, sign * s * first + c * second], self._shape
        )[:, : rows.shape[1], : rows.shape[2]]

    def to_eb(self, qu: np.ndarray, *, whole: bool = False) -> np.ndarray:
        return self._mixed(self.turned(qu), 1)

    def from_eb(self, rows: np.ndarray) -> np.ndarray:
        return self.turned(self._mixed(rows, -1), back=True)


def spin_of(grid: Grid, lmax: int | None = None, *, padded: bool = False) -> SphereSpin | FlatSpin:
    if not isinstance(grid, FlatGrid):
        return SphereSpin(grid, lmax)
    if lmax is not None:
        raise ValueError("lmax is for the sphere; on an image, leave it out.")
    return FlatSpin(grid, padded=padded)
