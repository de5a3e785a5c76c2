"""The cells of a text table as numbers or as text."""

import contextlib
import itertools
import re
import unicodedata
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn

from ._exceptions import FileFormatError
from ._filters import ignoring

_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "..."}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(r"[+-]?\d{1,3}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
# The characters by which a spreadsheet takes a cell for a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_FORTRAN = re.compile(r"[+-]?\d*\.\d+[dD][+-]\d+", re.ASCII)
_PLAIN_DECIMALS = re.compile(r"[-+.\deE\n]*", re.ASCII)


def _number_text(cell: str) -> str:
    """In ASCII, without any thousands marks that a decimal mark of another kind makes certain."""
    if not cell.isascii():
        wide = (unicodedata.normalize("NFKC", c) if "！" <= c <= "～" else c for c in cell)
        cell = re.sub("^[\N{MINUS SIGN}\N{EN DASH}]", "-", "".join(wide)).replace(
            "\N{MINUS SIGN}", "-"
        )
    if grouped := _GROUPED_WITH_DECIMALS.fullmatch(cell):
        return cell.replace(grouped[1], "")
    return cell.upper().replace("D", "E") if _FORTRAN.fullmatch(cell) else cell


def is_number_text(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_number_text(cell)))


def is_blank(cell: str) -> bool:
    """Whether this stands for a missing number."""
    return cell.lower() in _BLANKS


def decimal_mark(columns: Sequence[Sequence[str]]) -> str | None:
    """The table's decimal mark, where some number leaves no doubt of it."""
    for mark in ",.":
        cells = (_number_text(cell) for column in columns for cell in column if mark in cell)
        if any(mark in c and _NUMBER.fullmatch(c) and not _GROUPED.fullmatch(c) for c in cells):
            return mark
    return None


def _numbers(name: str, cells: Sequence[str], decimal: str | None) -> np.ndarray | None:
    """The cells as integers or floats; None if any is something else."""
    joined = "\n".join(cells)
    if joined.count(".") == len(cells) and _PLAIN_DECIMALS.fullmatch(joined):
        with contextlib.suppress(ValueError):  # the usual case, at NumPy's speed
            return np.array(cells, float)
    texts = [_number_text(cell) for cell in cells]
    # A leading zero marks a name or code, such as 0003-066 or 007.
    if not all(_NUMBER.fullmatch(text) and not re.fullmatch(r"0\d+", text) for text in texts):
        return None
    commas = [text for text in texts if "," in text]
    if commas and decimal != "," and all(_GROUPED.fullmatch(text) for text in commas):
        if decimal is None:
            raise FileFormatError(
                f"in column {name!r}, {commas[0]!r} could have a decimal or a thousands comma; "
                "save it with decimal points."
            )
        texts = [text.replace(",", "") for text in texts]
    # Only a float keeps the sign of -00 degrees.
    if not all(re.fullmatch(r"(?!-0+$)[+-]?\d+", text) for text in texts):
        return np.array([text.replace(",", ".") for text in texts], float)
    whole = [int(text) for text in texts]
    return np.array(whole, np.int64) if max(map(abs, whole)) < 2**63 else None


def _unquoted(cell: str) -> str:
    """Our writer, like a spreadsheet, puts a quote before text that looks like a formula."""
    return cell[1:] if cell[:1] == "'" and cell.lstrip("'").startswith(FORMULA_STARTS) else cell


def column_of(name: str, cells: Sequence[str], unit: str, decimal: str | None) -> Column:
    """Numbers if every cell is one, and else the text as it stands."""
    blank = np.array([is_blank(cell) for cell in cells], bool)
    filled = list(itertools.compress(cells, ~blank))
    numbers = _numbers(name, filled, decimal) if filled else None
    if numbers is None:
        values = np.array([_unquoted(c) for c in cells], str)
        blank = np.array([not c for c in cells], bool)
    else:
        values = np.zeros(len(cells), numbers.dtype)
        values[~blank] = numbers
    column = MaskedColumn(values, name, mask=blank) if blank.any() else Column(values, name)
    if unit := unit.strip('"[]() -'):
        with ignoring(u.UnitsWarning):
            column.unit = u.Unit(unit, parse_strict="silent")
    return column
