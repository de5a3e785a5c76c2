"""Dask arrays between HEALPix's RING and nested orders."""

from typing import Any

import astropy_healpix as ah
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

# Pixels in a chunk of a lazy spherical map: a square of one face, in nested order.
CHUNK = 4**10
_RING_OF, _NESTED_OF = "ring-of-", "nested-of-"


def _gather(
    side: int, to_ring: bool, size: int, target: int, sources: list[int], *chunks: np.ndarray
) -> np.ndarray:
    grid = ah.HEALPix(side)
    convert = grid.ring_to_nested if to_ring else grid.nested_to_ring
    source, offset = np.divmod(convert(np.arange(target * size, (target + 1) * size)), size)
    result = np.empty(size, chunks[0].dtype)
    for number, chunk in zip(sources, chunks, strict=True):
        result[source == number] = chunk[offset[source == number]]
    return result


def before_reordering(values: Any, *, was_ring: bool) -> da.Array | None:
    """The array from which this one was made by `reorder_lazily`, if it was."""
    prefix = _NESTED_OF if was_ring else _RING_OF
    earlier = values.name.removeprefix(prefix)
    if values.name.startswith(prefix) and earlier in getattr(values.dask, "layers", ()):
        return da.Array(values.dask, earlier, values.chunks, values.dtype)
    return None


def reorder_lazily(values: Any, side: int, *, to_ring: bool) -> da.Array:
    # Going back costs nothing, and spares a shuffle that holds many chunks at once.
    if (earlier := before_reordering(values, was_ring=to_ring)) is not None:
        return earlier
    size = min(CHUNK, side**2)
    count = len(values) // size
    # A nested chunk runs from its southernmost pixel to its northernmost.
    starts = np.arange(count) * size
    south, north = ah.HEALPix(side).nested_to_ring(np.array([starts, starts + size - 1]))
    touches = (starts + size > north[:, None] - 4 * side) & (starts <= south[:, None] + 4 * side)
    values = values.rechunk(size)
    name = (_RING_OF if to_ring else _NESTED_OF) + values.name
    layer: dict[Any, Any] = {}
    for target, row in enumerate(touches.T if to_ring else touches):
        sources = np.flatnonzero(row).tolist()
        chunks = ((values.name, source) for source in sources)
        layer[name, target] = (_gather, side, to_ring, size, target, sources, *chunks)
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[values])
    return da.Array(graph, name, values.chunks, values.dtype)
