"""The compiled loops of `AdaptiveShrink`. Arrays are stacks of faces, in double precision."""

import numpy as np

from ..._core import inline, kernel


@kernel
def smooth_along_x(faces: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray) -> None:
    """Convolve with (1, 2, 1) / 4, the taps as far apart as the rims are wide."""
    step, length = low.shape[2], faces.shape[2]
    line = np.empty(length + 2 * step)
    before, after, middle = line[:length], line[2 * step :], line[step : step + length]
    for face in range(faces.shape[0]):
        for y in range(faces.shape[1]):
            row, result = faces[face, y], out[face, y]
            for x in range(length):
                middle[x] = row[x]
            for x in range(step):
                line[x], line[step + length + x] = low[face, y, x], high[face, y, x]
            for x in range(length):
                result[x] = 0.25 * (before[x] + after[x] + 2 * middle[x])


@kernel
def smooth_along_y(faces: np.ndarray, low: np.ndarray, high: np.ndarray, out: np.ndarray) -> None:
    step, length = low.shape[1], faces.shape[1]
    for face in range(faces.shape[0]):
        for y in range(length):
            before = faces[face, y - step] if y >= step else low[face, y]
            after = faces[face, y + step] if y + step < length else high[face, y + step - length]
            middle, result = faces[face, y], out[face, y]
            for x in range(len(result)):
                result[x] = 0.25 * (before[x] + after[x] + 2 * middle[x])


@inline
def _fade(power: float, knee: float) -> float:
    return knee * knee / (knee * knee + power * power)


@kernel
def add_terms(
    band: np.ndarray,
    near: np.ndarray,
    wide: np.ndarray,
    noise: np.ndarray,
    signal: float,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add a band's seven terms, times their weights, to ``out``. All the arrays are flat.

    Each term is the band, faded out where the local power passes some multiple of the typical
    one. That is ``signal``, plus the local ``noise`` unless this is empty, being even.
    """
    a, b, c, d, e, f, g = weights
    is_even = len(noise) == 0
    for k in range(len(out)):
        own = 0.0 if is_even else noise[k]
        inverse = 1 / (signal + own)
        small, large = near[k] * inverse, wide[k] * inverse
        share = 1.0 if is_even else own * inverse
        rest = b * np.sqrt(_fade(large, 1.0)) if is_even else b
        rest += c * _fade(small, 1.0) + d * _fade(small, 4.0) + e * _fade(small, 16.0)
        rest += f * _fade(large, 1.0) + g * _fade(large, 4.0)
        # Every term vanishes on bright structure, which therefore passes unchanged.
        out[k] += band[k] * _fade(small, 64.0) * (a + share * rest)
