"""A job run over all the tiles of a map, on threads or through dask."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from .._core import dask_batch_size, is_lazy, thread_map
from ..geometry import FlatGrid, SphereGrid
from ..instrument import beam_matrix
from ..maps import Optics, SkyMap, grid_of, noise_sigma, values_of
from ._sky_tiles import sky_tiles
from ._tiles import Tile, image_tiles

# In FWHM: a tile's core, over which the bands' variances are measured, and its margin.
_CORE, _MARGIN = 128, 7
# Beyond this side in radians, a flat tile would visibly distort the beam.
_WIDEST_CORE = np.pi / 6
_CELLS_PER_FWHM = 3.5
# A tile of more pixels a side would take too much memory, unless the beam demands it.
_MOST_PIXELS_A_SIDE = 1536


def plan_tiles(optics: Sequence[Optics]) -> list[Tile]:
    grid = optics[0].grid
    widths = [max(one.fwhm, 1.5 * grid.pixel_size) for one in optics]
    widest = max(
        w * np.linalg.norm(beam_matrix(one.beam), 2) for w, one in zip(widths, optics, strict=True)
    )
    if widest > 0.25 or (
        isinstance(grid, FlatGrid) and widest > max(grid.face_shape) * grid.pixel_size / 2
    ):
        raise ValueError(
            f"Sources {np.degrees(widest):.3g} deg ({widest / grid.pixel_size:.3g} pixels) wide "
            "are too large "
            "to find in this map; check the beam and its unit, or use a larger or finer map."
        )
    core = max(min(_CORE * min(widths), _MOST_PIXELS_A_SIDE * grid.pixel_size), 24 * widest)
    core = min(core, _WIDEST_CORE)
    margin = max(_MARGIN * widest, 14 * grid.pixel_size)
    tiles = image_tiles(grid, core, margin) if isinstance(grid, FlatGrid) else None
    return tiles or sky_tiles(grid, core, min(margin, 0.9), min(widths) / _CELLS_PER_FWHM)


def _arrays(sky: SkyMap) -> list[Any]:
    arrays = [values_of(sky), sky.mask, noise_sigma(None, sky)]
    grid = grid_of(sky)
    return [
        grid.to_nested(a) if a is not None and isinstance(grid, SphereGrid) else a for a in arrays
    ]


def run_job(
    job: Any, maps: Sequence[SkyMap], *, progress: bool | None
) -> Iterator[dict[str, np.ndarray]]:
    """The job's results for the tiles that have data, in a fixed order."""
    tiles, arrays = plan_tiles(job.optics), [_arrays(sky) for sky in maps]

    def pieces(tile: Tile) -> list[list[Any]]:
        return [
            [None if a is None else [a[part] for part in tile.slices] for a in own]
            for own in arrays
        ]

    def through_dask() -> Iterator[Any]:
        import dask

        # Batches bound the memory: all at once, dask would keep each chunk for its last tile.
        size, task = dask_batch_size(), dask.delayed(job.__call__)
        for start in range(0, len(tiles), size):
            batch = tiles[start : start + size]
            yield from dask.compute(
                *(task(dask.delayed(tile, traverse=False), pieces(tile)) for tile in batch)
            )

    lazy = any(is_lazy(array) for own in arrays for array in own)
    results = through_dask() if lazy else thread_map(lambda tile: job(tile, pieces(tile)), tiles)
    hidden = None if progress is None else not progress
    bar = tqdm(
        results,
        "Searching",
        len(tiles),
        leave=False,
        unit="tile",
        disable=hidden,
        delay=0 if progress else 1,
    )
    return (result for result in bar if result is not None)
