"""A map's arrays written to a file a few chunks at a time, so that lazy ones are never whole."""

import itertools
from collections.abc import Callable, Iterator
from math import isqrt
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._core import Array, computed, dask_batch_size, is_lazy
from ..geometry import Grid, HealpixGrid, SphereGrid

_PIXELS_AT_ONCE = 4**10


def _batches(arrays: list[Array], size: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Matching runs of some arrays, in memory a few at a time, each with its start."""
    starts, count = range(0, len(arrays[0]), size), len(arrays)
    step = 2 * dask_batch_size() if any(map(is_lazy, arrays)) else 1
    for first in range(0, len(starts), step):
        batch = starts[first : first + step]
        runs = computed([array[k : k + size] for k in batch for array in arrays])
        yield from ((k, runs[n * count : (n + 1) * count]) for n, k in enumerate(batch))


def write_images(path: Path, images: list[tuple[int, np.dtype, Array]]) -> None:
    """Put images of one shape, each as a dtype, at these offsets of a file that has room for them.

    They are computed together, so that what they share is worked out once.
    """
    chunks = next(array.chunks for *_, array in images if is_lazy(array))
    cuts = (itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in chunks)
    slices, side = [[slice(*ends) for ends in one] for one in cuts], isqrt(2 * dask_batch_size())
    # In squares, as a chunk may need its neighbours.
    for rows, columns in itertools.product(
        *([one[k : k + side] for k in range(0, len(one), side)] for one in slices)
    ):
        batch = list(itertools.product(itertools.product(rows, columns), images))
        found = computed([array[block] for block, (*_, array) in batch])
        for (block, (offset, dtype, array)), values in zip(batch, found, strict=True):
            np.memmap(path, dtype, "r+", offset, array.shape)[block] = values


def reserve(stream: BinaryIO, size: int) -> None:
    """A full disk fails here, cleanly, and not in a mapped page."""
    for start in range(0, size, 2**24):
        stream.write(bytes(min(2**24, size - start)))
    stream.flush()


def write_rows(
    stream: BinaryIO,
    path: Path,
    grid: Grid,
    arrays: list[Array],
    row: np.dtype,
    rows_of: Callable[[int, list[np.ndarray]], np.ndarray],
) -> None:
    """Add one ``row`` for each pixel, in the map's order. ``rows_of(start, runs)`` makes them."""
    offset, size = stream.tell(), row.itemsize * grid.size
    run = min(_PIXELS_AT_ONCE, grid.side**2) if isinstance(grid, SphereGrid) else 1024
    if not (isinstance(grid, HealpixGrid) and grid.order == "ring" and is_lazy(arrays[0])):
        for start, runs in _batches(arrays, run):
            stream.write(np.ascontiguousarray(rows_of(start, runs)).data)
        return
    from ..geometry import ring_numbers

    # A lazy RING map is computed in nested order, so its rows are put in place one run at a time.
    reserve(stream, size)
    for start, runs in _batches([grid.to_nested(array) for array in arrays], run):
        ring_numbers(grid.side, start, index := np.empty(len(runs[0]), np.int64))
        np.memmap(path, row, "r+", offset, grid.size)[index] = rows_of(start, runs)
