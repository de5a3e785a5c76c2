"""The sky positions in a table, however its columns are named and written."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import FK4, FK5, ICRS, SkyCoord
from astropy.table import Table

from ._angles import column_degrees, is_sign_column, name_key, stated_unit

# Right ascension and declination, at whatever equinox the table states.
EQUATORIAL = "equatorial"
# The keywords by which a table states that equinox.
FRAME_KEYWORDS = ("EQUINOX", "RADESYS", "RADECSYS", "EPOCH")
_J2000 = r"(j?2000|icrs|deg|degrees?|hms|dms|sex|str)*"
_EQUINOXES = "1855|1875|1900|1950|1975|2000"
_B1950 = r"b?1950(deg)?"
# Columns into which a SkyCoord was split for a file. They come before the table's own.
_SPLIT = "(coord|skycentroid)"
# Longitude, latitude and frame, in order of preference; names are compared by letters and digits.
_NAMES = (
    (f"{_SPLIT}ra", f"{_SPLIT}dec", "icrs"),
    (f"{_SPLIT}(glon|l)", f"{_SPLIT}(glat|b)", "galactic"),
    (f"{_SPLIT}elon", f"{_SPLIT}elat", "barycentricmeanecliptic"),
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
    # Alone, alpha is a spectral index.
    (rf"alpha(win|peak)?(sky|{_J2000})", rf"delta(win|peak)?(sky|{_J2000})", EQUATORIAL),
    (rf"alpha(win|peak)?{_B1950}", rf"delta(win|peak)?{_B1950}", "fk4"),
    (rf"ra(h|hr|hours?){_J2000}", rf"dec?d?{_J2000}", EQUATORIAL),
    (rf"rah{_B1950}", rf"dec?d{_B1950}", "fk4"),
    (r"l(deg)?", r"b(deg)?", "galactic"),
)


class PositionColumns(NamedTuple):
    lon: str
    lat: str
    frame: str


def position_columns(names: Sequence[str]) -> PositionColumns | None:
    """The columns that their names mark as sky positions."""
    offsets_last = sorted(names, key=lambda name: bool(re.search(r"arc[sm]|\bmas\b", name)))
    keys = {name: name_key(name) for name in offsets_last if not is_sign_column(name)}
    for *patterns, frame in _NAMES:
        lon, lat = ([n for n, key in keys.items() if re.fullmatch(p, key)] for p in patterns)
        if lon and lat:
            return PositionColumns(lon[0], lat[0], frame)
    return None


def frame_of_names(lon: str, lat: str) -> str:
    """The frame that the names of two chosen columns imply."""
    known, text = position_columns([lon, lat]), f"{lon} {lat}".lower()
    clues = {
        r"\bsgl|supergal": "supergalactic",
        r"glon|galactic|gal_?(l|b)|\bl(on)?_?gal": "galactic",
        r"elon|\becl|_ecl": "barycentricmeanecliptic",
        "1950": "fk4",
    }
    found = (frame for clue, frame in clues.items() if re.search(clue, text))
    return known.frame if known else next(found, EQUATORIAL)


def coord_column(table: Table) -> str | None:
    """The name of the first SkyCoord column."""
    return next((n for n, column in table.columns.items() if isinstance(column, SkyCoord)), None)


def has_positions(table: Table) -> bool:
    return bool(coord_column(table) or position_columns(table.colnames))


def _described_equinox(text: str) -> str | None:
    """An epoch is the date of a position, but old catalogues call their equinox so."""
    rest = re.sub(r"(?i)\bep(och)?\W*[BJ]?\d{4}(\.\d*)?", "", text)
    found = re.search(rf"ICRS|\b[BJ](18|19|20)\d\d\b(?![+-])|{_EQUINOXES}", rest) or re.search(
        "1950", text
    )
    return found[0] if found else None


def _equinox_column(table: Table) -> str | None:
    name = next((name for name in table.colnames if name.lower() == "equinox"), None)
    stated = {str(cell) for cell in table[name].tolist() if cell} if name else set()
    if len({re.sub(r"^[BJ]|\.0*$", "", cell) for cell in stated}) > 1:
        raise ValueError(
            f"The rows differ in their {name}; put each equinox in a table of its own."
        )
    return min(stated, default=None)


def _equatorial_frame(table: Table, name: str) -> Any:
    """By the column's name, then its own notes, then the table's keywords; else ICRS."""
    column, keywords = table[name], {str(key).upper(): value for key, value in table.meta.items()}
    if isinstance(keywords.get("KEYWORDS"), Mapping):  # IPAC's
        keywords |= {key.upper(): one.get("value") for key, one in keywords["KEYWORDS"].items()}
    notes, named = column.info.meta or {}, re.search(rf"(?i)icrs|{_EQUINOXES}", name)
    system = str(keywords.get("RADESYS", keywords.get("RADECSYS", ""))).upper()
    stated = (
        (named and named[0])
        or notes.get("equinox")
        or _described_equinox(f"{column.info.unit} {notes.get('unit')} {column.info.description}")
        or _equinox_column(table)
        or ("ICRS" in system and 2000)
        or keywords.get("EQUINOX")
        or ("FK4" in system and 1950)
        or (re.fullmatch(r"B?19[05]0(\.0*)?", str(keywords.get("EPOCH"))) and keywords["EPOCH"])
        or 2000
    )
    text = str(stated).strip().upper()
    text = {"ICRS": "2000", "FK5": "2000", "FK4": "1950"}.get(text, text)
    if not re.fullmatch(r"[BJ]?\d{4}(\.\d*)?", text):
        raise ValueError(f"The table's equinox is {stated!r}, which is no year; correct it.")
    year = float(text.lstrip("BJ"))
    if year == 2000 and text[0] != "B":
        return ICRS()
    besselian = text[0] == "B" or (year < 1984 and text[0] != "J" and "FK5" not in system)
    return FK4(equinox=f"B{year}") if besselian else FK5(equinox=f"J{year}")


def table_positions(table: Table, columns: PositionColumns | None = None) -> SkyCoord:
    """One position for each row; NaN where it is blank. Bare numbers are degrees."""
    if columns is None and (name := coord_column(table)):
        return table[name]
    columns = columns or position_columns(table.colnames)
    if columns is None:
        raise ValueError(
            f"No sky positions were found among the columns {', '.join(table.colnames[:12])}; name "
            "them RA and Dec, or GLON and GLAT, or give their names or numbers (col1, col2) with "
            "read_catalogue's columns=."
        )
    lon_name, lat_name, frame = columns
    equatorial = frame in (EQUATORIAL, "icrs", "fk4", "fk5")
    lon = column_degrees(table, lon_name, right_ascension=equatorial, limit=360)
    lat = column_degrees(table, lat_name, right_ascension=False, limit=90)
    bare = table[lon_name].dtype.kind in "iuf" and stated_unit(lon_name, table[lon_name]) is None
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


def counterpart_positions(table: Table) -> list[SkyCoord]:
    """For each catalogue that a table was matched with, where its rows' counterparts lie."""
    found = []
    for name in table.colnames if "matched" in table.colnames else ():
        prefix = name.removesuffix("index")
        if prefix and prefix != name and table[name].dtype.kind == "i":
            own = {n.removeprefix(prefix): table[n] for n in table.colnames if n.startswith(prefix)}
            if has_positions(theirs := Table(own, copy=False)):
                found.append(table_positions(theirs))
    return found
