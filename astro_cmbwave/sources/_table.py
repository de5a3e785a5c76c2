"""The source table."""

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
from ._rows import Rows


@cache
def _versions() -> dict[str, str]:
    return {
        name: version(name) for name in ("astro_cmbwave", "astropy", "numpy", "photutils", "scipy")
    }


def _flux_columns(
    prefix: str, flux: np.ndarray, error: np.ndarray, sky: SkyMap, optics: Optics, areas: np.ndarray
) -> dict[str, Any]:
    """From fluxes in map units times steradians."""
    factors = {"flux": 1 / areas * (sky.unit or 1)}
    if optics.jansky is not None:
        factors["flux_density"] = optics.jansky * u.Jy
    return {
        f"{prefix}{name}{suffix}": values * factor
        for name, factor in factors.items()
        for suffix, values in (("", flux), ("_err", error))
    }


def source_table(
    rows: Rows,
    maps: Sequence[SkyMap],
    optics: Sequence[Optics],
    meta: dict[str, Any],
) -> QTable:
    """The table for rows in their final order."""
    sky, first, vectors = maps[0], optics[0], rows.vectors
    grid, areas = first.grid, first.pixel_areas(vectors)
    face, x, y = grid.vectors_to_face(vectors) if len(vectors) else np.empty((3, 0))
    table = QTable({"id": np.arange(1, len(x) + 1), "x_centroid": x, "y_centroid": y})
    if first.on_sky:
        table["sky_centroid"] = to_coords(vectors, grid.frame)
    table["snr"] = rows.snr
    blurred = beam_area(first.beam) * (first.fwhm / beam_fwhm(first.beam)) ** 2
    peak = rows.flux / np.maximum(blurred, areas) if rows.peak is None else rows.peak
    table["peak"] = peak * (sky.unit or 1)
    table.update(_flux_columns("", rows.flux, rows.flux_err, sky, first, areas))
    error = rows.position_err
    table["position_err"] = (
        (error * u.rad).to(u.arcmin) if first.on_sky else error / grid.pixel_size * u.pix
    )
    table["flags"] = rows.flags.astype(np.int32)
    if grid.n_faces > 1:
        table["face"] = face.astype(np.int32)
        table["pixel"] = grid.nearest(vectors) if len(vectors) else np.empty(0, np.int64)
    if rows.band_flux is not None and rows.band_flux_err is not None:
        for k, band in enumerate(
            zip(rows.band_flux.T, rows.band_flux_err.T, maps, optics, strict=True)
        ):
            table.update(_flux_columns(f"band{k}_", *band, areas))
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
