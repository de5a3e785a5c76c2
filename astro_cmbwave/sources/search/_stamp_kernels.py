"""Compiled loops that read and write a band-limited image between its cells."""

import math

import numpy as np

from ..._core import inline, kernel

_HALF = 6
_PHASES = 512
_OFFSETS = np.arange(1 - _HALF, _HALF + 1) - np.arange(_PHASES + 2)[:, None] / _PHASES
_SINC = np.sinc(_OFFSETS) * np.i0(6.5 * np.sqrt(np.maximum(1 - (_OFFSETS / _HALF) ** 2, 0)))
_SINC /= _SINC.sum(axis=1, keepdims=True)
# Cells that interpolation needs on each side of a point, with room to move.
RIM = _HALF + 2


@inline
def _taps(position: float, out: np.ndarray) -> int:
    """Fill in windowed-sinc weights; returns the first cell that they apply to."""
    whole = math.floor(position)
    phase = (position - whole) * _PHASES
    row = int(phase)
    for k in range(2 * _HALF):
        out[k] = _SINC[row, k] + (phase - row) * (_SINC[row + 1, k] - _SINC[row, k])
    return int(whole) + 1 - _HALF


@inline
def is_inside(image: np.ndarray, x: float, y: float) -> bool:
    return RIM - 1 <= x <= image.shape[1] - RIM and RIM - 1 <= y <= image.shape[0] - RIM


@kernel
def value_at(image: np.ndarray, x: float, y: float) -> float:
    """The band-limited image between its cells; 0 too near the edge."""
    if not is_inside(image, x, y):
        return 0.0
    taps = np.empty((2, 2 * _HALF))
    x0, y0 = _taps(x, taps[0]), _taps(y, taps[1])
    total = 0.0
    for j in range(2 * _HALF):
        row, line = image[y0 + j, x0 : x0 + 2 * _HALF], 0.0
        for i in range(2 * _HALF):
            line += taps[0, i] * row[i]
        total += taps[1, j] * line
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
    taps = np.empty((2, 2 * _HALF), np.float32)
    i0, j0 = _taps(centre + x0 - x, taps[0]), _taps(centre + y0 - y, taps[1])
    shifted = np.zeros((rows + 2 * _HALF - 1, columns), np.float32)
    for j in range(len(shifted)):
        out = shifted[j]
        for k in range(2 * _HALF):
            weight, row = taps[0, k], stamp[j0 + j, i0 + k : i0 + k + columns]
            for i in range(columns):
                out[i] += weight * row[i]
    for j in range(rows):
        out = image[y0 + j, x0 : x0 + columns]
        for k in range(2 * _HALF):
            weight, row = np.float32(flux * taps[1, k]), shifted[j + k]
            for i in range(columns):
                out[i] += weight * row[i]
