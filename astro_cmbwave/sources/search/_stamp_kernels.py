"""Compiled loops that read and write a band-limited image between its cells."""

import math

import numpy as np

from ..._core import inline, kernel

_HALF = 6
_WIDTH = np.uint64(2 * _HALF)
_PHASES = 512
_OFFSETS = np.arange(1 - _HALF, _HALF + 1) - np.arange(_PHASES + 2)[:, None] / _PHASES
_SINC = np.sinc(_OFFSETS) * np.i0(6.5 * np.sqrt(np.maximum(1 - (_OFFSETS / _HALF) ** 2, 0)))
_SINC /= _SINC.sum(axis=1, keepdims=True)
# Cells that interpolation needs on each side of a point, with room to move.
RIM = _HALF + 2


@inline
def _window(position: float) -> tuple[np.uint64, float]:
    """The first cell that interpolation reads, and the phase for `_tap`."""
    whole = math.floor(position)
    return np.uint64(whole + 1 - _HALF), (position - whole) * _PHASES


@inline
def _tap(phase: float, k: np.uint64) -> float:
    """The windowed sinc's weight for the ``k``-th cell."""
    row = int(phase)
    low, high = _SINC[np.uint64(row), k], _SINC[np.uint64(row + 1), k]
    return low + (phase - row) * (high - low)


@inline
def is_inside(image: np.ndarray, x: float, y: float) -> bool:
    return RIM - 1 <= x <= image.shape[1] - RIM and RIM - 1 <= y <= image.shape[0] - RIM


@inline
def value_at(image: np.ndarray, x: float, y: float) -> float:
    """The band-limited image between its cells; 0 too near the edge."""
    if not is_inside(image, x, y):
        return 0.0
    (x0, x_phase), (y0, y_phase), total = _window(x), _window(y), 0.0
    for j in range(_WIDTH):
        line = 0.0
        for i in range(_WIDTH):
            line += _tap(x_phase, i) * image[y0 + j, x0 + i]
        total += _tap(y_phase, j) * line
    return total


@kernel
def _values_at(image: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    for k in range(out.size):
        out[k] = value_at(image, x[k], y[k])


def sampled(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """`value_at` for many points."""
    out = np.empty(len(x))
    _values_at(image, np.ascontiguousarray(x), np.ascontiguousarray(y), out)
    return out


@kernel
def add_source(image: np.ndarray, stamp: np.ndarray, x: float, y: float, flux: float) -> None:
    """Add ``flux`` times a stamp, which is centred and has a spare `RIM`, at (x, y)."""
    centre = len(stamp) // 2
    radius = centre - RIM
    x0, y0 = max(round(x) - radius, 0), max(round(y) - radius, 0)
    columns = min(round(x) + radius + 1, image.shape[1]) - x0
    rows = min(round(y) + radius + 1, image.shape[0]) - y0
    if rows <= 0 or columns <= 0:
        return
    (i0, x_phase), (j0, y_phase) = _window(centre + x0 - x), _window(centre + y0 - y)
    shifted = np.empty((rows + 2 * _HALF - 1, columns), np.float32)
    for j in range(np.uint64(len(shifted))):
        for i in range(np.uint64(columns)):
            total = np.float32(0)
            for k in range(_WIDTH):
                total += np.float32(_tap(x_phase, k)) * stamp[j0 + j, i0 + i + k]
            shifted[j, i] = total
    for j in range(np.uint64(rows)):
        for i in range(np.uint64(columns)):
            total = np.float32(0)
            for k in range(_WIDTH):
                total += np.float32(flux * _tap(y_phase, k)) * shifted[j + k, i]
            image[y0 + j, np.uint64(x0) + i] += total
