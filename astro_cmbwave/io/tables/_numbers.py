"""Small tables of numbers, in text or FITS: what beams, spectra and bandpasses are kept in."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table

from ..._core import FileFormatError, decoded, open_bytes, read_bytes, read_delimited
from ..fits import open_fits

# No beam or spectrum is longer. A larger file is something else, and is refused unread.
_MOST_BYTES, _MOST_ROWS = 2**25, 2**20
_ELL = re.compile(r"(l|ell?|ℓ|multipoles?)(moment|number|eff)?")


def bare_name(name: str) -> str:
    """A column's name in small letters and digits, without CLASS's number or a unit in brackets."""
    name = re.sub(r"^\d+:|\s*\[.*\]|\s+\(.*\)|\([^()]*K[^()]*\)", "", name)
    return re.sub(r"[\W_]", "", name).lower()


def unit_label(column: Any) -> str:
    """The unit that a column states, in itself or in brackets after its name."""
    brackets = re.findall(r"[\[(]([^\[\]()]*)[\])]", column.name)
    return str(column.meta.get("unit") or (brackets[-1] if brackets else ""))


def ell_column(table: Table) -> str | None:
    return next((name for name in table.colnames if _ELL.fullmatch(bare_name(name))), None)


def has_no_axis(table: Table) -> bool:
    """Whether no column rises, as one of ell or of angle would in most of its rows."""
    numeric = [np.ma.filled(c, 0) for c in table.itercols() if c.dtype.kind in "iuf"]
    return (
        len(numeric) == len(table.columns)
        and len(table) > 9
        and not any(np.mean(np.diff(c) > 0) > 0.8 for c in numeric)
    )


def numbers_in(column: Any, *, may_start_blank: bool = False) -> np.ndarray:
    """A column's values, each of which must be a finite number; or 0, for ell = 0 and 1."""
    blank = np.ma.getmaskarray(column)
    if column.dtype.kind in "iuf":
        values = np.where(blank, np.nan, np.ma.getdata(column)).astype(float)
    else:
        values = np.array([_float_or_nan(cell) for cell in np.ma.getdata(column).tolist()])
    if may_start_blank and column.dtype.kind in "iuf" and np.isnan(values[0]):
        values[:2] = np.nan_to_num(values[:2], posinf=np.inf)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        held = "nothing" if blank[row] else repr(str(column[row]))
        raise FileFormatError(
            f"row {row + 1} of column {column.name!r} holds {held}, not a finite number; correct "
            "or remove that row."
        )
    return values


def _float_or_nan(cell: Any) -> float:
    try:
        return float(cell.replace(",", "."))
    except (AttributeError, ValueError):
        return np.nan


def _in_band(name: str, band: str) -> bool:
    """Whether an extension such as BEAMWF_030X030 or BANDPASS_F100 is of this band."""
    tail = re.sub(r"^[A-Z]+_", "", name.upper())
    halves = {half.lstrip("F0") for half in tail.split("X")}
    return band.upper() in (name.upper(), tail) or halves == {band.upper().lstrip("F0")}


def _chosen(hdus: fits.HDUList, prefix: str, band: Any, option: str) -> Any:
    held = [hdu for hdu in hdus if not hdu.is_image or 0 < len(hdu.shape) <= 2]
    held = [hdu for hdu in held if hdu.name.startswith(prefix)] or held
    if not held:
        raise FileFormatError("it holds no table; check that it is the right file.")
    found = (
        held
        if band is None or len(held) == 1
        else [hdu for hdu in held if _in_band(hdu.name, str(band))]
    )
    if not found or (len(found) > 1 and found[0].name.startswith(prefix)):
        names = ", ".join(hdu.name or "(unnamed)" for hdu in held)
        raise FileFormatError(f"it holds {names}; choose one with {option}=.")
    return found[0]


def _from_fits(path: Path, prefix: str, band: Any, option: str) -> Table:
    with open_fits(path, most_unpacked=16 * _MOST_BYTES) as hdus:
        hdu = _chosen(hdus, prefix, band, option)
        is_map = {"NSIDE", "ORDERING", "PIXRESOL", "CTYPE2"} & set(hdu.header)
        if is_map or hdu.size > _MOST_BYTES or hdu.header.get("NAXIS2", 0) > _MOST_ROWS:
            raise FileFormatError(
                "it holds a sky map or a table as large; check that it is the right file."
            )
        if hdu.is_image:
            rows = np.atleast_2d(hdu.data)
            columns = rows.T if len(rows) > rows.shape[1] else rows
            table = Table(list(columns), names=[f"col{k + 1}" for k in range(len(columns))])
            table[table.colnames[-1]].meta["unit"] = hdu.header.get("BUNIT")
        else:
            table = Table()
            for described in hdu.data.columns:
                values = np.ravel(hdu.data[described.name])  # a row may hold a whole vector
                if not table.columns or len(values) == len(table):
                    table.add_column(Column(values, described.name, meta={"unit": described.unit}))
        first = hdu.header.get("L_MIN", hdu.header.get("LMIN", 0))
        table.meta.update(comments=[], first_ell=int(first), is_fits=True, name=hdu.name)
        return table


def read_numbers(
    path: Path, *, prefix: str = "\0", band: Any = None, option: str = "band"
) -> Table:
    """A table with the lines above it as ``meta["comments"]``.

    Of FITS extensions whose names start with ``prefix``, ``band`` picks one; the user sets that
    through ``option``.
    """
    with open_bytes(path) as stream:
        if stream.read(9) == b"SIMPLE  =":
            return _from_fits(path, prefix, band, option)
    text = decoded(read_bytes(path, _MOST_BYTES), words_matter=False)
    if text.count("\n") > 2 * _MOST_ROWS:
        raise FileFormatError(
            f"it has over {2 * _MOST_ROWS:,} lines; check that it is the right file, or thin it."
        )
    if text.lstrip().startswith("# %ECSV"):
        table = Table.read(text.lstrip().split("\n"), format="ascii.ecsv")
        for column in table.itercols():
            column.meta["unit"] = column.unit
        table.meta.setdefault("comments", [])
    else:
        table = read_delimited(text)
    if table is None or not len(table):
        raise FileFormatError("it holds no rows of numbers; check that it is the right file.")
    return table


def by_ell(ell: np.ndarray, values: np.ndarray, below: float) -> np.ndarray:
    """Values at every ell from 0, from those listed from at most 2; the rest are ``below``."""
    for row in np.flatnonzero(np.diff(ell, prepend=np.clip(np.floor(ell[0]), 0, 2) - 1) != 1)[:1]:
        raise FileFormatError(
            f"row {row + 1} has ell = {ell[row]:g}, so it does not count every ell from 2; "
            "interpolate it, and pass it as an array from ell = 0."
        )
    return np.concatenate([np.full(int(ell[0]), below), values])
