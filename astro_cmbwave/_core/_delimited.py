"""The one reader of text tables, as people, spreadsheets and archives save them."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ._cells import column_of, decimal_mark, is_blank, is_number_text
from ._exceptions import FileFormatError, MetadataWarning

_SEPARATORS = ("\t", ";", "|", ",", " ")
# How far down a file its header or first row may stand.
_MOST_LINES_BEFORE = 2000
_COMMENT_MARKS = ("#", "%", "!", "//")
_SEXAGESIMAL = re.compile(r"[+\-\N{MINUS SIGN}]?\d{1,3}([:hd°]\d\d?|( \d\d?){2})[\d.,:ms'\"′″]*")
# A word of a header goes on through any brackets, as in "S(20 GHz) [Jy]".
_NAME = re.compile(r'"[^"]*"|(?:\s*\[[^\]]*\]|\s*\([^)]*\)|\S)+')

# The columns that a caller cannot do without, given all the names; None if they are not there.
KeyFinder = Callable[[list[str]], Sequence[str] | None]


class _Layout(NamedTuple):
    separator: str
    names: list[str]
    lines_before: int


def _rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each row's line number and stripped cells."""
    if separator == " ":
        return [(n, _words(line)) for n, line in enumerate(text.split("\n"), 1)]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t")
    return [
        (reader.line_num, [cell.strip(" \t\xa0\u200b\ufeff") for cell in row]) for row in reader
    ]


def _cells(line: str, separator: str) -> list[str]:
    return next((cells for _, cells in _rows(line, separator)), [])


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _names(line: str, separator: str) -> list[str]:
    line = line.lstrip("#%! ") if line.startswith(_COMMENT_MARKS) else line
    if separator != " ":
        return _cells(line, separator)
    return [word.strip().strip('"') for word in _NAME.findall(line)]


def _rejoined(line: str, width: int, keys: Sequence[int]) -> list[str]:
    """A row with spaces in some cells: in sexagesimal keys, or in text between wider gaps."""
    words = _words(line)
    if len(words) <= width:
        return words
    for pieces in 3, 2:
        if len(words) == width + len(keys) * (pieces - 1):
            cells = list(words)
            for k in sorted(keys):
                cells[k : k + pieces] = [" ".join(cells[k : k + pieces])]
            if all(re.fullmatch(r"\D?\d{1,3}( [0-5]?\d)+(\.\d*)?", cells[k]) for k in keys):
                return cells
    cells = re.split(r"\s{2,}|\t", line.strip())
    return cells if len(cells) == width else words


def _named_layout(lines: list[str], find_keys: KeyFinder) -> _Layout | None:
    """By a line that names the key columns."""
    numbered = list(enumerate(lines[:_MOST_LINES_BEFORE], 1))
    # A commented line counts only if no plain one does, and then the last before the data.
    plain = [(n, line) for n, line in numbered if not line.startswith("#")]
    commented = [(n, line) for n, line in numbered if line.startswith("#")]
    for separators in _SEPARATORS[:-1], _SEPARATORS[-1:]:
        for (number, line), separator in itertools.product(plain + commented[::-1], separators):
            if separator not in line or not (keys := find_keys(names := _names(line, separator))):
                continue
            if separator == " ":  # words of a title may name the keys too, but no data follow them
                rows = (row for row in lines[number:] if row.strip() and not row.startswith("#"))
                row, places = next(rows, None), [names.index(key) for key in keys]
                if row is not None and len(_rejoined(row, len(names), places)) != len(names):
                    continue
            return _Layout(separator, names, number)
    return None


def _share_of_numbers(line: str, separator: str) -> float:
    cells = [cell for cell in _cells(line, separator) if not is_blank(cell)]
    numbers = sum(is_number_text(cell) or bool(_SEXAGESIMAL.fullmatch(cell)) for cell in cells)
    return numbers / len(cells) if cells and numbers >= min(2, len(cells)) else 0.0


def _starts_the_rows(sample: list[str], separator: str) -> bool:
    """A title, or a count of the rows, may hold numbers too; but it is unlike what follows."""
    first, *later = (_share_of_numbers(line, separator) for line in sample)
    widths = [len(_cells(line, separator)) for line in sample]
    is_count = widths[0] == 1 < min(widths[1:], default=1)
    return first > 0 and not is_count and first > float(np.median(later or [0])) - 0.15


def _numeric_layout(lines: list[str]) -> _Layout | None:
    """By the first rows of numbers. The last line above them that fits, if any, names them."""
    plain = [
        (n, line)
        for n, line in enumerate(lines[:_MOST_LINES_BEFORE])
        if line.strip(" \t;,|") and not line.lstrip().startswith(_COMMENT_MARKS)
    ]
    for k, (number, line) in enumerate(plain):
        sample = [row for _, row in plain[k : k + 20]]
        separators = [
            s for s in _SEPARATORS if (s in line or s == " ") and _share_of_numbers(line, s)
        ]
        if not separators:
            continue
        separator = max(separators, key=lambda s: sum(_share_of_numbers(r, s) for r in sample))
        if not _starts_the_rows(sample, separator):
            continue
        first = _cells(line, separator)
        for number_above, above in reversed(plain[:k]):  # rows with a bad cell are still rows
            cells = _cells(above, separator)
            after_name = cells[-max(2, len(first) - 1) :]
            if not (len(cells) == len(first) and is_number_text(cells[0])) and not (
                len(cells) >= len(first) > 2 and all(map(is_number_text, after_name))
            ):
                break
            number = number_above
        for above in reversed(lines[:number]):
            names = _names(re.sub(r"\s\([^()]*\s[^()]*\)\s*$", "", above), separator)
            if len(names) == len(first) and _are_names(names, first):
                return _Layout(separator, names, number)
        return _Layout(separator, [f"col{n}" for n in range(1, len(first) + 1)], number)
    return None


def _are_names(names: list[str], first_row: list[str]) -> bool:
    return all(
        not cell
        or (re.search(r"[^\W\d]", name) and not is_number_text(name) and name[0] not in "[(")
        for name, cell in zip(names, first_row, strict=True)
    )


def _is_unit_row(cells: list[str], keys: list[int]) -> bool:
    return (
        any(cells[k] for k in keys)
        and not any(
            re.search(r"\d", cells[k]) and not re.search("1950|2000", cells[k]) for k in keys
        )
        and not any(map(is_number_text, cells))
    )


def _without_comments(body: str, separator: str, width: int, keys: list[int]) -> str:
    """Blank the lines that start with #, unless they are rows whose first cell does, like #1."""
    kept = 0

    def judged(line: re.Match[str]) -> str:
        nonlocal kept
        cells = _cells(line[0], separator)
        if not keys or 0 in keys or len(cells) != width or re.match(r"#(\s|#|$)", cells[0]):
            return ""
        is_row = all(re.match(r"[+\-\N{MINUS SIGN}]?\d", cells[k]) for k in keys)
        kept += is_row
        return line[0] if is_row else ""

    body = re.sub(r"(?m)^ *#.*$", judged, body)
    if kept:
        warnings.warn(
            f"{kept} line(s) of the table start with # and were read as rows; if they are "
            "comments, put a space after the #.",
            MetadataWarning,
            stacklevel=2,
        )
    return body


def _body(lines: list[str], layout: _Layout, keys: list[int]) -> list[list[str]]:
    """The rows under the header, each with a cell for every name."""
    separator, names, before = layout
    # VizieR's next table starts with one of these.
    text = re.split(r"(?m)^#(?:Table|RESOURCE)", "\n".join(lines[before:]))[0]
    text = _without_comments(text, separator, len(names), keys)
    width, rows = max(k + 1 for k, name in enumerate(names) if name), []
    for number, cells in _rows(text, separator):
        if separator == " " and len(cells) > width:
            cells = _rejoined(lines[before + number - 1], width, keys)
        if cells == names or not "".join(cells).strip("-=:+` "):
            continue
        if len(cells) < width or any(cells[len(names) :]):
            raise FileFormatError(
                f"line {before + number} has {len(cells)} values for {width} columns; fill in "
                "those that are missing, remove it if it is a note, or quote the values that hold "
                "the separator."
            )
        rows.append((cells + [""] * len(names))[: len(names)])
    return rows


def _plain_numbers(lines: list[str], layout: _Layout) -> Table | None:
    """At NumPy's speed, a long table that holds nothing but finite numbers under distinct names."""
    separator, names, before = layout
    if len(lines) < _MOST_LINES_BEFORE or len(set(filter(None, names))) < len(names):
        return None
    rows = [line for line in lines[before:] if not line.startswith("# ")]
    some = [_cells(line, separator) for line in rows[:_MOST_LINES_BEFORE]]
    if separator != "," and decimal_mark(some) == ",":
        rows = [line.replace(",", ".") for line in rows]
    try:
        numbers = np.loadtxt(rows, ndmin=2, delimiter=separator.strip(" ") or None, comments=None)
    except ValueError:
        return None
    is_whole = numbers.shape[1] == len(names) and np.isfinite(numbers).all()
    return Table(numbers, names=names) if is_whole else None


def read_delimited(text: str, find_keys: KeyFinder | None = None) -> Table | None:
    """The first table in a text, or None. Its ``meta["comments"]`` are the lines above its rows.

    The header is the first line in which ``find_keys`` finds its columns. Failing that the table
    starts with its first rows of numbers, and columns that nothing names are ``col1`` and so on.
    """
    lines = text.split("\n")
    layout = (find_keys and _named_layout(lines, find_keys)) or _numeric_layout(lines)
    if not layout:
        return None
    names, notes = layout.names, [line for line in lines[: layout.lines_before] if line.strip()]
    if find_keys is None and (table := _plain_numbers(lines, layout)) is not None:
        table.meta["comments"] = notes
        return table
    keys = [names.index(name) for name in (find_keys and find_keys(names)) or ()]
    rows = _body(lines, layout, keys)
    units = rows.pop(0) if rows and _is_unit_row(rows[0], keys) else [""] * len(names)
    columns = list(zip(*rows, strict=True)) or [()] * len(names)
    decimal, seen = decimal_mark(columns), Counter[str]()
    table = Table(meta={"comments": notes})
    for k, (name, cells, unit) in enumerate(zip(names, columns, units, strict=True)):
        if name or any(cells):
            name = name or f"col{k + 1}"
            seen[name] += 1
            if seen[name] > 1 and names.index(name) in keys:
                raise FileFormatError(
                    f"two columns are called {name!r}; rename the one that is not the position."
                )
            name = name if seen[name] == 1 else f"{name}_{seen[name]}"
            table.add_column(column_of(name, cells, unit, decimal))
    return table
