"""A job run over all the tiles of a map, on threads or through dask."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from ..._core import is_lazy, run_tasks
from ...geometry import SphereGrid
from ...maps import SkyMap, as_brightness, grid_of, noise_sigma, values_of
from ._bands import TileBands
from ._jobs import Target
from .tiles import Pieces, Tile, plan_tiles


def _arrays(sky: SkyMap) -> list[Any]:
    sky = as_brightness(sky)
    arrays = [values_of(sky), sky.mask, noise_sigma(None, sky)]
    grid = grid_of(sky)
    return [
        grid.to_nested(a) if a is not None and isinstance(grid, SphereGrid) else a for a in arrays
    ]


def _on_tile(
    target: Target, job: Callable[[TileBands], Any], tile: Tile, pieces: Sequence[Pieces]
) -> Any:
    bands = target.bands(tile, pieces)
    return None if bands is None else job(bands)


def run_job(
    target: Target, job: Callable[[TileBands], Any], maps: Sequence[SkyMap], progress: bool | None
) -> Iterator[Any]:
    """The job's results for the tiles that have data, in a fixed order."""
    tiles, arrays = plan_tiles(target.optics, target.extent), [_arrays(sky) for sky in maps]
    work = partial(_on_tile, target, job)

    def pieces(tile: Tile) -> list[Pieces]:
        def cut(array: Any) -> Any:
            return None if array is None else [array[part] for part in tile.slices]

        return [Pieces(*map(cut, own)) for own in arrays]

    lazy = any(is_lazy(array) for own in arrays for array in own)
    tasks = [(tile, pieces(tile)) for tile in tiles]
    results = run_tasks(work, tasks, lazy=lazy, progress=progress, title="Searching")
    return (result for result in results if result is not None)
