"""The source table."""

import enum
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..geometry import to_coords
from ..instrument import beam_area, beam_fwhm, is_tabulated
from ..maps import Optics, SkyMap


class SourceFlags(enum.IntFlag):
    """The bits of a source table's ``flags`` column.

    Examples
    --------
    >>> import astro_cmbwave as cw
    >>> cw.SourceFlags(3)
    <SourceFlags.EDGE|BLEND: 3>
    """

    #: A gap or the map's edge lies under the source.
    EDGE = 1
    #: Another source is within two FWHM.
    BLEND = 2
    #: The source is wider than the beam, or one of a tight knot; its flux is only a part.
    EXTENDED = 4
    #: The local noise is over three times the map's median, as in the Galactic plane.
    BRIGHT_BACKGROUND = 8


@cache
def _versions() -> dict[str, str]:
    return {
        name: version(name) for name in ("astro_cmbwave", "astropy", "numpy", "photutils", "scipy")
    }


def _add_fluxes(
    table: QTable,
    prefix: str,
    rows: dict[str, np.ndarray],
    sky: SkyMap,
    optics: Optics,
    areas: np.ndarray,
) -> None:
    """``rows`` hold fluxes in map units times steradians."""
    for name in "flux", "flux_err":
        table[prefix + name] = rows[prefix + name] / areas * (sky.unit or 1)
    if optics.jansky is not None:
        table[f"{prefix}flux_density"] = rows[f"{prefix}flux"] * optics.jansky * u.Jy
        table[f"{prefix}flux_density_err"] = rows[f"{prefix}flux_err"] * optics.jansky * u.Jy


def source_table(
    rows: dict[str, np.ndarray],
    maps: Sequence[SkyMap],
    optics: Sequence[Optics],
    meta: dict[str, Any],
) -> QTable:
    """The table for rows in their final order."""
    sky, first, vectors = maps[0], optics[0], rows["vectors"]
    grid, areas = first.grid, first.pixel_areas(vectors)
    face, x, y = grid.vectors_to_face(vectors) if len(vectors) else np.empty((3, 0))
    table = QTable({"id": np.arange(1, len(x) + 1), "x_centroid": x, "y_centroid": y})
    if first.on_sky:
        table["sky_centroid"] = to_coords(vectors, grid.frame)
    table["snr"] = rows["snr"]
    blurred = beam_area(first.beam) * (first.fwhm / beam_fwhm(first.beam)) ** 2
    table["peak"] = rows.get("peak", rows["flux"] / np.maximum(blurred, areas)) * (sky.unit or 1)
    _add_fluxes(table, "", rows, sky, first, areas)
    error = rows["position_err"]
    table["position_err"] = (
        (error * u.rad).to(u.arcmin) if first.on_sky else error / grid.pixel_size * u.pix
    )
    table["flags"] = rows["flags"].astype(np.int32)
    if grid.n_faces > 1:
        table["face"] = face.astype(np.int32)
        table["pixel"] = grid.nearest(vectors) if len(vectors) else np.empty(0, np.int64)
    for k in range(len(maps) if len(maps) > 1 else 0):
        _add_fluxes(table, f"band{k}_", rows, maps[k], optics[k], areas)
    fwhm = first.stated_beam
    if fwhm is not None and not first.on_sky:
        fwhm = round(beam_fwhm(fwhm) / grid.pixel_size, 9)
    elif is_tabulated(fwhm):  # a table is the map's to keep
        fwhm = None
    known: dict[str, Any] = {
        "fwhm": fwhm,
        "pixel_window": first.pixel_window,
        "versions": dict(_versions()),
    }
    known["pixel_area"] = grid.pixel_area * u.sr if first.on_sky else None
    if all(one.frequency is not None for one in maps):
        known["frequencies"] = u.Quantity([one.frequency for one in maps], u.GHz)
    table.meta.update({key: value for key, value in (meta | known).items() if value is not None})
    return table
