"""Single cards of a FITS header: which are not metadata, and numbers however they are written."""

import numbers
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import astropy.units as u
from astropy.io import fits

from ...maps import GRID_CARDS

# Cards of a WCS, in the standard's forms and in older ones.
WCS_CARDS = re.compile(
    r"(WCSAXES|WCSNAME|C(TYPE|RVAL|RPIX|DELT|UNIT|ROTA|NAME|RDER|SYER)\d+|(PC|CD|PV|PS)\d+_\d+)[A-Z]?"
    r"|(L(ON|AT)POLE|RADEC?SYS|EQUINOX)[A-Z]?|EPOCH|(PC|CD)\d{6}|PROJP\d+|[AB]P?_(ORDER|\d+_\d+)"
    r"|PLT(RA|DEC)[A-Z]+|AMD[XY]\d+|PPO\d|CNPIX\d|[XY]PIXELSZ|MJDREF[IF]?|DATEREF"
    r"|C[PQ](DIS|ERR)\d|D[PQ]\d(\..*)?|D2IM.*|AXISCORR|[AB]_DMAX|WAT\d_\d{3}"
)
# Cards that describe storage, or that become attributes of the map, and so are not metadata.
STRUCTURAL = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|XTENSION|[PG]COUNT|TFIELDS|THEAP|CHECKSUM|DATASUM|LONGSTRN"
    r"|T(TYPE|FORM|UNIT|DIM|SCAL|ZERO|NULL|DISP|BCOL)\d+|BSCALE|BZERO|BLANK|BUNIT|EXTNAME|EXTVER|END"
    r"|PIXTYPE|ORDERING|NSIDE|ORDER|FIRSTPIX|LASTPIX|INDXSCHM|GRAIN|OBS_NPIX|BAD_DATA|BADPIX"
    r"|MOC|MOCORDER|COORDSYS|PIXRESOL|TEMPTYPE|BMAJ|BMIN|BPA|BLUR|FWHM|FREQ|RESTFRE?Q|CONTINUE"
    rf"|BPASSNAM|HASMASK|GROUPS|ZIMAGE|ZTABLE|{WCS_CARDS.pattern}|"
)
# Metadata about the file that a map came from. We keep it, but never as a card of another file.
OF_THE_OLD_FILE = re.compile(
    rf"{'|'.join(GRID_CARDS)}|UNITFREQ|UNITS?|ZUNITS|QTTY_*|SIGUNIT|CASAMBM|B(MAJ|MIN|PA)\d+|INHERIT"
    r"|ALTR(VAL|PIX)|[LU]BOUND\d|LT(V\d|M\d_\d)|T[DL]M(IN|AX)\d+|TCOMM\d+|HDUCLAS\d|HDSTYPE|DS_\d+"
    r"|DSETS_*|NEXTEND|HDUNAME|UTYPE|NOISE|RMS"
)
# Cards that the standard reserves for other kinds of HDU, or for coordinates that we do not write.
_ELSEWHERE = re.compile(
    r"BLOCKED|EXTLEVEL|P(TYPE|SCAL|ZERO)\d+|TC(TYP|UNI|RVL|DLT|RPX|ROT|NAM)\d+[A-Z]?|T(P|C|V|S)\d+_\d+"
)
_TEXT_CARDS = re.compile(
    r"ORIGIN|AUTHOR|CREATOR|TELESCOP|INSTRUME|OBSERVER|OBJECT|REFERENC|TIMESYS"
)
_NUMBER_CARDS = re.compile(r"MJD-(OBS|AVG|BEG|END)|OBSGEO-[XYZ]|VELOSYS|VELANGL|ZSOURCE|RESTWAV")
_SPECTRAL_FRAMES = "TOPOCENT|GEOCENTR|BARYCENT|HELIOCEN|LSRK|LSRD|GALACTOC|LOCALGRP|CMBDIPOL|SOURCE"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"


def _is_date(value: Any) -> bool:
    form = r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?"
    try:
        if isinstance(value, str) and re.fullmatch(form, value):
            return bool(datetime.fromisoformat(value))
        return bool(datetime.strptime(value, "%d/%m/%y")) and len(value) == 8
    except (TypeError, ValueError):
        return False


def suits_its_keyword(key: str, value: Any) -> bool:
    """Whether the standard lets a card of this name hold this value, in any HDU that we write."""
    if key.startswith("DATE"):
        return _is_date(value)
    if key in ("SPECSYS", "SSYSOBS", "SSYSSRC"):
        return value in _SPECTRAL_FRAMES.split("|")
    if _NUMBER_CARDS.fullmatch(key):
        return not isinstance(value, str | bool)
    return isinstance(value, str) if _TEXT_CARDS.fullmatch(key) else not _ELSEWHERE.fullmatch(key)


def mended(header: fits.Header) -> fits.Header:
    """A copy in which every card has a value, as text if it is nothing else."""
    header = header.copy()
    for card in header.cards:
        try:
            card.value  # noqa: B018
        except fits.VerifyError:
            card.verify("silentfix+ignore")
    return header


def card_number(value: Any) -> float | None:
    """A card's value as a number, also from within quotes and with Fortran's exponent."""
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()):
        return float(value.upper().replace("D", "E"))
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else None


def card_quantity(
    header: fits.Header,
    key: str,
    words: Mapping[str, u.UnitBase],
    standard: u.UnitBase | None = None,
) -> u.Quantity | None:
    """A positive value, in the unit that its text or comment names; else ``standard``, or none.

    A comment overrides a standard unit only from within brackets.
    """
    parts = re.fullmatch(rf"\s*({_NUMBER})\s*(.*)", str(header.get(key, "")))
    value = parts and card_number(parts[1])
    if not parts or not value or value < 0:
        return None
    comment = header.comments[key]
    text = parts[2] or (
        " ".join(re.findall(r"\[.*?\]|\([a-zA-Z]+\)", comment)) if standard else comment
    )
    unit = named_unit(text, words)
    return None if parts[2] and unit is None else value * (unit or standard or u.one)


def named_unit(text: Any, words: Mapping[str, u.UnitBase]) -> u.UnitBase | None:
    """The first of these units that a text names, in any case and in the plural too."""
    named = (word.removesuffix("s") for word in re.findall(r"[a-z]+", str(text).lower()))
    return next((words[word] for word in named if word in words), None)


ANGLE_WORDS = {"arcsec": u.arcsec, "arcmin": u.arcmin, "deg": u.deg, "rad": u.rad}
ANGLE_WORDS |= {"arcsecond": u.arcsec, "arcminute": u.arcmin, "degree": u.deg, "radian": u.rad}
