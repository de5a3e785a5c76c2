"""Map units: their many spellings, and their temperature scales."""

import contextlib
import re
import warnings
from typing import Any

import astropy.units as u
import numpy as np

from .._core import MetadataWarning, ignoring

# The CMB's temperature (Fixsen 2009).
T_CMB = 2.7255 * u.K

_PREFIXES = {"": u.K, "m": u.mK, "milli": u.mK, "n": u.nK, "nano": u.nK}
_PREFIXES |= dict.fromkeys(("u", "mu", "micro", "µ", "μ"), u.uK)
_SCALES = dict.fromkeys(("cmb", "thermo", "thermodynamic", "tcmb", "td"), "cmb")
_SCALES |= dict.fromkeys(("rj", "antenna", "ant", "a", "b", "tb", "rayleighjeans"), "rj")
_SCALES |= dict.fromkeys(("brightness", "mb", "tmb", "ta", "mainbeam", "brightnesstemp"), "rj")
_COMPTON = re.compile(r"(t?sz)?(compton)?y(t?sz|compton|parameter|map)?|compton(parameter)?")
_TEMPERATURE = re.compile(
    rf"(?:deg(?:rees?)?)?({'|'.join(_PREFIXES)})(?:kelvins?|k)({'|'.join(_SCALES)})?(?:temperature|temp)?"
)
_NO_UNIT = ("", "unknown", "none", "n/a", "na", "undefined", "arbitrary")
_WORDS = {"jy": "Jy", "jansky": "Jy", "beam": "beam", "sr": "sr", "pix": "pix", "pixel": "pix"}
_WORDS |= {"counts": "count", "count": "count", "deg": "deg", "arcmin": "arcmin"}
_WORDS |= {"arcsec": "arcsec", "steradian": "sr", "px": "pix", "pixels": "pix", "beams": "beam"}
_WORDS |= {"janskys": "Jy", "janskies": "Jy", "kelvin": "K", "microjy": "uJy", "degree": "deg"}
_WORDS |= {"b": "beam", "bm": "beam", "ster": "sr", "ujy": "uJy", "muk": "uK"}
_WORDS |= {"electrons": "electron", "adu": "adu", "nanomaggies": "nmgy", "dimensionless": ""}


def scale_name(scale: object) -> str | None:
    """``"cmb"`` (thermodynamic), ``"rj"`` (Rayleigh-Jeans), ``"y"`` (Compton's) or None."""
    if scale is None:
        return None
    spelling = re.sub(r"[\W_]", "", str(scale)).lower()
    try:
        return "y" if _COMPTON.fullmatch(spelling) else _SCALES[spelling]
    except KeyError:
        raise ValueError(f"Unknown temperature scale {scale!r}; use 'cmb' or 'rj'.") from None


def parse_unit(unit: Any) -> tuple[u.UnitBase | None, str | None]:
    """A plain astropy unit, and the temperature scale that its spelling names."""
    if unit is None or (isinstance(unit, str) and unit.strip().lower() in _NO_UNIT):
        return None, None
    text = str(unit).strip()
    letters = re.sub(r"[\s_,(){}\[\]$\\*-]", "", text).lower()
    if _COMPTON.fullmatch(letters):
        return u.one, "y"
    temperature = _TEMPERATURE.fullmatch(letters)
    # As text, "MK" is a shouted mK: no sky map is in megakelvin.
    if temperature and (temperature[2] or isinstance(unit, str)):
        return _PREFIXES[temperature[1]], _SCALES.get(temperature[2])
    if not isinstance(unit, str):
        if re.search("K_?(CMB|RJ)", text):  # a power of a unit that someone has defined
            return parse_unit(text)
        return u.Unit(unit), None
    if power := re.fullmatch(r"(1 ?/ ?)?\((.+)\) ?(?:\^|\*\*)? ?\(?(-?\d)\)?", text):
        with contextlib.suppress(ValueError, TypeError):
            base, scale_of_base = parse_unit(power[2])
            return u.Unit(base) ** (int(power[3]) * (-1 if power[1] else 1)), scale_of_base
    text = re.sub(r"(?i)\s+per\s+", "/", text.strip("[]"))
    # In capitals "MJY" could be mega or milli; the denominator tells which is in use.
    text = re.sub(r"^(MJY|mJY|mjy)(?=\s*/\s*(?i:B|PIX|ARCSEC))", "mJy", text)
    text = re.sub(r"^(MJY|Mjy)(?=\s*/?\s*(?i:SR|STER))", "MJy", text)
    # CASA and AIPS multiply by a velocity after the division.
    text = re.sub(r"(?i)/beam[.* ]+(k?m)/s$", lambda v: f" {v[1].lower()}/(beam s)", text)
    text = re.sub(r"/S$", "/s", text)
    # Powers of temperatures, as in (K_CMB)^2 or uK2_CMB.
    scale = re.search(r"(?i)(?<=[k\d)])_?(cmb|rj)(?![a-z])", text)
    text = re.sub(r"\(([A-Za-zµμ]+)\)", r"\1", text.replace(scale[0], "") if scale else text)
    text = re.sub(r"[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)
    try:
        with ignoring(u.UnitsWarning):
            return u.Unit(text), scale[1].lower() if scale else None
    except ValueError:
        raise ValueError(f"Unknown unit {unit!r}; pass one that astropy knows as unit=.") from None


def is_per_beam(unit: u.UnitBase | None) -> bool:
    """Whether this is a radio image's unit. Such images sample the sky; others average pixels."""
    return unit is not None and unit.is_equivalent(u.Jy / u.beam)


def is_per_pixel(unit: u.UnitBase | None) -> bool:
    """Whether values are amounts, which unlike brightnesses grow with the pixel."""
    return unit is not None and (
        unit.is_equivalent(u.Jy) or (u.pix, -1) in zip(unit.bases, unit.powers, strict=True)
    )


def from_column(value: Any) -> Any:
    """A table's column that has a unit as a Quantity, NaN where blank; anything else as it is."""
    if (unit := getattr(value, "unit", None)) is None or not isinstance(value, np.ndarray):
        return value
    if isinstance(value, u.Quantity) and not hasattr(value, "unmasked"):
        return value
    numbers = np.asarray(getattr(value, "unmasked", value), float)
    return np.where(getattr(value, "mask", False), np.nan, numbers) << unit


def in_unit(value: Any, unit: u.UnitBase | None, name: str) -> Any:
    """``value`` as plain numbers in the map's unit. Bare numbers are taken to be in it."""
    if not isinstance(value := from_column(value), u.Quantity):
        return value
    if unit is None and value.unit != u.one:
        raise u.UnitsError(
            f"The {name} is in {value.unit} but the map has no unit; "
            f"give the map one with unit=, or pass the {name} as a plain number."
        )
    try:
        return value.to_value(unit or u.one)
    except u.UnitConversionError:
        raise u.UnitsError(
            f"The {name} is in {str(value.unit) or 'no unit'}, which does not convert to the "
            f"map's {unit}; give it in that unit."
        ) from None


def angle_in_radians(angle: Any, name: str) -> Any:
    """A positive, finite angle."""
    angle = from_column(angle)
    if not (isinstance(angle, u.Quantity) and angle.unit.is_equivalent(u.rad)):
        raise u.UnitsError(f"The {name} must be an angle with a unit, such as 1 * u.deg: {angle!r}")
    if not np.all(np.isfinite(angle) & (angle.value > 0)):
        raise ValueError(f"The {name} must be positive and finite, not {angle}.")
    return angle.to_value(u.rad)


def is_absurd_frequency(frequency: u.Quantity) -> bool:
    """No telescope maps the sky below about 1 MHz, so such a value has lost its unit."""
    return bool(frequency < 1 * u.MHz)


def checked_frequency(frequency: Any) -> u.Quantity | None:
    """A frequency, which may also be given as a wavelength."""
    if frequency is None:
        return None
    if not (isinstance(frequency, u.Quantity) and frequency.unit.is_equivalent((u.Hz, u.m))):
        raise u.UnitsError(f"The frequency needs a unit, such as 143 * u.GHz: {frequency!r}")
    if not (frequency.isscalar and 0 < frequency.value < np.inf):
        raise ValueError(f"The frequency must be one positive number, not {frequency}.")
    frequency = (
        frequency if frequency.unit.is_equivalent(u.Hz) else frequency.to(u.GHz, u.spectral())
    )
    if is_absurd_frequency(frequency):
        warnings.warn(
            f"No sky is mapped at a frequency of {frequency:.4g}; check its unit.",
            MetadataWarning,
            stacklevel=3,
        )
    return frequency


def on_scale(value: Any, scale: str | None) -> Any:
    """A Quantity, marked in place with its temperature scale; anything else as it is.

    The mark is in ``info.meta``, so that the unit stays plain and any file can hold it.
    """
    if scale and isinstance(value, u.Quantity):
        value.info.meta = {"temperature_scale": scale}
    return value


def split_scale(value: Any) -> tuple[Any, str | None]:
    """A value in a plain unit, and the scale that its mark or a unit like ``uK_CMB`` gives."""
    if not isinstance(value := from_column(value), u.Quantity):
        return value, None
    unit, scale = parse_unit(value.unit)
    marks = value.info.meta if "info" in vars(value) else None
    return (value.value << unit if scale else value), scale or (marks or {}).get(
        "temperature_scale"
    )
