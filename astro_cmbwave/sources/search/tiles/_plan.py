"""How a map is cut into tiles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ....geometry import FlatGrid
from ....instrument import beam_matrix
from ....maps import Optics
from .. import _tuning as tuning
from ._image import image_tiles
from ._sky import sky_tiles
from ._tile import Tile


class _Sides(NamedTuple):
    """In radians: a core's; the ``small`` one round a few positions; the margin; and a cell."""

    core: float
    small: float
    margin: float
    cell: float


def _sides(optics: Sequence[Optics], extent: float) -> _Sides:
    grid = optics[0].grid
    widths = [max(one.fwhm, tuning.NARROWEST_SOURCE * grid.pixel_size) for one in optics]
    widest = max(
        w * np.linalg.norm(beam_matrix(one.beam), 2) for w, one in zip(widths, optics, strict=True)
    )
    if widest > tuning.WIDEST_SOURCE or (
        isinstance(grid, FlatGrid) and widest > max(grid.face_shape) * grid.pixel_size / 2
    ):
        raise ValueError(
            f"Sources {np.degrees(widest):.3g} deg ({widest / grid.pixel_size:.3g} pixels) wide "
            "are too large to find in this map; check the beam and its unit, or use a larger or "
            "finer map."
        )
    margin = max(tuning.MARGIN * widest, extent, tuning.LEAST_MARGIN * grid.pixel_size)
    core = min(tuning.CORE * float(np.median(widths)), tuning.MOST_PIXELS_A_SIDE * grid.pixel_size)
    core = max(core, tuning.LEAST_CORE * widest, tuning.EXTENDED_CORE * extent)
    core = min(core, tuning.WIDEST_CORE)
    small = min(max(tuning.SMALL_CORE * widest, 3 * extent), core)
    return _Sides(core, small, margin, min(widths) / tuning.CELLS_PER_FWHM)


def _tiles(
    first: Optics, sides: _Sides, core: float, vectors: np.ndarray | None = None
) -> list[Tile]:
    if isinstance(grid := first.grid, FlatGrid) and (
        tiles := image_tiles(grid, core, sides.margin, first.phase_centre, vectors)
    ):
        return tiles
    return sky_tiles(grid, core, min(sides.margin, 0.9), sides.cell, vectors)


def plan_tiles(optics: Sequence[Optics], extent: float) -> list[Tile]:
    """Tiles for these beams, and for objects that reach ``extent`` radians."""
    sides = _sides(optics, extent)
    return _tiles(optics[0], sides, sides.core)


def cubes_of(vectors: np.ndarray, side: float) -> np.ndarray:
    """For each vector, the number of its cube among those of this side that hold any."""
    x, y, z = np.floor((vectors - vectors.min(axis=0)) / max(side, 1e-6)).astype(np.int64).T
    return np.unique(x << 42 | y << 21 | z, return_inverse=True)[1]


def _probes(first: Optics, sides: _Sides) -> list[Tile]:
    """Small tiles spread evenly over the map."""
    grid, steps = first.grid, (np.arange(tuning.PROBES) + 0.5) / tuning.PROBES
    face, x = np.divmod(steps * grid.n_faces, 1)
    y = steps[2 * np.arange(tuning.PROBES) % tuning.PROBES]
    vectors = grid.face_to_vectors(face.astype(int), x * grid.face_shape[1], y * grid.face_shape[0])
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    return _tiles(first, sides, sides.small, vectors) if len(vectors) else []


def tiles_at(
    optics: Sequence[Optics], extent: float, vectors: np.ndarray
) -> tuple[list[tuple[Tile, np.ndarray]], list[Tile]]:
    """The tiles whose cores hold these positions, each with the numbers of those on or near it.

    They are the search's own unless small ones save most of the work. If they leave most of the map
    out, some more come second, which sample it.
    """
    first, sides = optics[0], _sides(optics, extent)
    area, found = first.grid.size * first.grid.pixel_area, []
    is_large = area > 4 * sides.core**2
    if not len(vectors):
        return [], _probes(first, sides)

    def cost(core: float) -> float:
        count = min(cubes_of(vectors, core).max() + 1, area / core**2)
        return count * (core + 2 * sides.margin) ** 2

    if is_small := is_large and cost(sides.small) < cost(sides.core) / 2:
        tiles = _tiles(first, sides, sides.small, vectors)
    else:
        tiles = plan_tiles(optics, extent)
    tree = KDTree(vectors, balanced_tree=False, compact_nodes=False)
    for tile in tiles:
        near = np.array(tree.query_ball_point(*tile.cap(), return_sorted=True), np.int32)
        # A few are mostly enough to tell.
        samples = (vectors[own] for own in (near[:: len(near) // 20 + 1], near) if len(own))
        if any(tile.holds(one).any() for one in samples):
            found.append((tile, near))
    is_partial = is_small or 2 * len(found) < len(tiles)
    return found, _probes(first, sides) if is_partial else []
