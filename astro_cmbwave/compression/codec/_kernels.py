"""The wavelet's lifting steps, and sums over neighbours. Arrays are stacks of faces."""

import numpy as np

from ..._core import exact_kernel

# Of the 9/7 wavelet of Cohen, Daubechies & Feauveau, scaled to be nearly orthonormal.
_LIFTS = np.array([-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971])
_GAIN = 1.149604398860241


@exact_kernel
def _lift(low: np.ndarray, high: np.ndarray, is_forward: bool) -> None:
    """In place, on the even and the odd rows of one face, which is mirrored at its ends."""
    if not len(high):
        return
    for stage in range(5):
        step = stage if is_forward else 4 - stage
        if step == 4:
            low *= _GAIN if is_forward else 1 / _GAIN
            high *= 1 / _GAIN if is_forward else _GAIN
            continue
        weight = _LIFTS[step] if is_forward else -_LIFTS[step]
        changed, other = (low, high) if step % 2 else (high, low)
        for k in range(len(changed)):
            row, first = (
                changed[k],
                other[max(k - step % 2, 0) if k - step % 2 < len(other) else len(other) - 1],
            )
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
