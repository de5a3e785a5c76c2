"""Bandpasses from files."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..._core import FileFormatError
from ...instrument import planck_band
from .._files import PathLike, existing_file, parsing
from ._numbers import bare_name, numbers_in, read_numbers, unit_label

# These weight antenna temperature, which is intensity over frequency squared.
_OF_LFI = re.compile(r"BANDPASS_F?0(30|44|70)")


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
        place, transmission = numbers_in(spectral) * unit, numbers_in(passed)
        if _OF_LFI.match(table.meta.get("name", "")):
            ghz = place.to_value(u.GHz, u.spectral())
            transmission = transmission * (np.median(ghz) / np.where(ghz > 0, ghz, np.inf)) ** 2
        return Table({"frequency": place, "transmission": transmission})
