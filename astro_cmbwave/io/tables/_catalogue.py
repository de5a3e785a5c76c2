"""Source catalogues from files."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits, votable
from astropy.table import QTable, Table

from ..._core import (
    FileFormatError,
    MetadataWarning,
    decoded,
    ignoring,
    open_bytes,
    read_bytes,
    read_delimited,
    unspelled,
)
from ...catalogues import EQUATORIAL, as_qtable, position_columns, table_positions
from ...geometry import FRAMES, frame_name
from .._files import PathLike, existing_file, first_bytes, parsing
from ..asdf import ASDF_MAGIC, pick, read_asdf
from ..fits import exact_meta, open_fits

# The most that a catalogue in text may hold, unpacked.
_MOST_TEXT = 2**30


def _first_with_positions(tables: list[Table], find: Any) -> Table:
    if not tables:
        raise FileFormatError("it holds no table; pass a catalogue.")
    return next((table for table in tables if find(table.colnames)), tables[0])


def _from_fits(path: Path, find: Any) -> Table:
    with open_fits(path) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        read = [
            Table.read(hdu, unit_parse_strict="silent", character_as_bytes=False).copy()
            for hdu in tables
        ]
        table = _first_with_positions(read, find)
        table.meta = {k: unspelled(v) for k, v in exact_meta(hdus, table.meta).items()}
    table.convert_bytestring_to_unicode()
    return table


def _from_votable(raw: bytes, find: Any) -> Table:
    document = votable.parse(io.BytesIO(raw), verify="ignore")
    systems, tables = {system.ID: system for system in document.iter_coosys()}, []
    for one in document.iter_tables():
        tables.append(one.to_table(use_names_over_ids=True))
        for field, column in zip(one.fields, tables[-1].itercols(), strict=True):
            system = systems.get(field.ref)
            if system is not None and system.system in ("eq_FK4", "eq_FK5"):
                column.meta["equinox"] = system.equinox or (
                    "B1950" if "4" in system.system else "J2000"
                )
    table = _first_with_positions(tables, find)
    for name in table.colnames:
        if table[name].dtype.kind == "O" and all(isinstance(value, str) for value in table[name]):
            table[name] = table[name].astype(str)
    return table


def _by_content_descriptors(table: Table) -> tuple[str, str, str] | None:
    """Position columns by their UCDs, as VOTables give them."""
    for lon, lat, frame in (
        ("pos.eq.ra", "pos.eq.dec", EQUATORIAL),
        ("pos.galactic.lon", "pos.galactic.lat", "galactic"),
    ):
        ucds = {
            (getattr(column, "meta", None) or {}).get("ucd"): name
            for name, column in table.columns.items()
        }
        for suffix in ";meta.main", "":
            if lon + suffix in ucds and lat + suffix in ucds:
                return ucds[lon + suffix], ucds[lat + suffix], frame
    return None


def _read_table(path: Path, find: Any, encoding: str | None) -> Table:
    with open_bytes(path) as stream:
        if stream.read(9) == b"SIMPLE  =":
            return _from_fits(path, find)
    raw = read_bytes(path, _MOST_TEXT, encoding)
    if re.search(rb"<(\w+:)?VOTABLE", raw[:4000].replace(b"\0", b"")):
        return _from_votable(raw, find)
    text = decoded(raw, encoding)
    if text.lstrip().startswith("# %ECSV"):
        return Table.read(text.lstrip().split("\n"), format="ascii.ecsv")
    table = read_delimited(text, lambda names: (find(names) or ())[:2])
    if table is None:
        raise FileFormatError(
            "no line names columns of sky positions, and none holds numbers; check the file."
        )
    del table.meta["comments"]
    return table


def read_catalogue(
    path: PathLike,
    *,
    columns: tuple[str, str] | None = None,
    frame: str | None = None,
    encoding: str | None = None,
) -> QTable:
    """Read a list of sources from FITS, VOTable, ECSV, ASDF, a VizieR export, CSV or plain text.

    The format, separator, decimal mark, and any title, unit or empty rows are found from the
    content. Positions may be in degrees or sexagesimal.

    Parameters
    ----------
    path
        A local file, gzipped or not.
    columns
        The names of the longitude and latitude columns, if they are not the usual ones.
    frame
        Their frame: ``"equatorial"`` (the default), ``"galactic"``, ``"ecliptic"`` or ``"fk4"``.
    encoding
        Of a text file that is neither UTF-8 nor marked as UTF-16.

    Returns
    -------
    QTable
        The file's columns, and the positions as a SkyCoord column ``coord`` unless it had one.

    Examples
    --------
    >>> from pathlib import Path
    >>> import astro_cmbwave as cw
    >>> _ = Path("list.csv").write_text("My sources\\nName;RA;Dec\\n3C 273;187,278;2,0524\\n")
    >>> cw.read_catalogue("list.csv")["coord"].to_string()
    ['187.278 2.0524']
    """
    path = existing_file(path)
    if frame is not None and columns is None:
        raise ValueError("frame= goes with columns=; pass the names of the position columns too.")
    system = (
        "fk4"
        if str(frame).lower() in ("fk4", "b1950")
        else FRAMES[frame_name(frame)].name
        if frame
        else EQUATORIAL
    )

    def find(names: list[str]) -> tuple[str, str, str] | None:
        if columns is None:
            return position_columns(names)
        found = [
            next((n for n in names if n.lower() == wanted.lower()), None) for wanted in columns
        ]
        return (found[0], found[1], system) if found[0] and found[1] else None

    tree = read_asdf(path) if first_bytes(path).startswith(ASDF_MAGIC) else None
    with parsing(path, "a catalogue"), ignoring(u.UnitsWarning):
        table = (
            pick(tree, None, "sources", Table, "table")
            if tree is not None
            else _read_table(path, find, encoding)
        )
        chosen = find(table.colnames) if columns else None
        if columns and chosen is None:
            raise FileFormatError(
                f"it has no columns {columns}; choose from {', '.join(table.colnames)}."
            )
        try:
            coords = table_positions(
                table, chosen or (None if find(table.colnames) else _by_content_descriptors(table))
            )
        except ValueError as error:
            raise FileFormatError(str(error)) from None
        own = any(column is coords for column in table.itercols())
        table = as_qtable(table)
    if not own:
        table.add_column(coords, name="coord", index=0, rename_duplicate=True)
    blank = np.count_nonzero(np.isnan(coords.spherical.lon.deg + coords.spherical.lat.deg))
    if blank:
        warnings.warn(
            f"{blank} row(s) of {path} have no position and will match nothing.",
            MetadataWarning,
            stacklevel=2,
        )
    return table
