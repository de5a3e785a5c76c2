"""Interpolation that keeps a source's peak, on the faces of any grid."""

import numpy as np

from ..._core import kernel
from ...geometry import SphereGrid
from ...maps import Sampler, SkyMap, grid_of

_LOBES, _STEPS = 4, 4096


def _weight_table() -> np.ndarray:
    """For each fraction of a pixel, the weights of the pixels round it."""
    distance = np.arange(1 - _LOBES, _LOBES + 1) - np.linspace(0, 1, _STEPS + 1)[:, None]
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _interpolate(
    values: np.ndarray,
    starts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    result: np.ndarray,
) -> None:
    """A pixel is ``values[start + columns[x] + rows[y]]``. NaN near an edge or a blank."""
    for k in range(len(x)):
        result[k] = np.nan
        if _LOBES - 1 <= x[k] < len(columns) - _LOBES and _LOBES - 1 <= y[k] < len(rows) - _LOBES:
            left, low = int(x[k]), int(y[k])
            across, up = int((x[k] - left) * _STEPS + 0.5), int((y[k] - low) * _STEPS + 0.5)
            total = 0.0
            for j in range(2 * _LOBES):
                start, line = starts[k] + rows[low + 1 - _LOBES + j], 0.0
                for i in range(2 * _LOBES):
                    line += table[across, i] * values[start + columns[left + 1 - _LOBES + i]]
                total += table[up, j] * line
            result[k] = total


class Lanczos:
    """A map's values at any positions. Beside a gap or a face's edge they are bilinear."""

    def __init__(self, sky: SkyMap) -> None:
        self._grid = grid = grid_of(sky)
        self._bilinear, self._table = Sampler(sky, with_noise=False), _weight_table()
        self.values = self._bilinear.values
        rows, columns = map(np.arange, grid.face_shape)
        index = grid.nested_index if isinstance(grid, SphereGrid) else grid.index
        self._by_face = grid.to_nested(self.values) if isinstance(grid, SphereGrid) else self.values
        self._columns, self._rows = index(0, columns, 0 * columns), index(0, 0 * rows, rows)

    def __call__(self, vectors: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
        """``places`` are the face, x and y of these unit vectors."""
        (face, x, y), result = places, np.empty(len(vectors))
        starts = face.astype(np.int64) * len(self._columns) * len(self._rows)
        _interpolate(self._by_face, starts, x, y, self._columns, self._rows, self._table, result)
        if (left := np.flatnonzero(np.isnan(result))).size:
            result[left] = self._bilinear(vectors[left])[0]
        return result
