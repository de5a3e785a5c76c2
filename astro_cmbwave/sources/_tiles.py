"""Overlapping flat tiles of any map, on which Fourier filters are right to use."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft

from ..geometry import FlatGrid, Grid, tangent_basis

# An image is cut up as it is while its scale is this constant over a tile, and its pixels
# are no more oblong than this.
_MOST_DISTORTION = 0.025
_MOST_OBLONG = 1.35


def sampling_step(length: int) -> int:
    """A power of two that leaves 48 to 96 samples of a tile's side, and divides it."""
    return 1 << max(length // 48, 1).bit_length() - 1


def tile_length(least: float) -> int:
    step = sampling_step(int(np.ceil(least)))
    return step * fft.next_fast_len(int(np.ceil(least / step)), real=True)


class Tile(ABC):
    """A regular grid of *cells* over a *core* of the map and a margin round it.

    Attributes
    ----------
    shape
        Of the cells.
    steps
        The matrix from steps in x and y to radians east and north.
    pixel_sides
        The typical pixel's two sides in cells, one to a row.
    spacing
        The widest distance between rows of pixels, in cells.
    smoothing
        σ, in cells, of the Gaussian by which making the cells has smoothed the map.
    slices
        The parts of the map's (nested) arrays that the tile needs.
    """

    shape: tuple[int, int]
    steps: np.ndarray
    pixel_sides: np.ndarray
    spacing: float
    smoothing: float
    slices: list[Any]

    @abstractmethod
    def gather(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """The tile's pixels, from an array's `slices`; the last two axes are a face's y and x."""

    @abstractmethod
    def cells(self, values: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gathered single-precision pixels as cells, and where the cells lack data."""

    @abstractmethod
    def to_vectors(self, x: np.ndarray, y: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def from_vectors(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def depth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """How many cells inside the core points lie; negative outside."""

    @abstractmethod
    def core_pixels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (nested) index, and the cell x and y, of each pixel in the core."""

    def prepare(self) -> "Tile":
        """The tile with its geometry worked out, which can be large and so is not kept."""
        return self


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

    def core_pixels(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, x = (axis.ravel() for axis in np.meshgrid(*map(np.array, self._core), indexing="ij"))
        return self._grid.index(0, x, y), x - float(self._origin[1]), y - float(self._origin[0])


def _wraps(grid: FlatGrid) -> bool:
    """Whether the image's left and right edges meet on the sky."""
    rows, columns = grid.face_shape
    ends = grid.face_to_vectors(0, np.array([0, columns - 1]), np.full(2, rows // 2))
    return columns > 8 and bool(np.linalg.norm(ends[0] - ends[1]) < 3 * grid.pixel_size)


def image_tiles(grid: FlatGrid, core: float, margin: float) -> list[Tile] | None:
    """Tiles of about ``core`` radians, or None if the projection distorts the image too much."""
    side, border = core / grid.pixel_size, int(np.ceil(margin / grid.pixel_size))
    cuts = [
        np.linspace(0, n, max(round(n / side), 1) + 1).astype(int).tolist() for n in grid.face_shape
    ]
    cores = list(
        itertools.product(*(itertools.starmap(range, itertools.pairwise(c)) for c in cuts))
    )
    # The centre, then the corners.
    y = np.array([[(r[0] + r[-1]) / 2, r[0], r[0], r[-1], r[-1]] for r, _ in cores])
    x = np.array([[(c[0] + c[-1]) / 2, c[0], c[-1], c[0], c[-1]] for _, c in cores])
    sides = np.moveaxis(grid.pixel_sides(0, x, y), 0, -2)
    if not np.isfinite(sides).all() or _wraps(grid):
        return None
    metric = sides @ sides.swapaxes(-1, -2)
    lengths = np.linalg.eigvalsh(metric[:, 0])
    if not np.all(lengths[:, 1] <= _MOST_OBLONG**2 * lengths[:, 0]):
        return None
    if (
        abs(np.linalg.eigvals(np.linalg.solve(metric[:, :1], metric)) - 1).max()
        > 2 * _MOST_DISTORTION
    ):
        return None
    axes = np.stack(tangent_basis(grid.face_to_vectors(0, x[:, 0], y[:, 0])), axis=1)
    steps = axes @ sides[:, 0].swapaxes(-1, -2)
    return [ImageTile(grid, part, border, step) for part, step in zip(cores, steps, strict=True)]
