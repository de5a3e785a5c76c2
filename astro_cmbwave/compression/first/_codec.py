"""A stack of faces from its levels.

Each parent's three Haar details are predicted from the decoded means round it, and the file holds
what the prediction misses.
"""

import struct
from functools import partial
from typing import Any

import numpy as np

from ..._core import thread_map
from ...geometry import Grid, block_sums
from .._bytes import inflate
from ._entropy import SymbolReader
from ._format import FILTER_SCALE, TAPS, level_shapes


def _usage(good: np.ndarray) -> list[np.ndarray]:
    """For each level from the coarsest, the pixels with data under them."""
    shapes = level_shapes(good.shape[1:])
    if good.all():
        return [np.ones((len(good), *shape), bool) for shape in shapes]
    levels = [good]
    for _ in shapes[1:]:
        levels.insert(0, block_sums(levels[0], 2) > 0)
    return levels


def _padded(face: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(face[: shape[0], : shape[1]], 2, mode="edge")


def _decode(
    reader: SymbolReader, used: list[np.ndarray], step: float, drop: int, dtype: np.dtype
) -> np.ndarray:
    """The face stack, leaving the ``drop`` finest levels unread."""
    from ._kernels import decode_level

    count = len(used[0])
    means = list(np.frombuffer(reader.take(8 * count), "<f8").astype(float).reshape(count, 1, 1))
    last = len(used) - 1 - drop
    result = np.empty(used[last].shape, dtype)
    if last == 0:
        result[...] = means

    def expand(level: int, filters: np.ndarray, symbols: np.ndarray, k: int) -> Any:
        rows, columns = used[level].shape[1:]
        children = np.empty((2 * rows, 2 * columns))
        unit = step * 0.5 ** (len(used) - 1 - level)  # in orthonormal terms, alike at all levels
        own = np.ascontiguousarray(symbols[:, k])
        decode_level(_padded(means[k], (rows, columns)), filters, unit, own, children)
        if level < last - 1:
            return children
        result[k] = children[: result.shape[1], : result.shape[2]]
        return None

    for level, here in enumerate(used[:last]):
        filters = np.zeros((3, len(TAPS)))
        if reader.take(1)[0]:
            filters = np.frombuffer(reader.take(6 * len(TAPS)), "<i2").reshape(3, -1) / FILTER_SCALE
        symbols = reader.symbols(3 * int(np.count_nonzero(here))).reshape(3, -1)
        if not here.all():
            listed, symbols = symbols, np.zeros((3, *here.shape), symbols.dtype)
            symbols[:, here] = listed
        means = list(
            thread_map(
                partial(expand, level, filters, symbols.reshape(3, *here.shape)), range(count)
            )
        )
    return result


def decode_first(header: dict[str, Any], payload: memoryview, grid: Grid, drop: int) -> np.ndarray:
    """The stack of faces, NaN where it is masked."""
    reader, good = SymbolReader(payload), np.ones(grid.size, bool)
    mask = reader.take(struct.unpack("<Q", reader.take(8))[0])
    if header["masked"]:
        good = np.unpackbits(inflate(mask, -(-grid.size // 8)), count=grid.size) == 0
    used = _usage(good.reshape(grid.n_faces, *grid.face_shape))
    faces = _decode(reader, used, header["step"], drop, np.dtype(header["dtype"]))
    faces[~used[-1 - drop]] = np.nan
    return faces
