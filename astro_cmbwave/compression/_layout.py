"""How a map is cut into the pieces that are coded apart."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import Array
from ..geometry import Grid, SphereGrid

_SIDE = 1024


class PieceLayout:
    """``slices`` are into a map's arrays, nested on a sphere; ``shapes`` are those of the stacks.

    A sphere's piece is a run of squares, and an image's a rectangle.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.slices: list[Any]
        if isinstance(grid, SphereGrid):
            side = min(grid.side, _SIDE)
            self._within = grid.nested_index(0, *np.indices((side, side), sparse=True)[::-1])
            self.slices = [
                slice(k, min(k + _SIDE**2, grid.size)) for k in range(0, grid.size, _SIDE**2)
            ]
            self.shapes = [((one.stop - one.start) // side**2, side, side) for one in self.slices]
        else:
            rows, columns = (
                [slice(k, min(k + _SIDE, n)) for k in range(0, n, _SIDE)] for n in grid.face_shape
            )
            self.slices = list(itertools.product(rows, columns))
            self.shapes = [(1, j.stop - j.start, i.stop - i.start) for j, i in self.slices]

    def cut(self, array: Array | None) -> Sequence[Any]:
        """Each piece of an array in the map's order; they are lazy if it is."""
        if array is None:
            return [None] * len(self.slices)
        array = self.grid.to_nested(array) if isinstance(self.grid, SphereGrid) else array
        return [array[part] for part in self.slices]

    def stack(self, part: np.ndarray) -> np.ndarray:
        if isinstance(self.grid, SphereGrid):
            return part.reshape(-1, self._within.size).take(self._within, 1)
        return np.ascontiguousarray(part)[None]

    def put(self, number: int, faces: np.ndarray, drop: int, out: np.ndarray) -> None:
        """Place a piece's stack, which lacks ``drop`` levels, in the flat or 2-D ``out``."""
        part = self.slices[number]
        if not isinstance(self.grid, SphereGrid):
            out[tuple(slice(one.start >> drop, -(-one.stop >> drop)) for one in part)] = faces[0]
            return
        side, nested = faces.shape[1], out[part.start >> 2 * drop : part.stop >> 2 * drop]
        nested.reshape(len(faces), -1)[:, self._within[:side, :side]] = faces
