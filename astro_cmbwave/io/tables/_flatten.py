"""A table as plain columns that any program can read, still in the right place on the sky."""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time
from astropy.utils.masked import Masked

from ..._core import MetadataWarning, with_notes_in_meta
from ...catalogues import (
    EQUATORIAL,
    FRAME_KEYWORDS,
    coord_column,
    float_values,
    position_columns,
    table_positions,
)
from ...geometry import FRAMES, north_angle, to_vectors

_AXIS_NAMES = {"galactic": ("glon", "glat"), "ecliptic": ("elon", "elat")}
_AXIS_MEANINGS = {"ra": "Right ascension (ICRS)", "dec": "Declination (ICRS)"} | {
    axis: f"{frame.capitalize()} {word}"
    for frame, axes in _AXIS_NAMES.items()
    for axis, word in zip(axes, ("longitude", "latitude"), strict=True)
}


def _split(coords: SkyCoord) -> dict[str, Any]:
    axes = next(
        (n for key, n in _AXIS_NAMES.items() if coords.frame.is_equivalent_frame(FRAMES[key])), None
    )
    angles = (coords if axes else coords.icrs).represent_as("unitspherical")
    degrees = (float_values(one.deg, "A position") * u.deg for one in (angles.lon, angles.lat))
    columns = dict(zip(axes or ("ra", "dec"), degrees, strict=True))
    for axis, angle in columns.items():
        angle.info.description, angle.info.format = _AXIS_MEANINGS[axis], ".7f"
    return columns


def turn_to_icrs(coords: SkyCoord) -> np.ndarray:
    """The degrees to add to position angles at these places, to have them from ICRS's north."""
    frame = coords.frame.replicate_without_data()
    return np.degrees(north_angle(to_vectors(coords, frame), frame, FRAMES["equatorial"]))


def _turn_angles(flat: Table, coords: SkyCoord, convention: Any) -> None:
    """Where positions have gone into ICRS, as from B1950, a source's angles, Q and U follow."""
    if "ra" not in _split(coords[:1]) or not np.any(abs(turn := turn_to_icrs(coords)) > 0.01):
        return
    for name in ("flux", "flux_density") if "polarisation_angle" in flat.colnames else ():
        if {f"q_{name}", f"u_{name}"} <= set(flat.colnames):
            q, u_flux = flat[f"q_{name}"], flat[f"u_{name}"]
            sign = 1j if convention == "iau" else -1j
            both = (q.data + sign * u_flux.data) * np.exp(2j * np.radians(np.nan_to_num(turn)))
            flat[q.name], flat[u_flux.name] = (
                q.copy(data=both.real),
                q.copy(data=(both / sign).real),
            )
    for name in {"position_angle", "position_err_angle", "polarisation_angle"} & set(flat.colnames):
        per_degree = u.deg.to(flat[name].unit or u.deg)
        flat[name] = flat[name].astype(float)
        flat[name][:] = (flat[name].data + np.nan_to_num(turn) * per_degree) % (180 * per_degree)


def _masked_if_blank(values: np.ndarray, blank: Any) -> Column:
    return MaskedColumn(values, mask=blank) if np.any(blank) else Column(values)


def _iso_text(times: Time) -> Column:
    return _masked_if_blank(np.asarray(times.unmasked.utc.isot), times.mask)


def _without_objects(table: Table) -> Table:
    """The table with any column of Python objects as text, reported unless it was text."""
    names = [n for n, c in table.columns.items() if isinstance(c, Column) and c.dtype.kind == "O"]
    result = table.copy(copy_data=False) if names else table
    for name in names:
        cells = table[name].tolist()
        if not all(isinstance(cell, str | None) for cell in cells):
            warnings.warn(
                f"Column {name!r} holds Python objects, so it is written as their text; convert it "
                "first to keep more.",
                MetadataWarning,
                stacklevel=3,
            )
        texts = np.array(["" if cell is None else str(cell) for cell in cells], str)
        result[name] = _masked_if_blank(texts, [cell is None for cell in cells])
    return result


def _in_common_types(column: Any) -> Any:
    """A column in a type that both FITS and VOTable hold, blanks included."""
    if not isinstance(column, Column | u.Quantity):
        return column
    blank, kind = np.ma.getmaskarray(column), column.dtype.kind
    if kind == "M":
        return _masked_if_blank(
            np.ma.getdata(column).astype(str), blank | np.isnat(np.ma.getdata(column))
        )
    if column.dtype in (np.int8, np.float16) or (kind == "b" and blank.any()):
        column = column.astype(np.float32 if kind == "f" else np.int16)
    if isinstance(column, MaskedColumn) and column.dtype.kind in "iu":
        # FITS marks a blank by a value, which no row may then hold.
        limits, held = np.iinfo(column.dtype), column.compressed()
        marks = [column.fill_value, *range(limits.max, limits.max - 128, -1)]
        column = column.copy()
        column.fill_value = next((m for m in marks if m <= limits.max and m not in held), marks[1])
    return column


def fit_for_asdf(table: Table) -> Table:
    """The table with the columns that ASDF's table schema refuses in forms that it takes."""
    result = _without_objects(table).copy(copy_data=False)
    for name, column in table.columns.items():
        if isinstance(column, Time) and column.masked:
            result[name] = _iso_text(column) if column.mask.any() else column.unmasked
        elif isinstance(column, Column) and column.dtype.kind == "M":
            result[name] = _in_common_types(column)
        elif isinstance(getattr(column, "unit", None), u.FunctionUnitBase):
            values = _masked_if_blank(np.asarray(column.value), getattr(column, "mask", False))
            values.meta["unit"] = str(column.unit)
            result[name] = values
        elif isinstance(column, Angle):
            result[name] = u.Quantity(
                column.filled(np.nan) if isinstance(column, Masked) else column
            )
    return with_notes_in_meta(result, table)


def _needs_coord_columns(table: Table, flat: Table) -> bool:
    """Whether the flat table's names alone would put its rows elsewhere, or nowhere."""
    found, first = position_columns(flat.colnames), coord_column(table)
    if first is not None:
        return found is None or found.lon in table.colnames
    try:
        return (
            found is not None
            and found.frame == EQUATORIAL
            and table_positions(table).frame.name != "icrs"
        )
    except ValueError:  # they are no positions, and so have no place to keep
        return False


def flattened(table: Table) -> Table:
    """Each SkyCoord becomes two columns of degrees, and times become ISO text.

    The table's positions get the names ``ra`` and ``dec`` (or ``glon``, ``elon`` ...) where those
    cannot be mistaken, and otherwise ``coord_ra`` and so on, which `read_catalogue` prefers.
    """
    result, first = Table(), coord_column(table)
    others = [name for name in table.colnames if name != first]
    # Beside columns or keywords of another frame, plain names would be read wrongly.
    in_doubt = bool(position_columns(others)) or any(key in table.meta for key in FRAME_KEYWORDS)
    for name, column in _without_objects(table).columns.items():
        if isinstance(column, SkyCoord):
            axes = _split(column)
            taken = {other.lower() for other in others} & set(axes)
            prefix = f"{name}_" if name != first or taken or in_doubt else ""
            result.update({prefix + axis: angle for axis, angle in axes.items()})
        elif isinstance(column, Time):
            result[name] = _iso_text(column)
        else:
            result[name] = _in_common_types(column)
    if first is not None and len(table) and {"profile", "position_angle"} <= set(others):
        _turn_angles(result, table[first], table.meta.get("convention"))
    if _needs_coord_columns(table, result):
        result.update(
            {f"coord_{axis}": angle for axis, angle in _split(table_positions(table)).items()}
        )
    return result
