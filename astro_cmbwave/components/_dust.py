"""The spectrum of thermal dust."""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.modeling.models import BlackBody

_PIVOT = 353 * u.GHz


def dust_spectrum(
    *, index: float = 1.55, temperature: u.Quantity = 19.6 * u.K, derivative: bool = False
) -> Callable[[u.Quantity], np.ndarray]:
    """A modified black body, as `needlet_ilc` takes it for a component or for one to null.

    Parameters
    ----------
    index : float
        The β by which the black body's brightness is multiplied, as ν to that power.
    temperature : Quantity
        Of the black body. The defaults suit the Galaxy; the CIB, being redshifted, looks colder.
    derivative : bool
        Give instead the derivative in β about 353 GHz. Nulling both allows for a β that varies.

    Returns
    -------
    callable
        From frequencies to brightnesses, over that of the spectrum at 353 GHz.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_cmbwave as cw
    >>> print(cw.dust_spectrum(index=1.7, temperature=12 * u.K)([217, 353] * u.GHz).round(2))
    [0.23 1.  ]
    """
    if not (isinstance(temperature, u.Quantity) and temperature.unit.is_equivalent(u.K)):
        raise u.UnitsError(f"temperature needs a unit, as in 19.6 * u.K: {temperature!r}")
    if not (temperature.isscalar and 0 < temperature.value < np.inf and np.isfinite(index)):
        raise ValueError("Give one finite index, and one temperature above 0.")
    body = BlackBody(temperature)

    def brightness(frequency: u.Quantity) -> np.ndarray:
        frequency = u.Quantity(frequency).to(u.GHz, u.spectral())
        ratio = (frequency / _PIVOT).to_value(u.one)
        values = ratio**index * (body(frequency) / body(_PIVOT)).to_value(u.one)
        return values * np.log(ratio) if derivative else values

    return brightness
