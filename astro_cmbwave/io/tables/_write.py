"""Tables written to files, atomically, with their text kept as text."""

import csv
import itertools
import numbers
import re
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import ascii, fits, votable
from astropy.table import Column, Table

from ..._core import (
    FORMULA_STARTS,
    MetadataWarning,
    ignoring,
    spelled,
    split_plain,
    to_json,
    warn_of_metadata,
)
from ...catalogues import (
    EQUATORIAL,
    FRAME_KEYWORDS,
    has_positions,
    position_columns,
    table_positions,
)
from ...simulation import table_ellipses
from .._files import PathLike, atomic, format_of
from ..asdf import write_asdf
from ..fits import describe, unit_text
from ._flatten import flattened, turn_to_icrs
from ._formats import META_INFO

TABLE_FORMATS = {".asdf": "asdf", ".fits": "fits", ".fit": "fits", ".ecsv": "ecsv", ".csv": "csv"}
TABLE_FORMATS |= {".vot": "votable", ".xml": "votable", ".reg": "ds9"}


_NOT_ASCII, _NOT_XML = r"[^ -~]", "[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]"
_LONGEST_NAME = 68
_PRINT_FORMAT = re.compile(r"(?:%|\{:)?(>?)([1-9]\d*)?(?:\.(\d+))?([a-zA-Z]?)\}?")
_UCDS = dict.fromkeys((EQUATORIAL, "icrs"), ("pos.eq.ra", "pos.eq.dec"))
_UCDS["galactic"] = ("pos.galactic.lon", "pos.galactic.lat")


def _plain_meta(meta: dict[str, Any]) -> dict[str, Any]:
    return {k: spelled(v) if isinstance(v, u.Quantity) else v for k, v in meta.items()}


def _escaped(text: str, forbidden: str) -> str:
    return re.sub(forbidden, lambda odd: odd[0].encode("unicode_escape").decode(), text)


def _escape_text(flat: Table, forbidden: str, reason: str) -> None:
    """Spell out, in place, the characters that a format cannot hold."""
    changed = []
    for name in flat.colnames:
        column = flat[name]
        texts = np.ma.filled(column.data, "") if column.dtype.kind == "U" else None
        if texts is not None and re.search(forbidden, "".join(texts.ravel().tolist())):
            flat[name] = np.vectorize(_escaped)(texts, forbidden)
            changed.append(name)
        flat[name].description = column.description and _escaped(column.description, forbidden)
        if re.search(forbidden, name):
            flat.rename_column(name, _escaped(name, forbidden))
            changed.append(name)
    if changed:
        warnings.warn(
            f"{reason}, so those in {changed} are written as escapes; ASDF and ECSV keep them.",
            MetadataWarning,
            stacklevel=4,
        )


def _shorten_names(flat: Table) -> None:
    """In place, to what one card holds; there a quotation mark counts twice."""
    for name in [name for name in flat.colnames if len(name) + name.count("'") > _LONGEST_NAME]:
        short = name.replace("'", "_")[: _LONGEST_NAME - 4] + f"_{flat.index_column(name) + 1}"
        flat.rename_column(name, short)
        warn_of_metadata(
            f"A FITS card cannot hold the name {name!r}, so that column is written as {short!r}; "
            "ASDF and ECSV keep it."
        )


def _has_fits_format(column: Column) -> bool:
    """Whether TDISPn can hold its print format; on others astropy fails, or writes bad cards."""
    if not (isinstance(column.format, str) and (parts := _PRINT_FORMAT.fullmatch(column.format))):
        return False
    (right, width, digits, code), kind = parts.groups(), column.dtype.kind
    if digits is None:
        codes = {"s", ">"} if kind in "bSU" else set("dboxX") if kind in "iu" else set()
        return width is not None and right + code in codes
    if right or kind not in "iuf" or code.lower() not in ("e", "f", "g"):
        return False
    # An exponent takes four characters, and needs a digit before it.
    spare, fewest = (1, 0) if code in "fF" else (5, 1)
    return int(digits) >= fewest and (width is None or int(width) >= int(digits) + spare)


def _write_fits(table: Table, path: Path) -> None:
    flat = flattened(table)
    _escape_text(flat, _NOT_ASCII, "FITS holds no characters beyond ASCII")
    _shorten_names(flat)
    # Set aside, as astropy would drop the units that the standard lacks.
    units = [unit_text(column.unit) for column in flat.itercols()]
    for column in flat.itercols():
        column.unit = None
        column.meta.clear()
        column.format = column.format if _has_fits_format(column) else None
    hdu = fits.table_to_hdu(flat)
    for column, unit in zip(hdu.columns, units, strict=True):
        if unit:
            column.unit = unit
    for number, column in enumerate(flat.itercols(), 1):
        if column.description:
            hdu.header[f"TCOMM{number}"] = column.description
    extensions = describe(_plain_meta(table.meta), hdu.header)
    hdu.header.update(
        {
            key: table.meta[key]
            for key in FRAME_KEYWORDS
            if isinstance(table.meta.get(key), str | int | float)
        }
    )
    fits.HDUList([fits.PrimaryHDU(), hdu, *extensions]).writeto(path)


def _write_votable(table: Table, path: Path) -> None:
    flat = flattened(table)
    _escape_text(flat, _NOT_XML, "XML cannot hold control characters")
    for name in flat.colnames:
        if flat[name].dtype == np.uint64:  # which VOTable lacks
            flat[name] = flat[name].astype(str if np.any(flat[name] >= 2**63) else np.int64)
    columns = position_columns(flat.colnames)
    for name, ucd in zip(
        columns or (), _UCDS.get(columns.frame, ()) if columns else (), strict=False
    ):
        flat[name].meta["ucd"] = f"{ucd};meta.main"
    notes = "; ".join(f"{key} = {value}" for key, value in table.meta.items())
    flat.meta["description"] = _escaped(notes, _NOT_XML)
    # Units that VOUnit lacks, and names that are no XML IDs, are still written as they are.
    with ignoring(u.UnitsWarning, module="astropy.io.votable"):
        document = votable.from_table(flat)
        if exact := split_plain(_plain_meta(table.meta))[0]:
            info = votable.tree.Info(name=META_INFO, value=to_json(exact))
            document.get_first_table().infos.append(info)
        document.to_xml(str(path))


def _cell(value: Any) -> Any:
    if value is np.ma.masked or value is None:
        return ""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str) and value.lstrip("'").startswith(FORMULA_STARTS):
        return "'" + value  # or a spreadsheet would run it
    return value


def _is_like_a_comment(cell: Any) -> bool:
    return str(cell).lstrip().startswith("#")


def _write_csv(table: Table, path: Path) -> None:
    flat = flattened(table)
    with path.open("w", encoding="utf-8", newline="") as stream:
        plain, quoting = csv.writer(stream), csv.writer(stream, quoting=csv.QUOTE_ALL)
        for row in itertools.chain([flat.colnames], flat.iterrows()):
            cells = [_cell(value) for value in row]
            (quoting if cells and _is_like_a_comment(cells[0]) else plain).writerow(cells)


def _ellipses(table: Table, unit: u.UnitBase, beam: float, turn: Any) -> dict[int, str]:
    """For each resolved row, DS9's two radii and angle. Like a circle's, a radius is a FWHM."""
    found = table_ellipses(table)
    if found is None or not found[0].unit.is_equivalent(unit):
        return {}
    major, minor = (size.to_value(unit) for size in found[:2])
    angle = (found[2].to_value(u.deg) + turn + 90) % 180  # DS9 counts from the west, or from +x
    return {
        k: f"{np.hypot(major[k], beam):.6g},{np.hypot(minor[k], beam):.6g},{angle[k]:.2f}"
        for k in np.flatnonzero(major > 0).tolist()
    }


def _write_regions(table: Table, path: Path) -> None:
    fwhm = table.meta.get("fwhm")
    if "x_centroid" in table.colnames and not has_positions(table):
        system, size = "image", f"{fwhm:.4g}" if isinstance(fwhm, numbers.Real) else None
        x, y = np.asarray(table["x_centroid"]) + 1, np.asarray(table["y_centroid"]) + 1
        ellipses = _ellipses(table, u.pix, float(size or 0), 0)
    else:
        coords = table_positions(table)
        system = "icrs"
        size = f"{np.ravel(fwhm.to_value(u.deg))[0]:.6g}" if isinstance(fwhm, u.Quantity) else None
        x, y = coords.icrs.ra.deg, coords.icrs.dec.deg
        turn = turn_to_icrs(coords) if "position_angle" in table.colnames else 0
        ellipses = _ellipses(table, u.deg, float(size or 0), turn)
    labels = table["id"] if "id" in table.colnames else range(1, len(table) + 1)
    lines = ["# Region file format: DS9 version 4.1", system]
    for k, (a, b, label) in enumerate(zip(x, y, labels, strict=True)):
        if np.isfinite(a + b):
            at = f"{a:.7f},{b:.7f}"
            shape = f"point({at})" if size is None else f"circle({at},{size})"
            shape = f"ellipse({at},{ellipses[k]})" if k in ellipses else shape
            # Braces, semicolons and line breaks would end the label and start a command.
            text = re.sub(r"[{};\x00-\x1f]", " ", str(label))
            lines.append(f"{shape} # text={{{text}}}")
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _without_format_functions(table: Table) -> Table:
    names = [name for name, column in table.columns.items() if callable(column.info.format)]
    result = table.copy() if names else table
    for name in names:
        result[name].info.format = None
    return result


def _write_ecsv(table: Table, path: Path) -> None:
    table = _without_format_functions(table)
    first: Any = next(iter(table.itercols()), None)
    is_text = getattr(first, "dtype", np.dtype(float)).kind in "OSU"
    starts = [*table.colnames[:1], *(first.tolist() if is_text else ())]
    quoting = csv.QUOTE_ALL if any(map(_is_like_a_comment, starts)) else csv.QUOTE_MINIMAL
    writer = ascii.get_writer(writer_cls=ascii.Ecsv, fast_writer=False)
    writer.header.splitter.quoting = writer.data.splitter.quoting = quoting
    lines = writer.write(writer.update_table_data(table))
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8", newline="")


def write_table(
    table: Table, path: PathLike, *, overwrite: bool = False, key: str = "sources"
) -> None:
    """Write a table of sources or of power, in the format that the file's suffix names.

    The write is atomic: the file appears, or replaces an old one, only once it is complete.

    * ``.asdf`` and ``.ecsv`` keep everything.
    * ``.fits`` or ``.fit``, ``.vot`` or ``.xml`` (VOTable), and ``.csv`` hold positions as two
      columns of degrees, and times as ISO text. CSV has no units or metadata, and text that a
      spreadsheet would run as a formula gets a leading ``'``.
    * ``.reg`` is a DS9 region file. Each row is a circle whose radius is the beam's FWHM, a point
      if that is unknown, or an ellipse if the source is resolved.

    A print format that the file cannot hold, such as a function, is left out; the values are kept.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The table. For a `CrossMatch`, pass its ``table``.
    path : path-like
        The file to write, with one of the suffixes above. Its folder must exist.
    overwrite : bool, default False
        Whether to replace an existing file.
    key : str, default "sources"
        The table's name in the tree of an ASDF file. Other formats ignore it.

    Raises
    ------
    FileExistsError
        If the file exists and ``overwrite`` is False.
    TypeError
        If ``table`` is not a table, as when a finder found nothing and returned None.
    ValueError
        If the suffix is unknown, or a table for DS9 has no positions.

    Warns
    -----
    MetadataWarning
        If FITS or VOTable cannot hold some characters or a long column name, which are then
        escaped or shortened.

    See Also
    --------
    read_catalogue : Read a table of sources back.

    Examples
    --------
    >>> from pathlib import Path
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import QTable
    >>> import astro_cmbwave as cw
    >>> table = QTable({"name": ["=A1"], "coord": SkyCoord([10], [20], unit="deg")})
    >>> cw.write_table(table, "sources.csv")
    >>> print(Path("sources.csv").read_text())
    name,ra,dec
    '=A1,10.0,20.0
    """
    if table is None:
        raise TypeError(
            "The table is None, as when a finder finds nothing; there is nothing to write."
        )
    if not isinstance(table, Table):
        raise TypeError(f"Expected a table, not {table!r}; for a cross-match, pass its .table.")
    kind = format_of(path, TABLE_FORMATS)
    if kind == "asdf":
        write_asdf({key: table}, path, overwrite=overwrite)
        return
    writers = {
        "fits": _write_fits,
        "ecsv": _write_ecsv,
        "csv": _write_csv,
        "votable": _write_votable,
        "ds9": _write_regions,
    }
    with atomic(path, overwrite) as scratch:
        writers[kind](table, scratch)
