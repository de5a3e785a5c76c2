"""Conversion between temperatures, surface brightnesses and fluxes."""

import astropy.units as u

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
