"""The sky positions in a table, however its columns are named and written."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, SkyCoord
from astropy.table import QTable, Table

# Right ascension and declination, at whatever equinox the table states.
EQUATORIAL = "equatorial"
_J2000 = r"(j?2000|icrs|deg|degrees?|hms|dms|sex|str)*"
_B1950 = r"b?1950(deg)?"
# Longitude, latitude and frame, in order of preference; names are compared by letters and digits.
_NAMES = (
    (rf"(ra|rightascension){_J2000}", rf"(de|dec|decl|declination){_J2000}", EQUATORIAL),
    (
        r"(glon|gall|gallon|galacticlongitude|lii)(deg)?",
        r"(glat|galb|gallat|galacticlatitude|bii)(deg)?",
        "galactic",
    ),
    (
        r"(elon|eclon|eclipticlongitude)(deg)?",
        r"(elat|eclat|eclipticlatitude)(deg)?",
        "barycentricmeanecliptic",
    ),
    (rf"(ra|rightascension){_B1950}", rf"(de|dec|declination){_B1950}", "fk4"),
    (rf"alpha{_J2000}", rf"delta{_J2000}", EQUATORIAL),  # alone, alpha is a spectral index
    (r"l(deg)?", r"b(deg)?", "galactic"),
)
_UNIT_IN_NAME = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]\s*$")
_HOUR_UNITS = ("h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "h:m:s", "hh:mm:ss")
_DEGREE_UNITS = ("d", "deg", "degree", "degrees", "°", "dms", "d:m:s", "dd:mm:ss")
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d+)\s*([hd°:\s])\s*(\d+(?:\.\d*)?)\s*(?:[m'′’:\s]\s*(?:(\d+(?:\.\d*)?)\s*(?:s|\"|″|”|'')?)?)?"
)


def as_qtable(table: Table) -> QTable:
    """A QTable, in which text columns and unknown units stay as they are."""
    table = Table(table, copy=False)
    for column in table.itercols():
        unit = getattr(column, "unit", None)
        if (
            hasattr(column, "meta")
            and unit is not None
            and (column.dtype.kind not in "iuf" or isinstance(unit, u.UnrecognizedUnit))
        ):
            column.meta["unit"], column.unit = str(unit), None
    return QTable(table, copy=False)


def _key(name: str) -> str:
    bracket = _UNIT_IN_NAME.search(name)
    if bracket and not re.search("1950|2000", bracket[1]):
        name = name[: bracket.start()]
    return re.sub(r"[\W_]", "", name).lower()


def position_columns(names: Any) -> tuple[str, str, str] | None:
    """The names of the longitude and latitude columns, and their frame."""
    for *patterns, frame in _NAMES:
        lon, lat = (
            [name for name in names if re.fullmatch(pattern, _key(name))] for pattern in patterns
        )
        if lon and lat:
            return lon[0], lat[0], frame
    return None


def has_positions(table: Table) -> bool:
    ready = any(isinstance(column, SkyCoord) for column in table.itercols())
    return ready or position_columns(table.colnames) is not None


def _stated_unit(name: str, column: Any) -> u.UnitBase | None:
    bracket = _UNIT_IN_NAME.search(name)
    unit = (
        getattr(column, "unit", None)
        or getattr(column, "meta", {}).get("unit")
        or (bracket and bracket[1])
    )
    text = str(unit or ("deg" if re.search("deg(rees?)?$", _key(name)) else "")).strip('" ').lower()
    if text in _HOUR_UNITS or text in _DEGREE_UNITS:
        return u.hourangle if text in _HOUR_UNITS else u.deg
    if not text or re.search("1950|2000|icrs", text):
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
    text = text.replace(",", ".")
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


def _degrees(
    name: str, column: Any, *, right_ascension: bool, limits: tuple[float, float]
) -> np.ndarray:
    unit = _stated_unit(name, column)
    factor = 1.0 if unit is None else unit.to(u.deg)
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    values = np.asarray(getattr(column, "unmasked", column))
    if values.dtype.kind in "iuf":
        degrees = np.where(missing, np.nan, values.astype(float)) * factor
    else:
        degrees = np.full(len(values), np.nan)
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
    wrong = np.flatnonzero((degrees < limits[0]) | (degrees > limits[1]))
    if wrong.size:
        raise ValueError(
            f"Row {wrong[0] + 1} of column {name!r} comes to {degrees[wrong[0]]:g} degrees, "
            "outside "
            f"{limits[0]:g} to {limits[1]:g}; check the column and its unit."
        )
    return degrees


def _equatorial_frame(table: Table, name: str) -> Any:
    """By the column's name, then its own notes, then the table's keywords; else ICRS."""
    column, keywords = table[name], {str(key).upper(): value for key, value in table.meta.items()}
    notes = getattr(column, "meta", None) or {}
    in_unit = re.search("1950|2000", f"{getattr(column, 'unit', '')} {notes.get('unit')}")
    system = str(keywords.get("RADESYS", keywords.get("RADECSYS", ""))).upper()
    clues = (
        re.search("(?i)2000|icrs", name) and 2000,
        notes.get("equinox"),
        in_unit and in_unit[0],
        "ICRS" in system and 2000,
        keywords.get("EQUINOX"),
        "FK4" in system and 1950,
    )
    year = float(str(next(filter(None, clues), 2000)).strip().lstrip("BJbj"))
    if year == 2000:
        return ICRS()
    return FK4(equinox=f"B{year}") if year < 1984 else FK5(equinox=f"J{year}")


def table_positions(table: Table, columns: tuple[str, str, str] | None = None) -> SkyCoord:
    """One position for each row; NaN where it is blank. Bare numbers are degrees."""
    if columns is None:
        for column in table.itercols():
            if isinstance(column, SkyCoord):
                return column
        columns = position_columns(table.colnames)
    if columns is None:
        raise ValueError(
            f"No sky positions were found among the columns {', '.join(table.colnames[:12])}; name "
            "them RA and Dec, or GLON and GLAT, or say which they are with read_catalogue's "
            "columns=."
        )
    lon_name, lat_name, frame = columns
    equatorial = frame in (EQUATORIAL, "icrs", "fk4")
    lon = _degrees(lon_name, table[lon_name], right_ascension=equatorial, limits=(-360, 360))
    lat = _degrees(lat_name, table[lat_name], right_ascension=False, limits=(-90, 90))
    bare = table[lon_name].dtype.kind in "iuf" and _stated_unit(lon_name, table[lon_name]) is None
    # Sources spread over 50° of declination do not keep to a 24° strip of right ascension.
    if (
        equatorial
        and bare
        and np.isfinite(lon + lat).sum() >= 20
        and 0 <= np.nanmin(lon) <= np.nanmax(lon) <= 24
        and np.nanmax(lat) - np.nanmin(lat) > 50
    ):
        raise ValueError(
            f"Column {lon_name!r} has no unit and never passes 24, so it may be in hours; name it "
            f"'{lon_name} (h)' or '{lon_name} (deg)'."
        )
    system = _equatorial_frame(table, lon_name) if frame == EQUATORIAL else frame
    return SkyCoord(lon * u.deg, lat * u.deg, frame=system)
