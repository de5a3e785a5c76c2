"""All that the other subpackages may know of a map, beyond its public attributes."""

import copy
from typing import Any, overload

from .._core import Array, is_lazy
from ..geometry import CubeGrid, FlatGrid, Grid, SphereGrid
from ._flat import FlatMap
from ._skymap import SkyMap
from ._spherical import SkyCubeMap, SphericalMap, map_on_grid

_ITS_OWN: Any = object()


@overload
def grid_of(sky: SkyCubeMap) -> CubeGrid: ...
@overload
def grid_of(sky: SphericalMap) -> SphereGrid: ...
@overload
def grid_of(sky: FlatMap) -> FlatGrid: ...
@overload
def grid_of(sky: SkyMap) -> Grid: ...
def grid_of(sky: SkyMap) -> Grid:
    """Where the pixels lie."""
    return sky._grid


def values_of(sky: SkyMap) -> Array:
    """The data as native, contiguous floats. It may be the map's own array, so never change it."""
    return sky._values()


def bad_pixels(sky: SkyMap) -> Array:
    """An array, even where there is no mask, that is True where a pixel holds no data."""
    return sky._bad()


def unmasked_count(sky: SkyMap) -> int:
    """How many pixels the mask leaves."""
    if sky.mask is None:
        return sky.data.size
    mask = sky.mask
    if is_lazy(mask) and isinstance(sky, SphericalMap):
        mask = grid_of(sky).to_nested(mask)  # the order in which a file is read
    return sky.data.size - int(mask.sum())


def sigma_of(sky: SkyMap) -> Array:
    """The uncertainty as a standard deviation in the map's unit, or None."""
    return sky._sigma()


def map_like(
    sky: SkyMap,
    data: Array,
    *,
    mask: Array | None = _ITS_OWN,
    uncertainty: Any = None,
    grid: Grid | None = None,
) -> Any:
    """A map of these values with the unit, beam and other labels of ``sky``.

    By default it has the same pixels and a copy of the mask. The values are taken on trust, and
    not scanned for NaN as a constructor would, unless they are an image on a new ``grid``.
    """
    mask = copy.copy(sky.mask) if mask is _ITS_OWN else mask
    if grid is None:
        return sky._replace(data, mask=mask, uncertainty=uncertainty)
    if isinstance(sky, SphericalMap) and isinstance(grid, type(sky._grid)):
        return sky._on_grid(grid, data, mask=mask, uncertainty=uncertainty)
    return map_on_grid(grid, data, mask=mask, uncertainty=uncertainty, **sky._options())


def arguments_of(sky: SkyMap) -> dict[str, Any]:
    """The constructor's arguments other than the three arrays, for storing a map."""
    return sky._geometry() | sky._options()
