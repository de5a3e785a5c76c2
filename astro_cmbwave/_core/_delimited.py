"""Text tables as people, spreadsheets and VizieR save them."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ._exceptions import FileFormatError, MetadataWarning
from ._filters import ignoring

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
_BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "..."}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_GROUPED_WITH_DECIMALS = re.compile(r"[+-]?\d{1,3}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*(?!\1)[.,]\d+")
# The characters by which a spreadsheet takes a cell for a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def decoded(raw: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise FileFormatError(f"it is not {encoding} text; pass the right encoding=.") from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                "The catalogue is not UTF-8, so its text was read as Windows-1252; if names look "
                "wrong, pass encoding=.",
                MetadataWarning,
                stacklevel=2,
            )
    if "\0" in text:
        raise FileFormatError(
            "it is no FITS, VOTable, ASDF or text table; save it as one of them, such as CSV."
        )
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each row's line number and stripped cells."""
    if separator == " ":
        lines = enumerate(text.split("\n"), 1)
        return [(n, _words(line)) for n, line in lines]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    return [
        (reader.line_num, [cell.strip(" \t\xa0\u200b\ufeff") for cell in row]) for row in reader
    ]


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _find_header(text: str, is_header: Callable[[list[str]], bool]) -> tuple[str, list[str], int]:
    """The separator, the column names, and the number of the line that holds them."""
    lines = text.split("\n")
    # A commented line counts only if no plain one does, and then the last before the data.
    plain = [(n, line) for n, line in enumerate(lines[:2000], 1) if not line.startswith("#")]
    commented = [
        (n, line.lstrip("# ")) for n, line in enumerate(lines[:2000], 1) if line.startswith("#")
    ]
    for separators in _SEPARATORS[:-1], _SEPARATORS[-1:]:
        for number, line in plain + commented[::-1]:
            for separator in separators:
                if separator in line and is_header(names := _rows(line, separator)[0][1]):
                    following = (
                        row for row in lines[number:] if row.strip() and not row.startswith("#")
                    )
                    sample = next(following, None)
                    # Words of a title may name coordinates too, but no data follow them.
                    if separator != " " or sample is None or len(_words(sample)) == len(names):
                        return separator, names, number
    shown = next((line for _, line in plain if line.strip()), "")[:80]
    raise FileFormatError(
        f"no line names columns of sky positions (the first is {shown!r}); name them RA and Dec, "
        "or GLON and GLAT, or say which they are with columns=."
    )


def _number_text(cell: str) -> str:
    """Without any thousands marks that a decimal mark of another kind makes certain."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    grouped = _GROUPED_WITH_DECIMALS.fullmatch(cell)
    return cell.replace(grouped[1], "") if grouped else cell


def _is_unit_row(cells: list[str], positions: list[int]) -> bool:
    return not any(
        (re.search(r"\d", cells[k]) and not re.search("1950|2000", cells[k]))
        or _NUMBER.fullmatch(cells[k])
        for k in positions
    ) and not any(_NUMBER.fullmatch(_number_text(cell)) for cell in cells)


def _column(name: str, cells: list[str], unit: str, decimal: str | None) -> Column:
    """Numbers if every cell is one, and else the text as it stands."""
    numbers = [_number_text(cell) for cell in cells]
    blank = np.array([cell.lower() in _BLANKS for cell in cells], dtype=bool)
    filled = [cell for cell, empty in zip(numbers, blank, strict=True) if not empty]
    values: Any
    # A leading zero marks a name or code, such as 0003-066 or 007.
    if filled and all(
        _NUMBER.fullmatch(cell) and not re.fullmatch(r"0\d+", cell) for cell in filled
    ):
        commas = [cell for cell in filled if "," in cell]
        if commas and decimal != "," and all(_GROUPED.fullmatch(cell) for cell in commas):
            if decimal is None:
                raise FileFormatError(
                    f"in column {name!r}, {commas[0]!r} could have a decimal or a thousands comma; "
                    "save it with decimal points."
                )
            numbers = [cell.replace(",", "") for cell in numbers]
        whole = all(re.fullmatch(r"[+-]?\d+", cell) for cell in filled)
        if whole and any(abs(int(cell)) >= 2**63 for cell in filled):
            values = np.array(cells)
        else:
            texts = [
                "0" if empty else cell.replace(",", ".")
                for cell, empty in zip(numbers, blank, strict=True)
            ]
            values = np.array(
                [int(text) for text in texts] if whole else texts,
                dtype=np.int64 if whole else float,
            )
    else:
        blank = np.array([not cell for cell in cells], dtype=bool)
        # Our writer, like a spreadsheet, puts a quote before text that looks like a formula.
        values = np.array(
            [
                cell[1:]
                if cell[:1] == "'" and cell.lstrip("'").startswith(FORMULA_STARTS)
                else cell
                for cell in cells
            ],
            dtype=str,
        )
    column = MaskedColumn(values, name, mask=blank) if blank.any() else Column(values, name)
    if unit := unit.strip('"[]() -'):
        with ignoring(u.UnitsWarning):
            column.unit = u.Unit(unit, parse_strict="silent")
    return column


def _decimal_mark(rows: list[list[str]]) -> str | None:
    """The file's decimal mark, where some number leaves no doubt of it."""
    numbers = [cell for row in rows for cell in map(_number_text, row) if _NUMBER.fullmatch(cell)]
    if any("," in cell and not _GROUPED.fullmatch(cell) for cell in numbers):
        return ","
    return "." if any("." in cell for cell in numbers) else None


def _without_comments(body: str, separator: str, width: int, positions: list[int]) -> str:
    """Blank the lines that start with #, unless they are rows whose first cell does, like #1."""
    kept = 0

    def judged(line: re.Match[str]) -> str:
        nonlocal kept
        cells = _rows(line[0], separator)[0][1]
        if 0 in positions or len(cells) != width or re.match(r"#(\s|#|$)", cells[0]):
            return ""
        is_row = all(re.match(r"[+\-\N{MINUS SIGN}]?\d", cells[k]) for k in positions)
        kept += is_row
        return line[0] if is_row else ""

    body = re.sub(r"(?m)^#.*$", judged, body)
    if kept:
        warnings.warn(
            f"{kept} line(s) of the catalogue start with # and were read as sources; if they are "
            "comments, put a space after the #.",
            MetadataWarning,
            stacklevel=2,
        )
    return body


def read_delimited(text: str, find_positions: Callable[[list[str]], Any]) -> Table:
    """The first table whose header has position columns, as ``find_positions(names)`` judges."""
    separator, names, line = _find_header(text, lambda cells: find_positions(cells) is not None)
    positions = [names.index(name) for name in find_positions(names)[:2]]
    after = "\n".join(text.split("\n")[line:])
    body = re.split(r"(?m)^#(?:Table|RESOURCE)", after)[0]  # up to VizieR's next table
    rows: list[list[str]] = []
    units = None
    body = _without_comments(body, separator, len(names), positions)
    for number, cells in _rows(body, separator):
        if (
            not any(cells)
            or cells == names
            or all(re.fullmatch(r"[-=:+ ]*", cell) for cell in cells)
        ):
            continue
        if any(cells[len(names) :]) or (
            len(cells) <= max(positions) or (separator == " " and len(cells) < len(names))
        ):
            raise FileFormatError(
                f"line {line + number} has {len(cells)} values under {len(names)} column names; "
                "remove "
                "it if it is a note, or quote the values that hold the separator."
            )
        cells = (cells + [""] * len(names))[: len(names)]
        if (
            not rows
            and units is None
            and any(cells[k] for k in positions)
            and _is_unit_row(cells, positions)
        ):
            units = cells
        else:
            rows.append(cells)
    decimal, seen, table = _decimal_mark(rows), Counter[str](), Table()
    for k, name in enumerate(names):
        cells = [row[k] for row in rows]
        if name or any(cells):
            name = name or f"col{k + 1}"
            seen[name] += 1
            if seen[name] > 1 and names.index(name) in positions:
                raise FileFormatError(
                    f"two columns are called {name!r}; rename the one that is not the position."
                )
            table.add_column(
                _column(
                    name if seen[name] == 1 else f"{name}_{seen[name]}",
                    cells,
                    units[k] if units else "",
                    decimal,
                )
            )
    return table
