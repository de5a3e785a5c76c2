"""A map's values in another unit."""

from typing import Any

import astropy.units as u
import numpy as np

from ..geometry import Grid
from ..instrument import beam_area, jansky_per_steradian


def conversion_factor(sky: Any, unit: u.UnitBase | None, scale: str | None) -> float:
    """What turns a map's values into this unit and temperature scale."""
    if sky.unit is None or unit is None:
        raise u.UnitsError("Both the map and the target need a unit; give the map one with unit=.")
    own = sky.temperature_scale
    if sky.unit.is_equivalent(unit) and (scale == own or None in (scale, own)):
        return float(sky.unit.to(unit))
    known = {
        "frequency": sky.frequency,
        "beam_area": None if sky.beam is None else beam_area(sky.beam),
        "pixel_area": sky._grid.pixel_area if sky._grid.on_sky else None,
    }
    old = jansky_per_steradian(sky.unit, scale=own, **known)
    new = jansky_per_steradian(unit, scale=scale or own, **known)
    if old is None or new is None:
        raise u.UnitsError(
            f"Cannot convert {sky!r} to {unit}. Changing the temperature scale, or to or from "
            "janskys, needs the map's frequency, and Jy/beam its beam; give it those."
        )
    if unit.is_equivalent(u.K) and not (scale or own):
        raise u.UnitsError(f"Say which temperature you mean: '{unit}_CMB' or '{unit}_RJ'.")
    return old / new


def area_ratios(grid: Grid) -> Any:
    """Each pixel's area over the typical one's. An amount per pixel over this is a brightness."""
    return grid.pixel_areas() / grid.pixel_area if grid.on_sky else 1.0


def scaled(sky: Any, factor: Any) -> Any:
    """The map and its uncertainty times a positive number, or one for each pixel."""
    values, sigma = sky._values(), sky._sigma()
    factor = np.asarray(factor, values.dtype)
    return sky._replace(
        values * factor, mask=sky.mask, uncertainty=None if sigma is None else sigma * factor
    )
