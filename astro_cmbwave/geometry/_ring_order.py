"""Whole maps between HEALPix's RING and nested orders."""

import math
from collections.abc import Callable
from functools import lru_cache

import astropy_healpix as ah
import numpy as np

from .._core import Array, is_lazy, thread_map

# Below this, starting the compiled kernel costs more than it saves.
_SMALL_NSIDE = 256


@lru_cache(maxsize=8)
def _sources(side: int, to_ring: bool) -> np.ndarray:
    grid = ah.HEALPix(side)
    return (grid.ring_to_nested if to_ring else grid.nested_to_ring)(np.arange(12 * side**2))


def reorder(values: Array, *, to_ring: bool) -> Array:
    side = math.isqrt(len(values) // 12)
    if is_lazy(values):
        from ._lazy_order import reorder_lazily

        return reorder_lazily(values, side, to_ring=to_ring)
    if side <= _SMALL_NSIDE:
        return values.take(_sources(side, to_ring), axis=0)

    from ._ring_kernels import gather, scatter

    source = np.require(values, requirements=["C", "A"])
    result = np.empty_like(source)
    # Moving raw bits serves every dtype and byte order with few compiled variants.
    bits = [array.view(f"u{source.itemsize}") for array in (source, result)]
    nested, ring = bits if to_ring else bits[::-1]
    run = side * side // 4
    move = scatter if to_ring else gather
    list(thread_map(lambda k: move(side, k, nested[k : k + run], ring), range(0, len(source), run)))
    return result


def pixelwise(function: Callable[..., Array], *arrays: Array) -> Array:
    """``function(*arrays)``, which must treat each pixel alone. Any may be a number, or None.

    Lazy RING arrays are read in nested order. Working there keeps the way back to it free.
    """
    if any(map(is_lazy, arrays)):
        from ._lazy_order import before_reordering

        for one in filter(is_lazy, arrays):
            if before_reordering(one, was_ring=False) is not None:
                is_map = (getattr(a, "shape", ()) == one.shape for a in arrays)
                pairs = zip(arrays, is_map, strict=True)
                nested = (reorder(a, to_ring=False) if moves else a for a, moves in pairs)
                return reorder(function(*nested), to_ring=True)
    return function(*arrays)
