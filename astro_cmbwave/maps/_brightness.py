"""Conversion between temperatures, surface brightnesses and fluxes."""

from typing import Any

import astropy.units as u

from ._beam import beam_area as area_of_beam
from ._units import T_CMB


def jansky_per_steradian(
    unit: u.UnitBase | None,
    *,
    scale: str | None,
    frequency: u.Quantity | None,
    beam_area: float | None,
    pixel_area: float | None,
) -> float | None:
    """The surface brightness of one map unit, or None where too little is known.

    Kelvins on no stated scale count as thermodynamic.
    """
    if unit is None:
        return None
    if unit.is_equivalent(u.Jy / u.sr):
        return float(unit.to(u.Jy / u.sr))
    if unit.is_equivalent(u.Jy / u.beam):
        return float(unit.to(u.Jy / u.beam)) / beam_area if beam_area else None
    for per_pixel in u.Jy / u.pix, u.Jy:
        if unit.is_equivalent(per_pixel):
            return float(unit.to(per_pixel)) / pixel_area if pixel_area else None
    if unit.is_equivalent(u.K) and frequency is not None:
        if scale == "rj":
            equivalency = u.brightness_temperature(frequency)
        else:
            equivalency = u.thermodynamic_temperature(frequency, T_cmb=T_CMB)
        return float(unit.to(u.Jy / u.sr, equivalencies=equivalency))
    return None


def conversion_factor(sky: Any, unit: u.UnitBase | None, scale: str | None) -> float:
    """What turns a map's values into this unit and temperature scale."""
    if sky.unit is None or unit is None:
        raise u.UnitsError("Both the map and the target need a unit; give the map one with unit=.")
    own = sky.temperature_scale
    if sky.unit.is_equivalent(unit) and (scale == own or None in (scale, own)):
        return float(sky.unit.to(unit))
    known = {
        "frequency": sky.frequency,
        "beam_area": None if sky.beam is None else area_of_beam(sky.beam),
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
