"""A job run over all the tiles of a map, on threads or through dask."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from tqdm import tqdm

from ..._core import dask_batch_size, is_lazy, thread_map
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

    def through_dask() -> Iterator[Any]:
        import dask

        # Batches bound the memory: all at once, dask would keep each chunk for its last tile.
        size, task = dask_batch_size(), dask.delayed(work, traverse=False)
        for start in range(0, len(tiles), size):
            batch = tiles[start : start + size]
            yield from dask.compute(
                *(task(dask.delayed(tile, traverse=False), pieces(tile)) for tile in batch)
            )

    lazy = any(is_lazy(array) for own in arrays for array in own)
    results = through_dask() if lazy else thread_map(lambda tile: work(tile, pieces(tile)), tiles)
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
