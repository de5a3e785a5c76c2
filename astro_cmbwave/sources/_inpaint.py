"""Gaps filled with their likeliest values, given the background's spectrum.

A matched filter then ignores them exactly: their edges add no signal and no noise.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

_MOST_STEPS = 60
# Stop when a step gains less than this share of a good cell's energy, per cell of the gaps' edge.
_TOLERANCE = 3e-3

Precision = Callable[[tuple[int, ...]], np.ndarray]


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("ij,ij->", a, b))


def _conjugate_gradients(
    residual: np.ndarray, free: np.ndarray, weights: np.ndarray, enough: float
) -> np.ndarray:
    change, direction, size = np.zeros_like(free), residual.copy(), _dot(residual, residual)
    for _ in range(_MOST_STEPS):
        pushed = fft.irfft2(fft.rfft2(direction) * weights, free.shape)
        pushed *= free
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


def _solve(
    image: np.ndarray, modes: np.ndarray, gaps: np.ndarray, precision: Precision, margin: int
) -> None:
    """Work on the gaps' bounding box, widened by ``margin`` so that it does not wrap round."""
    spans = [np.flatnonzero(gaps.any(axis=axis)) for axis in (1, 0)]
    box = tuple(slice(span[0], span[-1] + 1) for span in spans)
    inner = gaps[box].shape
    shape = tuple(
        min(fft.next_fast_len(n + margin, real=True), most)
        for n, most in zip(inner, image.shape, strict=True)
    )
    padding = [(0, total - n) for n, total in zip(inner, shape, strict=True)]
    free = np.pad(gaps[box], padding).astype(np.float32)
    force = fft.irfft2(modes * precision(image.shape), image.shape, overwrite_x=True)
    # For the background, the force's mean square is about the energy of one cell.
    sample = force[::7, ::7][~gaps[::7, ::7]]
    energy = float(np.median(abs(sample))) ** 2 if sample.size else 0.0
    edge = max(np.count_nonzero(np.diff(free, axis=axis)) for axis in (0, 1))
    residual = np.pad(-force[box], padding) * free
    change = _conjugate_gradients(residual, free, precision(shape), _TOLERANCE * energy * edge)
    image[box] += change[: inner[0], : inner[1]]


def inpaint(
    image: np.ndarray, modes: np.ndarray, gaps: np.ndarray, precision: Precision, margin: int
) -> np.ndarray:
    """Change the gaps of ``image`` to minimise d·C⁻¹d, and return its new transform.

    ``modes`` is its present transform, and ``precision(shape)`` is C⁻¹ on a real FFT's modes.
    """
    rows, columns = gaps.all(axis=1, keepdims=True), gaps.all(axis=0, keepdims=True)
    parts = [gaps]
    if max(rows.mean(), columns.mean()) < 0.15 and np.array_equal(gaps, rows | columns):
        # An image's corner: two thin strips cost far less than the box round both.
        parts = [np.broadcast_to(strip, gaps.shape) for strip in (rows, columns) if strip.any()]
    for part in parts:
        _solve(image, modes, part, precision, margin)
        modes = fft.rfft2(image)
    return modes
