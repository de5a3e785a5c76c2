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
    product: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    enough: float,
    most: int = tuning.MOST_INPAINT_STEPS,
) -> np.ndarray:
    """The x for which ``product(x)`` is the ``residual``, which becomes what is left of that.

    It stops after a step that gains less than ``enough``.
    """
    change, direction, size = np.zeros_like(residual), residual.copy(), _dot(residual, residual)
    for _ in range(most):
        pushed = product(direction)
        curvature = _dot(direction, pushed)
        if not curvature > 0:
            break
        step = size / curvature
        change += step * direction
        residual -= step * pushed
        if step * size < enough:
            break
        size, last = _dot(residual, residual), size
        direction *= size / last
        direction += residual
    return change


def _window(gaps: np.ndarray, margin: int) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape of the least periodic box that holds the gaps and a margin; and them in that."""
    shape, starts = [], []
    for axis, length in enumerate(gaps.shape):
        lines = np.flatnonzero(gaps.any(axis=1 - axis))
        steps = np.diff(lines, prepend=lines[-1] - length)
        shape.append(min(fft.next_fast_len(length - steps.max() + 1 + margin, True), length))
        starts.append(lines[steps.argmax()])
    y, x = ((one - k) % n for one, k, n in zip(np.nonzero(gaps), starts, gaps.shape, strict=True))
    return tuple(shape), y * shape[1] + x


class Gaps:
    """Those of a periodic image, which feel the data within ``margin`` cells."""

    def __init__(self, gaps: np.ndarray, margin: int) -> None:
        self._shape, self._cells = gaps.shape, np.flatnonzero(gaps)
        self._box, self._in_box = _window(gaps, margin)
        sides = gaps[1:] != gaps[:-1], gaps[:, 1:] != gaps[:, :-1]
        self._edge = max(map(np.count_nonzero, sides))
        good = np.flatnonzero(~gaps)
        self._probes = good[:: len(good) // 2000 | 1]

    def filling(self, modes: np.ndarray, precision: Precision) -> np.ndarray:
        """What to add to the modes (plane, y, x) so that the gaps minimise d·C⁻¹d.

        ``precision(shape)`` is C⁻¹ as `mixed` takes it.
        """

        def drawn(values: np.ndarray, shape: tuple[int, ...], cells: np.ndarray) -> np.ndarray:
            images = np.zeros((len(modes), *shape), np.float32)
            for image, own in zip(images, values, strict=True):
                image.ravel()[cells] = own
            return fft.rfft2(images)

        def forces(some: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
            found = fft.irfft2(mixed(precision(shape), some), shape, overwrite_x=True)
            return found.reshape(len(modes), -1)

        def pushed(values: np.ndarray) -> np.ndarray:
            return forces(drawn(values, self._box, self._in_box), self._box).take(self._in_box, 1)

        force = forces(modes, self._shape)
        # For the background, the force's mean square is about the energy of one cell.
        energy = float(np.median(abs(force[:, self._probes]))) ** 2 if len(self._probes) else 0.0
        enough = tuning.INPAINT_TOLERANCE * energy * self._edge
        change = conjugate_gradients(pushed, -force.take(self._cells, 1), enough)
        return drawn(change, self._shape, self._cells)
