"""Bandpasses from files."""

import re

import astropy.units as u
from astropy.table import Table

from ..._core import FileFormatError
from ...instrument import planck_band
from .._files import PathLike, existing_file, parsing
from ._numbers import bare_name, numbers_in, read_numbers, unit_label


def bandpass_in_file(path: PathLike, frequency: u.Quantity | None) -> Table:
    """Columns of frequency and transmission. Of a FITS file's several, ``frequency`` picks one."""
    path = existing_file(path)
    name = None if frequency is None else planck_band(frequency.to(u.GHz, u.spectral()))
    with parsing(path, "a bandpass"):
        table = read_numbers(
            path, prefix="BANDPASS", band=name and name.removeprefix("planck_"), option="frequency"
        )
        if len(table.colnames) < 2:
            raise FileFormatError(
                "it needs a column of frequency and one of transmission; add that."
            )
        spectral, *others = table.itercols()
        passed = next((c for c in others if re.match("trans|resp", bare_name(c.name))), others[0])
        notes = re.findall(r"[kMGT]?Hz", " ".join([spectral.name, *table.meta["comments"]]))
        text = unit_label(spectral) or (notes[0] if len(set(notes)) == 1 else "")
        unit = u.Unit(text, parse_strict="silent")
        if not unit.is_equivalent(u.Hz, u.spectral()):
            raise FileFormatError(
                "its first column states no unit; name it such as 'frequency [GHz]'."
            )
        return Table({"frequency": numbers_in(spectral) * unit, "transmission": numbers_in(passed)})
