"""Compiled moves between HEALPix's RING and nested orders."""

import numpy as np

from .._core import inline, kernel


@inline
def _even_bits(value: int) -> int:
    value &= 0x5555555555555555
    value = (value | value >> 1) & 0x3333333333333333
    value = (value | value >> 2) & 0x0F0F0F0F0F0F0F0F
    value = (value | value >> 4) & 0x00FF00FF00FF00FF
    value = (value | value >> 8) & 0x0000FFFF0000FFFF
    return (value | value >> 16) & 0x00000000FFFFFFFF


@inline
def ring_number(side: int, face: int, x: int, y: int) -> int:
    """RING number of a face's pixel (Górski et al. 2005)."""
    row, column = face >> 2, face & 3
    ring = (row + 2) * side - x - y - 1  # 1 at the north pole
    if ring < side:
        quarter, first, stagger = ring, 2 * ring * (ring - 1), 0
    elif ring > 3 * side:
        quarter = 4 * side - ring
        first, stagger = 12 * side * side - 2 * quarter * (quarter + 1), 0
    else:
        quarter, stagger = side, (ring - side) & 1
        first = 2 * side * (side - 1) + 4 * side * (ring - side)
    along = ((2 * column + (row != 1)) * quarter + x - y - 1 + stagger) >> 1
    return first + (along + 4 * quarter if along < 0 else along)


@kernel
def ring_numbers(side: int, start: int, out: np.ndarray) -> None:
    """RING numbers of the nested pixels from ``start`` on, all on one face."""
    face, offset = divmod(start, side * side)
    for k in range(out.size):
        out[k] = ring_number(side, face, _even_bits(offset + k), _even_bits((offset + k) >> 1))


@kernel
def gather(side: int, start: int, nested: np.ndarray, ring: np.ndarray) -> None:
    """Fill a run of one face's nested pixels, from ``start`` on, from a whole RING map."""
    index = np.empty(min(nested.size, 4096), np.int64)
    for first in range(0, nested.size, index.size):
        ring_numbers(side, start + first, index)
        for k in range(index.size):
            nested[first + k] = ring[index[k]]


@kernel
def scatter(side: int, start: int, nested: np.ndarray, ring: np.ndarray) -> None:
    """The reverse of `gather`."""
    index = np.empty(min(nested.size, 4096), np.int64)
    for first in range(0, nested.size, index.size):
        ring_numbers(side, start + first, index)
        for k in range(index.size):
            ring[index[k]] = nested[first + k]
