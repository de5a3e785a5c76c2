"""Conversion between temperatures, Compton y, surface brightnesses and fluxes."""

import warnings
from dataclasses import dataclass
from typing import Any

import astropy.units as u

from .._core import MetadataWarning
from ._band import Band


@dataclass(frozen=True)
class Calibration:
    """What gives a map's units their meaning. Areas are in steradians; any may be unknown."""

    band: Band | None
    beam_area: Any  # each is one number, or one for each pixel
    pixel_area: Any

    def jansky_per_steradian(self, unit: u.UnitBase | None, scale: str | None) -> Any:
        """The surface brightness of one unit, or None where too little is known."""
        if unit is None:
            return None
        if unit.is_equivalent(u.Jy / u.sr):
            return float(unit.to(u.Jy / u.sr))
        for base, area in (
            (u.Jy / u.beam, self.beam_area),
            (u.Jy / u.pix, self.pixel_area),
            (u.Jy, self.pixel_area),
        ):
            if unit.is_equivalent(base):
                return None if area is None else float(unit.to(base)) / area
        base = u.one if scale == "y" else u.K
        if self.band is None or not unit.is_equivalent(base):
            return None
        if scale is None:
            self.warn_of_bare_kelvin(unit)
        return float(unit.to(base)) * self.band.jansky_per_steradian(scale or "cmb")

    def warn_of_bare_kelvin(self, unit: u.UnitBase) -> None:
        if self.band is None or self.band.scales_differ:
            warnings.warn(
                f"The map's {unit} is on no stated temperature scale, and is taken as "
                f"{'the one asked for' if self.band is None else 'thermodynamic'}; to choose, give "
                f"it unit='{unit}_CMB' or unit='{unit}_RJ'.",
                MetadataWarning,
                stacklevel=4,
            )

    def factor(self, old: Any, new: Any) -> Any:
        """From one (unit, scale) to another, or None. Kelvins on no scale are thermodynamic."""
        (unit, scale), (target, wanted) = old, new
        if unit.is_equivalent(target) and (wanted in (None, scale) or not unit.is_equivalent(u.K)):
            return float(unit.to(target))
        if unit.is_equivalent(target) and scale is None and (wanted == "cmb" or self.band is None):
            if wanted == "rj" or self.band is not None:
                self.warn_of_bare_kelvin(unit)
            return float(unit.to(target))
        before, after = self.jansky_per_steradian(*old), self.jansky_per_steradian(*new)
        return None if before is None or after is None else before / after
