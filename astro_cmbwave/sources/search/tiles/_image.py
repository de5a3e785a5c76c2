"""Tiles that are rectangles of an image's own pixels."""

import itertools
from collections.abc import Sequence

import numpy as np

from ....geometry import FlatGrid, Grid, tangent_basis
from .. import _tuning as tuning
from ._tile import Tile, tile_length


class ImageTile(Tile):
    """A rectangle of an image's own pixels."""

    spacing = 1.0
    smoothing = 0.0
    pixel_sides = np.eye(2)

    def __init__(self, grid: Grid, core: tuple[range, ...], margin: int, steps: np.ndarray) -> None:
        self._grid, self._core, self.steps = grid, core, steps
        self.shape = tile_length(len(core[0]) + 2 * margin), tile_length(len(core[1]) + 2 * margin)
        self._origin = [
            part.start - (n - len(part)) // 2 for part, n in zip(core, self.shape, strict=True)
        ]
        spans = list(zip(self._origin, self.shape, grid.face_shape, strict=True))
        self.slices = [tuple(slice(max(start, 0), min(start + n, end)) for start, n, end in spans)]
        self._inside = tuple(slice(max(-start, 0), min(n, end - start)) for start, n, end in spans)

    def gather(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        return pieces[0]

    def cells(self, values: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if values.shape == self.shape:
            return values, bad
        image, gaps = np.zeros(self.shape, np.float32), np.ones(self.shape, bool)
        image[self._inside], gaps[self._inside] = values, bad
        return image, gaps

    def to_vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._grid.face_to_vectors(0, x + self._origin[1], y + self._origin[0])

    def from_vectors(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, x, y = self._grid.vectors_to_face(vectors)
        return x - self._origin[1], y - self._origin[0]

    def depth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        y, x = (v + start + 0.5 for v, start in zip((y, x), self._origin, strict=True))
        rows, columns = self._core
        return np.minimum.reduce(
            [y - rows.start, rows.stop - y, x - columns.start, columns.stop - x]
        )

    def cap(self) -> tuple[np.ndarray, float]:
        y, x = np.array([[1, 0, 0, 2, 2], [1, 0, 2, 0, 2]]) * np.array(self.shape)[:, None] / 2
        middle, *corners = self.to_vectors(x, y)
        chord = 1.05 * np.linalg.norm(np.array(corners) - middle, axis=1).max()
        return np.nan_to_num(middle), float(chord) if np.isfinite(chord) else 2.0

    def core_pixels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, x = (axis.ravel() for axis in np.meshgrid(*map(np.array, self._core), indexing="ij"))
        return self._grid.index(0, x, y), x - float(self._origin[1]), y - float(self._origin[0])


def _wraps(grid: FlatGrid) -> bool:
    """Whether the image's left and right edges meet on the sky."""
    rows, columns = grid.face_shape
    ends = grid.face_to_vectors(0, np.array([0, columns - 1]), np.full(2, rows // 2))
    return columns > 8 and bool(np.linalg.norm(ends[0] - ends[1]) < 3 * grid.pixel_size)


def image_tiles(
    grid: FlatGrid,
    core: float,
    margin: float,
    phase_centre: tuple[float, float] | None,
    vectors: np.ndarray | None = None,
) -> list[Tile] | None:
    """Tiles of about ``core`` radians, or None if the projection distorts the image too much.

    With a ``phase_centre``, all pixels count as the one there. Given ``vectors``, only the tiles
    nearest to those are made.
    """
    side, border = core / grid.pixel_size, int(np.ceil(margin / grid.pixel_size))
    cuts = [
        np.linspace(0, n, max(round(n / side), 1) + 1).astype(int).tolist() for n in grid.face_shape
    ]
    rows, columns = (list(itertools.starmap(range, itertools.pairwise(c))) for c in cuts)
    cores = list(itertools.product(rows, columns))
    if vectors is not None:
        places = np.nan_to_num(grid.vectors_to_face(vectors)[:0:-1]) + 0.5
        j, i = (np.searchsorted(c[1:-1], own, "right") for c, own in zip(cuts, places, strict=True))
        cores = [cores[k] for k in np.unique(j * len(columns) + i)]
    # The centre, then the corners.
    y = np.array([[(r[0] + r[-1]) / 2, r[0], r[0], r[-1], r[-1]] for r, _ in cores])
    x = np.array([[(c[0] + c[-1]) / 2, c[0], c[-1], c[0], c[-1]] for _, c in cores])
    if phase_centre is not None:
        x[:], y[:] = phase_centre
    sides = np.moveaxis(grid.pixel_sides(0, x, y), 0, -2)
    if not np.isfinite(sides).all() or _wraps(grid):
        return None
    metric = sides @ sides.swapaxes(-1, -2)
    lengths = np.linalg.eigvalsh(metric[:, 0])
    if not np.all(lengths[:, 1] <= tuning.MOST_OBLONG**2 * lengths[:, 0]):
        return None
    if (
        abs(np.linalg.eigvals(np.linalg.solve(metric[:, :1], metric)) - 1).max()
        > 2 * tuning.MOST_DISTORTION
    ):
        return None
    axes = np.stack(tangent_basis(grid.face_to_vectors(0, x[:, 0], y[:, 0])), axis=1)
    steps = axes @ sides[:, 0].swapaxes(-1, -2)
    return [ImageTile(grid, part, border, step) for part, step in zip(cores, steps, strict=True)]
