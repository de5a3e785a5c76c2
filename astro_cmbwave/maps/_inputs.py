"""The one parser for whatever may stand in for a map, and the way back."""

import copy
import numbers
import operator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, NDUncertainty
from astropy.utils.masked import Masked

from .._core import Array, is_lazy, warn_of_metadata
from ..geometry import pixelwise
from ..instrument import on_scale
from ._arrays import as_floats, blanks_as_nan, checked_uncertainty, standard_deviation
from ._brightness import conversion_factor, in_map_unit
from ._flat import FlatMap
from ._labels import CONVENTION_CARDS, STOKES_CARD
from ._skymap import IMAGE_HDUS, SkyMap, is_on_pixels
from ._spherical import HealpixMap, SphericalMap


def as_map(data: Any) -> SkyMap:
    """A map as it is; any kind of 2-D array, NDData or image HDU as a `FlatMap`."""
    if isinstance(data, SkyMap):
        return data
    if isinstance(data, IMAGE_HDUS):
        from ..io import image_from_hdu

        return image_from_hdu(data)
    if isinstance(data, NDData) and isinstance(data.meta, fits.Header):
        from ..io import image_with_header

        return image_with_header(data)
    if hasattr(data, "to_eb"):
        raise TypeError("This takes one map and not a StokesMap; pass its .i, .q or .u, or E or B.")
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"Expected a map but got the path {data}; open it with read_map.")
    return FlatMap(data)


def is_list_of_maps(data: Any) -> bool:
    """Whether this is several maps, rather than one image written as a list of rows."""
    return (
        isinstance(data, list | tuple)
        and len(data) > 0
        and all(isinstance(one, (NDData, *IMAGE_HDUS)) or np.ndim(one) == 2 for one in data)
    )


def is_number(value: Any) -> bool:
    """Whether this is one number or Quantity, rather than an array or a map."""
    return isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim == 0)


def as_sphere(data: Any, user: str) -> SphericalMap:
    if not isinstance(data, SphericalMap):
        raise TypeError(
            f"{user} needs a map of the sphere (a HealpixMap or SkyCubeMap), not "
            f"{type(data).__name__}; in Python, an image can be regridded with to_healpix."
        )
    return data


def like_input(result: SkyMap, original: Any) -> Any:
    """``result`` in the container that `as_map` was given."""
    if original is None or isinstance(original, SkyMap):
        return result
    if isinstance(original, IMAGE_HDUS):
        header = original.header.copy()
        for key in "BLANK", "BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX":
            header.remove(key, ignore_missing=True)
        return type(original)(result.filled().reshape(original.data.shape), header)
    if isinstance(original, NDData):
        kept = {"unit": original.unit, "wcs": original.wcs, "meta": copy.deepcopy(original.meta)}
        return type(original)(result.data, mask=result.mask, **kept)
    values = result.data
    if isinstance(original, u.Quantity):
        values = values << original.unit
    if isinstance(original, Masked):
        return Masked(values, mask=result._bad())
    if isinstance(original, np.ma.MaskedArray):
        return np.ma.MaskedArray(values, mask=result._bad())
    if hasattr(original, "wcs"):  # a pixell enmap
        return type(original)(values, original.wcs)
    return values


def aligned(other: Any, sky: SkyMap, name: str) -> SkyMap:
    """``other`` in the pixel order of ``sky``, once it is sure that both have the same pixels."""
    if isinstance(other, HealpixMap) and isinstance(sky, HealpixMap):
        other = other.reorder(sky.order)
    if isinstance(sky, SphericalMap):
        same = other._grid == sky._grid
    else:
        same = isinstance(other, FlatMap) and other.shape == sky.shape
        grids = other._grid, sky._grid
        if same and other.wcs is not sky.wcs and all(grid.on_sky for grid in grids):
            probes = np.linspace(0, grids[0].size - 1, 23).astype(int)
            first, second = (grid.centres(probes) for grid in grids)
            same = grids[0].frame.name == grids[1].frame.name and np.allclose(
                first, second, rtol=0, atol=0.01 * grids[1].pixel_size, equal_nan=True
            )
    if not same:
        raise ValueError(
            f"The {name} {other!r} is not on the pixels of {sky!r}; "
            "regrid it with to_healpix, to_cube or reproject."
        )
    return other


def in_sign_of(other: SkyMap, sky: SkyMap) -> SkyMap:
    """``other`` in the convention of ``sky``, if both are Stokes U."""
    if not other.meta.get(STOKES_CARD) == sky.meta.get(STOKES_CARD) == "U":
        return other
    ours, theirs = (str(one.meta.get(CONVENTION_CARDS[0])).upper() for one in (sky, other))
    if {ours, theirs} != {"COSMO", "IAU"}:
        return other
    result = other._replace(-other._values(), mask=other.mask, uncertainty=other.uncertainty)
    result.meta[CONVENTION_CARDS[0]] = ours
    return result


def as_one_parameter(maps: list[SkyMap]) -> list[SkyMap]:
    """Bands of one sky, with U in the first one's convention."""
    if len(letters := {sky.meta.get(STOKES_CARD) for sky in maps} - {None}) > 1:
        warn_of_metadata(
            f"The bands are of different Stokes parameters, {' and '.join(sorted(letters))}; pass "
            "the same one of each."
        )
    return [in_sign_of(sky, maps[0]) for sky in maps]


def pixel_values(value: Any, sky: SkyMap, name: str) -> Array:
    """A number, or one value per pixel, in the unit and order of ``sky``; NaN where masked."""
    if is_on_pixels(value):
        other = aligned(as_map(value), sky, name)
        if None not in (other.unit, sky.unit, other.frequency) and not other.unit.is_equivalent(
            sky.unit
        ):
            factor = abs(conversion_factor(other, sky.unit, sky.temperature_scale))
        else:
            one = 1.0 if other.unit is None else on_scale(1.0 * other.unit, other.temperature_scale)
            factor = float(in_map_unit(one, sky, name))
        return pixelwise(operator.mul, other.filled(), factor)
    if np.ndim(value) == 0:
        return float(in_map_unit(value, sky, name))
    if np.shape(value) != sky.shape:
        raise ValueError(
            f"The {name} has shape {np.shape(value)} but the map {sky.shape}; "
            "give one number, or one for each pixel."
        )
    value = blanks_as_nan(in_map_unit(value, sky, name))
    return as_floats(value if hasattr(value, "dtype") else np.asarray(value))


def noise_sigma(noise: Any, sky: SkyMap) -> Any:
    """σ from ``noise`` or else the map's uncertainty: a float, one per pixel, or None.

    Where σ is NaN or infinite, a pixel carries no information and counts as masked.
    """
    if isinstance(noise, NDUncertainty):
        noise = standard_deviation(checked_uncertainty(noise, sky.data, sky.unit), sky.unit)
    sigma = sky._sigma() if noise is None else pixel_values(noise, sky, "noise")
    if sigma is None:
        return None
    if np.ndim(sigma) == 0:
        if not 0 < sigma < np.inf:
            raise ValueError(f"The noise must be positive and finite, not {noise}.")
        return sigma
    count = int(((sigma <= 0) & ~sky._bad()).sum())
    if count:
        raise ValueError(
            f"The noise is zero or negative in {count} unmasked pixel(s); "
            "mask them, or correct the noise."
        )
    return sigma


def with_weight(sky: SkyMap, noise: Any) -> SkyMap:
    """The map masked where ``noise`` is infinite, as it is where its own uncertainty is."""
    if noise is None or is_number(noise):
        return sky
    none = noise_sigma(noise, sky) == np.inf
    return sky.with_mask(none) if is_lazy(none) or np.any(none) else sky
