"""A table's column of angles in degrees, however it is written."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from .._core import MetadataWarning

_UNIT_IN_NAME = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$")
_HOUR_UNITS = ("h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "h:m:s", "hh:mm:ss")
_DEGREE_UNITS = ("d", "deg", "degree", "degrees", "°", "dms", "d:m:s", "dd:mm:ss")
_PIECES = {"minutes": "(arc|d)?m(in(utes?)?)?", "seconds": "(arc|d)?s(ec(onds?)?)?"}
_PIECES["sign"] = "(sign|sgn|sn)?"
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d+)\s*([hd°:\s])\s*(\d+(?:\.\d*)?)\s*(?:[m'′’:\s]\s*(?:(\d+(?:\.\d*)?)\s*(?:s|\"|″|”|'')?)?)?"
)


def name_key(name: str) -> str:
    bracket = _UNIT_IN_NAME.search(name)
    if bracket and not re.search("1950|2000", bracket[1]):
        name = name[: bracket.start()]
    return re.sub(r"[\W_]", "", name).lower()


def stated_unit(name: str, column: Any) -> u.UnitBase | None:
    bracket = _UNIT_IN_NAME.search(name)
    unit = (
        getattr(column, "unit", None)
        or getattr(column, "meta", {}).get("unit")
        or (bracket and bracket[1])
    )
    text = (
        str(unit or ("deg" if re.search("deg(rees?)?$", name_key(name)) else ""))
        .strip('" ')
        .lower()
    )
    text = text or ("h" if re.fullmatch("ra(h|hr|hours?)", name_key(name)) else "")
    text = text or ("rad" if re.search(r"(?i)[_ ]rad(ians?)?$", name) else "")
    if text in _HOUR_UNITS or text in _DEGREE_UNITS:
        return u.hourangle if text in _HOUR_UNITS else u.deg
    if not text or text in ("none", "---", "n/a") or re.search("1950|2000|icrs", text):
        return None
    parsed = u.Unit(text, parse_strict="silent")
    if not parsed.is_equivalent(u.deg):
        raise ValueError(f"Column {name!r} is in {text!r}, which is no angle; correct its unit.")
    return parsed


def _parse_angle(text: str, hours: bool) -> tuple[float, float | None]:
    """A number, and what makes degrees of it if its spelling tells."""
    text = (
        text.strip()
        .replace("\N{MINUS SIGN}", "-")
        .replace("\N{EN DASH}", "-")
        .replace("\N{NO-BREAK SPACE}", " ")
    )
    if text.lower() in ("", "nan", "--", "-", "na", "n/a", "null", "none"):
        return np.nan, None
    # CASA parts a declination with full stops.
    text = re.sub(r"^([+-]?\d+)\.(\d\d)\.(\d\d)", r"\1d\2m\3", text.replace(",", "."))
    parts = _SEXAGESIMAL.fullmatch(text)
    if not parts:
        marked = re.fullmatch(r"(.*?)\s*(°|deg|d|h)?", text)
        assert marked is not None
        return float(marked[1]), None if not marked[2] else 15.0 if marked[2] == "h" else 1.0
    sign, whole, mark, minutes, seconds = parts.groups()
    if float(minutes) >= 60 or float(seconds or 0) > 60:
        raise ValueError("minutes or seconds over 60")
    value = (int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600) * (
        -1 if sign == "-" else 1
    )
    return value, 15.0 if mark == "h" or (hours and mark not in "d°") else 1.0


def _numbers(column: Any) -> np.ndarray:
    """As floats, NaN where masked."""
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    values = np.full(len(column), np.nan)
    values[~missing] = np.asarray(getattr(column, "unmasked", column))[~missing].astype(float)
    return values


def _from_text(name: str, column: Any, right_ascension: bool, factor: float) -> np.ndarray:
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    values, degrees = np.asarray(column), np.full(len(column), np.nan)
    # A sexagesimal right ascension is in hours unless marked d or °, whatever its unit.
    for row in np.flatnonzero(~missing):
        text = values[row].decode() if isinstance(values[row], bytes) else str(values[row])
        try:
            number, own = _parse_angle(text, right_ascension)
        except ValueError:
            raise ValueError(
                f"Row {row + 1} of column {name!r} holds {text!r}, which is no angle; correct "
                "or blank it."
            ) from None
        degrees[row] = number * (own or factor)
    return degrees


def piece_names(names: Sequence[str], name: str) -> dict[str, str]:
    """The columns of minutes, seconds and sign that go with one such as RAh or DEd."""
    first = re.fullmatch(r"(ra|dec?)(?:hours?|hr|h|degrees?|deg|d)?(.*)", name_key(name))
    if not first:
        return {}
    stem, place = "ra" if first[1] == "ra" else "dec?", names.index(name)
    found = {
        piece: other
        for piece, ending in _PIECES.items()
        for other in names
        if re.fullmatch(stem + ending + first[2], name_key(other))
        and (piece != "sign" or (stem != "ra" and is_sign_column(other)))
    }
    # Pieces without the stem count only in their places: sign, whole, minutes, seconds.
    later = names[place + 1 : place + 3]
    if re.fullmatch(r"m(in)?2? s(ec)?2?", " ".join(map(name_key, later))):
        found |= {"minutes": later[0], "seconds": later[1]}
    if stem != "ra" and place and re.fullmatch("sign|sgn|", name_key(names[place - 1])):
        found.setdefault("sign", names[place - 1])
    return found if "minutes" in found else {}


def _piece(table: Table, name: str) -> np.ndarray:
    """CDS has tenths of a minute or second, as RAdm and RAds."""
    return _numbers(table[name]) * (0.1 if re.match("(ra|dec?)d[ms]", name_key(name)) else 1)


def is_sign_column(name: str) -> bool:
    return bool(re.search(r"(?i)[-+]$|sign|sgn|sn$", name.strip()))


def _from_pieces(table: Table, name: str, pieces: dict[str, str]) -> np.ndarray:
    try:
        whole, minutes = _numbers(table[name]), _piece(table, pieces["minutes"])
        seconds = (
            np.nan_to_num(_piece(table, pieces["seconds"])) if "seconds" in pieces else 0 * whole
        )
    except ValueError as error:
        raise ValueError(
            f"A piece of the angle in column {name!r} is no number ({error}); correct it."
        ) from None
    for row in np.flatnonzero((abs(minutes) > 60) | (abs(seconds) > 60))[:1]:
        raise ValueError(
            f"Row {row + 1} has over 60 minutes or seconds beside column {name!r}; correct it."
        )
    negative = np.signbit(whole) | (minutes < 0) | (seconds < 0)
    hours = bool(re.match("ra(?!d)", name_key(name)))
    if "sign" in pieces:
        signs = np.ma.filled(table[pieces["sign"]].astype(str), "+")
        negative |= np.array(
            [sign.strip().startswith(("-", "\N{MINUS SIGN}")) for sign in signs], bool
        )
    elif not hours and np.any(whole < 0) and np.any(whole == 0) and not negative[whole == 0].any():
        warnings.warn(
            f"Column {name!r} has no column of signs, so a declination of 0 degrees is taken as "
            "north; check that none was -0.",
            MetadataWarning,
            stacklevel=2,
        )
    return (
        np.where(negative, -1, 1)
        * (abs(whole) + abs(minutes) / 60 + abs(seconds) / 3600)
        * (15 if hours else 1)
    )


def column_degrees(table: Table, name: str, *, right_ascension: bool, limit: float) -> np.ndarray:
    """NaN where blank. Bare numbers are degrees, and must lie within ±``limit``."""
    column, pieces = table[name], piece_names(table.colnames, name)
    # MCXC has DEdeg whole beside DEd, DEm and DEs.
    if pieces and not (column.dtype.kind == "f" and np.any(_numbers(column) % 1 > 0)):
        degrees = _from_pieces(table, name, pieces)
    elif column.dtype.kind in "iu" and re.fullmatch("ra(h|hr|hours?)", name_key(name)):
        raise ValueError(
            f"Column {name!r} holds whole hours, but none was found for the minutes; call those "
            "RAm, and the seconds RAs."
        )
    else:
        label = f"{name} {getattr(column, 'unit', '')} {column.info.meta}"
        right_ascension &= not re.search(r"\bd+:?m+:?s+\b", label)
        factor = (stated_unit(name, column) or u.deg).to(u.deg)
        is_text = column.dtype.kind not in "iuf"
        degrees = (
            _from_text(name, column, right_ascension, factor)
            if is_text
            else _numbers(column) * factor
        )
    for row in np.flatnonzero(abs(degrees) > limit)[:1]:
        raise ValueError(
            f"Row {row + 1} of column {name!r} comes to {degrees[row]:g} degrees, outside "
            f"{-limit:g} to {limit:g}; check the column and its unit."
        )
    return degrees
