"""Lifting steps, cosine transforms and sums over neighbours. Arrays are stacks of faces."""

import numpy as np

from ..._core import exact_inline, exact_kernel

# Of the 9/7 wavelet of Cohen, Daubechies & Feauveau, scaled to be nearly orthonormal.
_LIFTS = np.array([-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971])
_GAIN = 1.149604398860241
# The columns that are transformed together, in the cache.
_STRIP = 64


@exact_inline
def _scale(values: np.ndarray, factor: float) -> None:
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            values[y, x] *= factor


@exact_kernel
def _lift(low: np.ndarray, high: np.ndarray, is_forward: bool) -> None:
    """In place, on the even and the odd rows of one face, which is mirrored at its ends."""
    if not len(high):
        return
    for stage in range(5):
        step = stage if is_forward else 4 - stage
        if step == 4:
            _scale(low, _GAIN if is_forward else 1 / _GAIN)
            _scale(high, 1 / _GAIN if is_forward else _GAIN)
            continue
        weight = _LIFTS[step] if is_forward else -_LIFTS[step]
        changed, other = (low, high) if step % 2 else (high, low)
        for k in range(len(changed)):
            row = changed[k]
            first = other[max(k - step % 2, 0) if k - step % 2 < len(other) else len(other) - 1]
            second = other[min(k + 1 - step % 2, len(other) - 1)]
            for x in range(len(row)):
                row[x] += weight * (first[x] + second[x])


@exact_kernel
def split_columns(faces: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """The low and the high half along x, each with x and y swapped."""
    for face in range(len(faces)):
        for top in range(0, faces.shape[1], 8):  # a cache line of the results at a time
            for x in range(faces.shape[2]):
                out = (high if x & 1 else low)[face, x >> 1]
                for y in range(top, min(top + 8, faces.shape[1])):
                    out[y] = faces[face, y, x]
        _lift(low[face], high[face], True)


@exact_kernel
def join_columns(low: np.ndarray, high: np.ndarray, faces: np.ndarray) -> None:
    for face in range(len(faces)):
        even, odd = low[face].copy(), high[face].copy()
        _lift(even, odd, False)
        for top in range(0, faces.shape[1], 8):
            for x in range(faces.shape[2]):
                row = (odd if x & 1 else even)[x >> 1]
                for y in range(top, min(top + 8, faces.shape[1])):
                    faces[face, y, x] = row[y]


@exact_inline
def _fold(
    rows: np.ndarray, half: int, secants: np.ndarray, is_forward: bool, out: np.ndarray
) -> None:
    """Each run of ``2 half`` rows becomes its mirrored sums, and then its scaled differences."""
    for start in range(0, len(rows), 2 * half):
        for k in range(half):
            secant, first = secants[half + k], start + k
            mirror, second = start + 2 * half - 1 - k, start + half + k
            if is_forward:
                for x in range(rows.shape[1]):
                    a, b = rows[first, x], rows[mirror, x]
                    out[first, x], out[second, x] = a + b, (a - b) * secant
            else:
                for x in range(rows.shape[1]):
                    a, b = rows[first, x], rows[second, x] * secant
                    out[first, x], out[mirror, x] = a + b, a - b


@exact_inline
def _weave(rows: np.ndarray, half: int, is_forward: bool, out: np.ndarray) -> None:
    """In each run, the first half's rows alternate with sums of neighbours in the second."""
    for start in range(0, len(rows), 2 * half):
        for k in range(half):
            first, second, even = start + k, start + half + k, start + 2 * k
            if is_forward:
                kept, odd, other, to_kept, to_odd = first, second, second + 1, even, even + 1
            else:
                kept, odd, other, to_kept, to_odd = even, even + 1, even - 1, first, second
            has_other = k + 1 < half if is_forward else k > 0
            for x in range(rows.shape[1]):
                out[to_kept, x] = rows[kept, x]
            for x in range(rows.shape[1]):
                out[to_odd, x] = rows[odd, x] + rows[other, x] if has_other else rows[odd, x]


@exact_kernel
def cosine_columns(
    faces: np.ndarray, secants: np.ndarray, is_forward: bool, out: np.ndarray
) -> None:
    """The orthonormal DCT-II along y, or its inverse, with x and y swapped (Lee 1984).

    A library's rounds differently from one machine to the next. The sides are powers of two.
    """
    size, width, levels = faces.shape[1], min(faces.shape[2], _STRIP), 0
    while 1 << levels < size:
        levels += 1
    rows, spare = np.empty((size, width)), np.empty((size, width))
    first, rest = np.sqrt(1 / size), np.sqrt(2 / size)
    for face in range(len(faces)):
        for left in range(0, faces.shape[2], width):
            for y in range(size):
                scale = 1.0 if is_forward else rest if y else first
                for x in range(width):
                    rows[y, x] = faces[face, y, left + x] * scale
            for stage in range(2 * levels):
                half = size >> stage + 1 if stage < levels else 1 << stage - levels
                if (stage < levels) == is_forward:
                    _fold(rows, half, secants, is_forward, spare)
                elif half > 1:
                    _weave(rows, half, is_forward, spare)
                else:
                    continue
                rows, spare = spare, rows
            for x in range(width):
                for y in range(size):
                    scale = (rest if y else first) if is_forward else 1.0
                    out[face, left + x, y] = rows[y, x] * scale


@exact_kernel
def add_neighbours(planes: np.ndarray, weights: np.ndarray, coarser: int, out: np.ndarray) -> None:
    """Add the sum over 3 × 3 places, in rows, with positions clamped to the plane.

    If ``coarser`` is 1, the planes have half the resolution.
    """
    rows, columns = planes.shape[1:]
    sums, line = np.empty(columns), np.empty(columns + 2)
    for face in range(len(out)):
        for y in range(out.shape[1]):
            if not y & coarser:
                sums[:] = 0.0
                for j in range(3):
                    row = planes[face, min(max(min(y >> coarser, rows - 1) + j - 1, 0), rows - 1)]
                    line[0], line[-1] = row[0], row[-1]
                    for x in range(columns):
                        line[x + 1] = row[x]
                    a, b, c = weights[3 * j], weights[3 * j + 1], weights[3 * j + 2]
                    for x in range(columns):
                        sums[x] += a * line[x] + b * line[x + 1] + c * line[x + 2]
            result = out[face, y]
            for x in range(len(result)):
                result[x] += sums[min(x >> coarser, columns - 1)]
