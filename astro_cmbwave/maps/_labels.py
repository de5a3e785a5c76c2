"""What a map says of its beam, band and Stokes parameter."""

from typing import Any

import astropy.units as u

from ..instrument import (
    band_holds,
    beam_on,
    central_frequency,
    checked_bandpass,
    checked_frequency,
    scale_name,
)

# In a map's metadata: which Stokes parameter it is, or E, B or P; and the convention for U's sign.
STOKES_CARD = "POLPARAM"
CONVENTION_CARDS = ("POLCCONV", "POLCONV", "POLCCOV")


def without_mark(meta: dict[Any, Any]) -> dict[Any, Any]:
    return {k: value for k, value in meta.items() if k not in (STOKES_CARD, *CONVENTION_CARDS)}


class MapLabels:
    """The attributes that are checked when they are set."""

    _bandpass: Any
    _grid: Any
    _unit: Any
    unit: Any

    @property
    def beam(self) -> Any:
        """A FWHM, an array (major, minor, position angle), a plain array b_ell, or None.

        Only a PSF image or a map of beams is given as a `Beam`.
        """
        return self._beam

    @beam.setter
    def beam(self, beam: Any) -> None:
        self._beam = beam_on(beam, self._grid)

    @property
    def frequency(self) -> u.Quantity | None:
        """The frequency of the observation, or None."""
        return self._frequency

    @frequency.setter
    def frequency(self, frequency: Any) -> None:
        self._frequency = frequency = checked_frequency(frequency)
        if self.bandpass is not None and (
            frequency is None or not band_holds(self.bandpass, frequency)
        ):
            self._bandpass = None

    @property
    def bandpass(self) -> Any:
        """A built-in band's name, a table of ``frequency`` and ``transmission``, or None.

        Setting one moves the frequency into it, and setting a frequency outside it drops it.
        """
        return self._bandpass

    @bandpass.setter
    def bandpass(self, bandpass: Any) -> None:
        self._bandpass = bandpass = checked_bandpass(bandpass)
        if bandpass is not None and (
            self.frequency is None or not band_holds(bandpass, self.frequency)
        ):
            self._frequency = central_frequency(bandpass)

    @property
    def temperature_scale(self) -> str | None:
        """``"cmb"``, ``"rj"``, ``"y"`` for the Compton parameter, or None if unknown."""
        return self._temperature_scale

    @temperature_scale.setter
    def temperature_scale(self, scale: str | None) -> None:
        scale = scale_name(scale)
        if scale == "y" and self.unit is None:
            self._unit = u.one
        # y times a temperature, say, is no longer y.
        self._temperature_scale = (
            None if scale == "y" and not self.unit.is_equivalent(u.one) else scale
        )
