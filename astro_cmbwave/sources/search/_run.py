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

Job = Callable[[TileBands], Any]


def _arrays(sky: SkyMap) -> list[Any]:
    sky = as_brightness(sky)
    arrays = [values_of(sky), sky.mask, noise_sigma(None, sky)]
    grid = grid_of(sky)
    return [
        grid.to_nested(a) if a is not None and isinstance(grid, SphereGrid) else a for a in arrays
    ]


def _on_tile(target: Target, task: tuple[Tile, Job], pieces: Sequence[Pieces]) -> Any:
    tile, job = task
    bands = target.bands(tile, pieces)
    return None if bands is None else job(bands)


def run_jobs(
    target: Target,
    jobs: Sequence[tuple[Tile, Job]],
    maps: Sequence[SkyMap],
    progress: bool | None,
    title: str = "Searching",
) -> Iterator[Any]:
    """The result of each tile's job in turn; None where it has no data."""
    arrays = [_arrays(sky) for sky in maps]

    def pieces(tile: Tile) -> list[Pieces]:
        def cut(array: Any) -> Any:
            return None if array is None else [array[part] for part in tile.slices]

        return [Pieces(*map(cut, own)) for own in arrays]

    lazy = any(is_lazy(array) for own in arrays for array in own)
    tasks = [(one, pieces(one[0])) for one in jobs]
    return run_tasks(partial(_on_tile, target), tasks, lazy=lazy, progress=progress, title=title)


def run_job(
    target: Target, job: Job, maps: Sequence[SkyMap], progress: bool | None
) -> Iterator[Any]:
    """One job's results for all the tiles that have data, in a fixed order."""
    jobs = [(tile, job) for tile in plan_tiles(target.optics, target.extent)]
    return (one for one in run_jobs(target, jobs, maps, progress) if one is not None)
