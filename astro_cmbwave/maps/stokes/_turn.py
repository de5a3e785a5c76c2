"""Q and U carried to other pixels and frames. U is in the COSMO convention."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...geometry import Grid, change_frame, over_pixels, tangent_basis
from .._labels import without_mark
from .._skymap import SkyMap

# Five traceless, symmetric tensors, at right angles to one another and of unit size.
_TENSORS = np.array(
    [
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        np.diag([1, 1, -2]) / np.sqrt(3),
    ]
) / np.sqrt(2)


def _axes(grid: Grid, frame: Any) -> np.ndarray:
    """South + i east at each pixel, as a vector in some ``frame``."""

    def axes(index: np.ndarray) -> np.ndarray:
        east, north = tangent_basis(np.nan_to_num(grid.centres(index)))
        return (-north + 1j * east).T

    turn = change_frame(np.eye(3), grid.frame, frame)
    return (turn.T @ over_pixels(axes, grid)).reshape(3, *grid.data_shape)


def _shares(axes: np.ndarray) -> Iterator[np.ndarray]:
    """For each tensor, the Q + iU that it stands for at each pixel."""
    for tensor in _TENSORS:
        yield np.einsum("i...,ij,j...->...", axes, tensor, axes) / np.sqrt(2)


def carried(q: SkyMap, u: SkyMap, move: Callable[[SkyMap], SkyMap]) -> tuple[SkyMap, SkyMap]:
    """``move`` regrids a scalar map.

    Q and U refer to north, which turns from pixel to pixel, and fast near a pole. As a tensor in
    fixed axes, polarisation has five parts that do not turn, and each is regridded as a scalar.
    """
    plain = [
        sky.with_data(sky.filled(), uncertainty=sky._sigma(), meta=without_mark(sky.meta))
        for sky in (q, u)
    ]
    moved, old = [move(sky) for sky in plain], q._grid
    new, given = moved[0]._grid, np.asarray(q) + 1j * np.asarray(u)
    axes, both = _axes(new, old.frame), np.zeros(new.data_shape, complex)
    for before, after in zip(_shares(_axes(old, old.frame)), _shares(axes), strict=True):
        both += after * np.asarray(move(plain[0].with_data((given * before.conj()).real)))
    sigmas = [sky._sigma() for sky in moved]
    if sigmas[0] is not None and sigmas[1] is not None:
        # The old pole lies to the old north, so this is twice the angle through which that turned.
        kept = np.cos(2 * np.angle(axes[2])) ** 2
        sigmas = [np.sqrt(kept * a**2 + (1 - kept) * b**2) for a, b in (sigmas, sigmas[::-1])]
    q, u = (
        sky.with_data(values.astype(sky.data.dtype), uncertainty=sigma)
        for sky, values, sigma in zip(moved, (both.real, both.imag), sigmas, strict=True)
    )
    return q, u
