"""What a FITS header says about a map: unit, beam, frequency, WCS and other metadata."""

import re
import warnings
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning

from .._exceptions import MetadataWarning
from ._units import parse_unit, scale_name

# Cards that describe storage, or that become attributes of the map, and so are not metadata.
STRUCTURAL = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|TFIELDS|THEAP|CHECKSUM|DATASUM|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|DIM|SCAL|ZERO|NULL|DISP)\d+|BSCALE|BZERO|BLANK|BUNIT|EXTNAME|EXTVER|END"
    r"|PIXTYPE|ORDERING|NSIDE|ORDER|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|BADPIX"
    r"|MOC|MOCORDER|COORDSYS|PIXRESOL|TEMPTYPE|BMAJ|BMIN|BPA|FWHM|FREQ|CONTINUE"
    r"|WCSAXES|C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA)\d|(PC|CD|PV|PS)\d+_\d+|L(ON|AT)POLE|RADE(C?)SYS"
    r"|EQUINOX|EPOCH|MJDREF[IF]?|DATEREF|[AB]P?_(ORDER|\d+_\d+)|RESTFRE?Q|"
)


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


def _quantity(header: fits.Header, key: str, default: u.UnitBase | None) -> u.Quantity | None:
    """A positive value, in the unit that the card's text or its comment gives."""
    if key not in header:
        return None
    try:
        value = u.Quantity(header[key])
    except (TypeError, ValueError):
        return None
    if value.unit == u.one:
        named = re.search(r"\b(arcmin|arcsec|deg|rad|[kMGT]?Hz)", header.comments[key])
        if not named and default is None:
            return None
        value = value.value * (u.Unit(named[1]) if named else default)
    return value if value.value > 0 else None


def header_beam(header: fits.Header) -> u.Quantity | None:
    major, minor = _quantity(header, "BMAJ", u.deg), _quantity(header, "BMIN", u.deg)
    if major is not None and minor is not None and major != minor:
        return u.Quantity([major, minor, float(header.get("BPA", 0)) * u.deg])
    # Planck gives FWHM in arcminutes and synfast in degrees, so only a stated unit will do.
    for beam in major, _quantity(header, "FWHM", None):
        if beam is not None and beam.unit.is_equivalent(u.deg):
            return beam
    return None


def header_frequency(header: fits.Header) -> u.Quantity | None:
    candidates = [
        _quantity(
            header,
            f"CRVAL{axis}",
            u.Unit(header.get(f"CUNIT{axis}") or "Hz", parse_strict="silent"),
        )
        for axis in range(3, 6)
        if str(header.get(f"CTYPE{axis}", "")).upper().startswith("FREQ")
    ]
    stated = _quantity(header, "FREQ", u.one)
    if stated is not None and stated.unit == u.one:
        # No map is made below 100 kHz or above 100 THz, so the size tells GHz from Hz.
        stated = stated.value * (u.GHz if stated.value < 1e5 else u.Hz)
    candidates += [stated, _quantity(header, "RESTFRQ", u.Hz), _quantity(header, "RESTFREQ", u.Hz)]
    return next((c for c in candidates if c is not None and c.unit.is_equivalent(u.Hz)), None)


def header_wcs(header: fits.Header) -> WCS | None:
    """The WCS of the first two axes, or None if the header has none."""
    if not header.get("CTYPE1"):
        return None
    header = header.copy()
    for key in [key for key in header if re.fullmatch(r"CTYPE[3-9]", key)]:
        header[key] = ""  # wcslib would stumble over CUBEFACE or a half-described spectral axis
    with warnings.catch_warnings():
        # These only report that wcslib brought dates and units up to the standard.
        warnings.simplefilter("ignore", FITSFixedWarning)
        return WCS(header, naxis=2)


def header_options(header: fits.Header, unit_text: Any) -> dict[str, Any]:
    """The options that all maps share."""
    return header_unit(unit_text, header) | {
        "beam": header_beam(header),
        "frequency": header_frequency(header),
        "meta": header_meta(header),
    }
