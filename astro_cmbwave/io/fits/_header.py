"""What a FITS header says about a map: unit, beam, frequency, WCS and other metadata."""

import re
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

from ..._core import Array, MetadataWarning, ignoring
from ...instrument import parse_unit, scale_name
from ...maps import invalid_values

# Cards of a WCS, in the standard's forms and in older ones.
WCS_CARDS = re.compile(
    r"(WCSAXES|WCSNAME|C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA|NAME)\d|(PC|CD|PV|PS)\d+_\d+)[A-Z]?"
    r"|(L(ON|AT)POLE|RADEC?SYS|EQUINOX)[A-Z]?|EPOCH|(PC|CD)\d{6}|PROJP\d+|[AB]P?_(ORDER|\d+_\d+)"
    r"|PLT(RA|DEC)[A-Z]+|AMD[XY]\d+|PPO\d|CNPIX\d|[XY]PIXELSZ|MJDREF[IF]?|DATEREF"
)
# Cards that describe storage, or that become attributes of the map, and so are not metadata.
STRUCTURAL = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|TFIELDS|THEAP|CHECKSUM|DATASUM|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|DIM|SCAL|ZERO|NULL|DISP)\d+|BSCALE|BZERO|BLANK|BUNIT|EXTNAME|EXTVER|END"
    r"|PIXTYPE|ORDERING|NSIDE|ORDER|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|BADPIX"
    r"|MOC|MOCORDER|COORDSYS|PIXRESOL|TEMPTYPE|BMAJ|BMIN|BPA|BLUR|FWHM|FREQ|RESTFRE?Q|CONTINUE"
    rf"|GROUPS|ZIMAGE|ZTABLE|{WCS_CARDS.pattern}|"
)
_ANGLE_WORDS = {"arcsec": u.arcsec, "arcmin": u.arcmin, "deg": u.deg, "rad": u.rad}
_ANGLE_WORDS |= {"arcsecond": u.arcsec, "arcminute": u.arcmin, "degree": u.deg, "radian": u.rad}
_FREQUENCY_WORDS = {"hz": u.Hz, "khz": u.kHz, "mhz": u.MHz, "ghz": u.GHz, "thz": u.THz}
_AIPS_BEAM = re.compile(r"BMAJ\s*=\s*(\S+)\s+BMIN\s*=\s*(\S+)\s+BPA\s*=\s*(\S+)")


def header_meta(header: fits.Header) -> dict[str, Any]:
    """The descriptive cards. Repeated keywords, such as HISTORY, become lists."""
    values: dict[str, list[Any]] = {}
    for card in header.cards:
        if STRUCTURAL.fullmatch(card.keyword.upper()):
            continue
        try:
            value = card.value
        except fits.VerifyError:
            card.verify("silentfix+ignore")
            value = card.value
        if not isinstance(value, fits.card.Undefined):
            values.setdefault(card.keyword, []).append(value)
    return {
        key: found if len(found) > 1 or key in ("HISTORY", "COMMENT") else found[0]
        for key, found in values.items()
    }


def header_unit(text: Any, header: fits.Header) -> dict[str, Any]:
    """The options ``unit`` and ``temperature_scale``."""
    try:
        unit, scale = parse_unit(text)
    except ValueError:
        warnings.warn(
            f"The file's unit {text!r} is unknown, so the map has none; name it with unit=.",
            MetadataWarning,
            stacklevel=2,
        )
        unit = scale = None
    if scale is None:
        try:
            scale = scale_name(header.get("TEMPTYPE"))
        except ValueError:
            scale = None
    return {"unit": unit, "temperature_scale": scale}


def _number(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return None


def marked_missing(values: Array, header: fits.Header, *marks: float) -> Array:
    """Where values are invalid, or equal one of ``marks`` or of the header's marks for no data."""
    missing, whole = invalid_values(values), values.dtype.kind != "f"
    stated = [_number(header.get(key)) for key in ("BAD_DATA", "BADPIX")]
    if whole and (blank := _number(header.get("BLANK"))) is not None:
        stated.append(blank + header.get("BZERO", 0))
    for mark in [*marks, *stated]:
        if mark is not None:
            with np.errstate(over="ignore"):
                missing = missing | (values == (mark if whole else values.dtype.type(mark)))
    return missing


def _quantity(
    header: fits.Header, key: str, words: dict[str, u.UnitBase], standard: u.UnitBase | None = None
) -> u.Quantity | None:
    """A positive value, in the unit that its text or comment names; else ``standard``, or none.

    A comment overrides a standard unit only from within brackets.
    """
    parts = re.fullmatch(r"\s*([\d.]+(?:[eE][+-]?\d+)?)\s*(.*)", str(header.get(key, "")))
    value = parts and _number(parts[1])
    if not parts or not value:
        return None
    comment = header.comments[key]
    text = parts[2] or (" ".join(re.findall(r"\[(.*?)\]", comment)) if standard else comment)
    named = [word.removesuffix("s") for word in re.findall(r"[a-z]+", text.lower())]
    unit = next((words[word] for word in named if word in words), None)
    return None if parts[2] and unit is None else value * (unit or standard or u.one)


def header_beam(header: fits.Header) -> u.Quantity | None:
    major, minor = (_quantity(header, key, _ANGLE_WORDS, u.deg) for key in ("BMAJ", "BMIN"))
    angle = _number(header.get("BPA")) or 0.0
    if major is None and (aips := _AIPS_BEAM.findall(" ".join(header.get("HISTORY", [])))):
        major, minor, angle = ((_number(text) or 0.0) * u.deg for text in aips[-1])
    if major is not None and major.value > 0:
        round_beam = minor is None or minor == major or minor.value <= 0
        return major if round_beam else u.Quantity([major, minor, angle << u.deg])
    # Planck gives FWHM in arcminutes and synfast in degrees, so only a stated unit will do.
    fwhm = _quantity(header, "FWHM", _ANGLE_WORDS)
    return None if fwhm is None or fwhm.unit == u.one else fwhm


def _axis_frequency(header: fits.Header, plane: tuple[int, ...]) -> u.Quantity | None:
    for axis in range(3, 6):
        if str(header.get(f"CTYPE{axis}", "")).upper().startswith("FREQ"):
            pixel = 1 + (plane[2 - axis] if axis - 2 <= len(plane) else 0)
            step = header.get(f"CDELT{axis}", 0) * header.get(f"PC{axis}_{axis}", 1)
            step = header.get(f"CD{axis}_{axis}", step)
            value = header.get(f"CRVAL{axis}", 0) + (pixel - header.get(f"CRPIX{axis}", 1)) * step
            unit = _FREQUENCY_WORDS.get(str(header.get(f"CUNIT{axis}") or "Hz").lower())
            return value * unit if unit and value > 0 else None
    return None


def header_frequency(
    header: fits.Header, plane: tuple[int, ...], is_cmb: bool
) -> u.Quantity | None:
    """``plane`` indexes the image's leading axes."""
    frequency = _axis_frequency(header, plane)
    if frequency is None:
        frequency = _quantity(header, "FREQ", _FREQUENCY_WORDS)
    for key in "RESTFRQ", "RESTFREQ":
        if frequency is None:
            frequency = _quantity(header, key, _FREQUENCY_WORDS, u.Hz)
    if frequency is None or frequency.unit != u.one:
        return frequency
    if frequency.value >= 1e6:
        return frequency.value * u.Hz
    if not (is_cmb or re.search("PLANCK|WMAP", str(header.get("TELESCOP", "")).upper())):
        warnings.warn(
            f"FREQ = {frequency.value:g} has no unit, so GHz is assumed; to choose, pass "
            "frequency=.",
            MetadataWarning,
            stacklevel=2,
        )
    return frequency.value * u.GHz


def header_wcs(header: fits.Header) -> WCS | None:
    """The WCS of the first two axes, or None if the header has none."""
    if not header.get("CTYPE1"):
        return None
    header = header.copy()
    for key in [key for key in header if re.fullmatch(r"CTYPE[3-9]", key)]:
        header[key] = ""  # wcslib would stumble over CUBEFACE or a half-described spectral axis
    with ignoring(FITSFixedWarning):  # which only says that dates and units were standardised
        return WCS(header, naxis=2)


def header_options(
    header: fits.Header, unit_text: Any, plane: tuple[int, ...] = ()
) -> dict[str, Any]:
    """The options that all maps share."""
    options = header_unit(unit_text, header)
    options["beam"] = header_beam(header)
    options["blur"] = _quantity(header, "BLUR", _ANGLE_WORDS, u.deg)
    options["frequency"] = header_frequency(header, plane, options["temperature_scale"] == "cmb")
    options["meta"] = header_meta(header)
    for option, key in ("beam", "FWHM"), ("frequency", "FREQ"):
        if options[option] is None and isinstance(header.get(key), str | int | float):
            options["meta"][key] = header[key]  # we could not use it, but a person may
    return options
