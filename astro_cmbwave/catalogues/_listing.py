"""One side of a cross-match: a table, its positions, and the numbers in its columns."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from .._core import warn_of_metadata
from ..geometry import FRAMES, to_vectors
from ._columns import as_qtable, float_values
from ._positions import table_positions

_ERROR_COLUMN = "position_err"


def as_table(given: Any) -> Table:
    """A table from a table, a path, a SkyCoord or None."""
    if isinstance(given, str | os.PathLike):
        from ..io import read_catalogue

        given = read_catalogue(given)
    elif given is None:  # what a finder gives for an empty sky
        given = SkyCoord([], [], unit="deg")
    if isinstance(given, SkyCoord):
        given = QTable({"coord": given.reshape(-1)})
    if not isinstance(given, Table):
        raise TypeError(f"Expected a table, a SkyCoord or a path, not a {type(given).__name__}.")
    return given


def in_radians(angles: Any, name: str) -> np.ndarray:
    """Errors of position, which may be 0, or NaN where they are blank."""
    unit = getattr(angles, "unit", None)
    if unit is None or not unit.is_equivalent(u.rad):
        raise u.UnitsError(
            f"{name} must be an angle, but has {f'the unit {unit}' if unit else 'no unit'}; give "
            "it one, as in 2 * u.arcsec."
        )
    values = float_values(angles, name) * unit.to(u.rad)
    if np.any(values < 0):
        raise ValueError(f"{name} has negative values; mask them, or correct them.")
    return np.where(np.isfinite(values), values, np.nan)


class Listing:
    """The arrays hold only the rows that have a position, whose numbers are ``placed``."""

    def __init__(self, given: Any, noun: str) -> None:
        given = as_table(given)
        self._noun, self.table, self.coords = noun, as_qtable(given), table_positions(given)
        vectors = to_vectors(self.coords, FRAMES["equatorial"])
        self.placed = np.flatnonzero(np.isfinite(vectors[:, 0] + vectors[:, 2]))
        self.vectors = vectors if len(self.placed) == len(vectors) else vectors[self.placed]

    def column(self, given: Any, option: str) -> Any:
        """The column of this name, or values for each row, or one for all."""
        if isinstance(given, str):
            if given not in self.table.colnames:
                raise ValueError(
                    f"The {self._noun} table has no column {given!r} for {option}; choose from "
                    f"{', '.join(self.table.colnames)}."
                )
            given = self.table[given]
        if np.shape(given) not in ((), (len(self.table),)):
            raise ValueError(
                f"{option} has shape {np.shape(given)}; give one value for each of the "
                f"{len(self.table)} {self._noun} rows."
            )
        return given

    def at_placed(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, len(self.table))[self.placed]

    def variances(self, given: Any, *, are_needed: bool) -> np.ndarray | None:
        """From the errors ``given``, or else from a finder's column; None if there are none.

        Unless they ``are_needed``, a column that nobody named is used only if it is sound.
        """
        option = f"{self._noun}_error"
        if given is None and _ERROR_COLUMN not in self.table.colnames:
            return None
        is_optional = given is None and not are_needed
        given = _ERROR_COLUMN if given is None else given
        name = f"The column {given!r}" if isinstance(given, str) else option
        try:
            errors = self.at_placed(in_radians(self.column(given, option), name))
            if (blank := np.isnan(errors)).any() and (is_optional or blank.all()):
                raise ValueError(f"{name} is blank; give {option} as an angle.")
        except (TypeError, ValueError, u.UnitsError):
            if is_optional:
                return None
            raise
        if blank.any():
            warn_of_metadata(f"{name} is blank in {blank.sum()} row(s); they take its median.")
            errors[blank] = np.median(errors[~blank])
        return errors**2
