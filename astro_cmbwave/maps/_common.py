"""Several maps on the pixels of one."""

from collections.abc import Sequence

from ._convert import regridded
from ._inputs import aligned
from ._skymap import SkyMap


def finest_of(maps: Sequence[SkyMap]) -> SkyMap:
    """The first of those with the smallest pixels."""
    on_sky = all(sky._grid.on_sky for sky in maps)
    sizes = [sky._grid.pixel_size if on_sky else 1.0 for sky in maps]
    return next(sky for sky, size in zip(maps, sizes, strict=True) if size < 1.01 * min(sizes))


def is_aligned(sky: SkyMap, like: SkyMap) -> bool:
    try:
        aligned(sky, like, "map")
    except ValueError:
        return False
    return True


def on_pixels_of(sky: SkyMap, like: SkyMap) -> SkyMap:
    if is_aligned(sky, like) or not (sky._grid.on_sky and like._grid.on_sky):
        return aligned(sky, like, "map")
    result = regridded(sky.compute(), like._grid)
    if result._bad().all():
        raise ValueError(f"{sky!r} does not overlap {like!r}; work on them apart.")
    return result
