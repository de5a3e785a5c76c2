"""Gaps filled with their likeliest values, given the background's spectrum.

A matched filter then ignores them exactly: their edges add no signal and no noise.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from . import _tuning as tuning

Precision = Callable[[tuple[int, ...]], np.ndarray]


def mixed(matrix: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """A matrix in each mode, (plane, plane, y, x), times the planes' modes."""
    return matrix[0] * modes if len(modes) == 1 else np.sum(matrix * modes, axis=1)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    # In single precision a very long sum would lose its last terms.
    dtype = float if a.size > 2**22 else None
    return float(np.einsum("i,i->", a.ravel(), b.ravel(), dtype=dtype))


def conjugate_gradients(
    push: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    enough: float,
    most: int = tuning.MOST_INPAINT_STEPS,
) -> np.ndarray:
    """What ``push`` turns into ``residual``, which is used up; stops at a gain below ``enough``."""
    change, direction, size = np.zeros_like(residual), residual.copy(), _dot(residual, residual)
    for _ in range(most):
        pushed = push(direction)
        curvature = _dot(direction, pushed)
        if not curvature > 0:
            break
        step = size / curvature
        change += step * direction
        if step * size < enough:
            break
        residual -= step * pushed
        size, last = _dot(residual, residual), size
        direction *= size / last
        direction += residual
    return change


def _solve(image: np.ndarray, gaps: np.ndarray, precision: Precision, margin: int) -> None:
    """Work on the gaps' bounding box, with a margin on which the data's pull is felt."""
    spans = [np.flatnonzero(gaps.any(axis=axis)) for axis in (1, 0)]
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    inner = gaps[box].shape

    def widened(extra: int) -> tuple[int, ...]:
        sizes = (fft.next_fast_len(n + extra, real=True) for n in inner)
        return tuple(map(min, sizes, gaps.shape))

    # The tile is periodic, and where we cut it must be too far away to matter.
    around = widened(4 * margin)
    before = [(total - n) // 2 for total, n in zip(around, inner, strict=True)]
    y, x = ((np.arange(around[k]) + box[k].start - before[k]) % gaps.shape[k] for k in (0, 1))
    force = fft.irfft2(mixed(precision(around), fft.rfft2(image[:, y].take(x, axis=2))), around)
    # For the background, the force's mean square is about the energy of one cell.
    sample = force[:, ::5, ::5][:, ~gaps[np.ix_(y[::5], x[::5])]]
    energy = float(np.median(abs(sample))) ** 2 if sample.size else 0.0

    shape = widened(margin)
    padding = [(0, total - n) for n, total in zip(inner, shape, strict=True)]
    free = np.pad(gaps[box], padding).astype(np.float32)
    edge = max(np.count_nonzero(np.diff(free, axis=axis)) for axis in (0, 1))
    pull = -force[:, before[0] :, before[1] :][:, : inner[0], : inner[1]]
    weights = precision(shape)
    change = conjugate_gradients(
        lambda values: fft.irfft2(mixed(weights, fft.rfft2(values)), shape) * free,
        np.pad(pull, [(0, 0), *padding]) * free,
        tuning.INPAINT_TOLERANCE * energy * edge,
    )
    image[:, *box] += change[:, : inner[0], : inner[1]]


def inpaint(image: np.ndarray, gaps: np.ndarray, precision: Precision, margin: int) -> None:
    """Change the gaps of ``image``, which is (plane, y, x), to minimise d·C⁻¹d.

    ``precision(shape)`` is C⁻¹ as `mixed` takes it, and ``margin`` is about its reach in cells.
    """
    rows, columns = gaps.all(axis=1, keepdims=True), gaps.all(axis=0, keepdims=True)
    parts = [gaps]
    if max(rows.mean(), columns.mean()) < 0.15 and np.array_equal(gaps, rows | columns):
        # An image's corner: two thin strips cost far less than the box round both.
        parts = [np.broadcast_to(strip, gaps.shape) for strip in (rows, columns) if strip.any()]
    for part in parts:
        _solve(image, part, precision, margin)
