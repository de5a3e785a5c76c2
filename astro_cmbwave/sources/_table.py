"""The tables of sources and of clusters."""

from functools import cache
from importlib.metadata import version
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..geometry import change_frame, to_coords
from ..instrument import beam_area, beam_fwhm, is_tabulated
from ..maps import Optics, SkyMap
from ._base import SearchedMaps
from ._rows import Rows
from ._spectra import fitted_indices


@cache
def _versions() -> dict[str, str]:
    return {
        name: version(name) for name in ("astro_cmbwave", "astropy", "numpy", "photutils", "scipy")
    }


def flux_columns(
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


def _positions(rows: Rows, searched: SearchedMaps) -> tuple[QTable, np.ndarray]:
    """The first columns, and the rows' vectors in the first map's frame."""
    first = searched.given_optics[0]
    vectors = change_frame(rows.vectors, searched.optics[0].grid.frame, first.grid.frame)
    _, x, y = first.grid.vectors_to_face(vectors) if len(vectors) else np.empty((3, 0))
    table = QTable({"id": np.arange(1, len(x) + 1), "x_centroid": x, "y_centroid": y})
    if first.on_sky:
        table["sky_centroid"] = to_coords(vectors, first.grid.frame)
    table["snr"] = rows.snr
    return table, vectors


def _as_length(radians: np.ndarray, optics: Optics) -> u.Quantity:
    if optics.on_sky:
        return (radians * u.rad).to(u.arcmin)
    return radians / optics.grid.pixel_size * u.pix


def _add_quality(table: QTable, rows: Rows, vectors: np.ndarray, first: Optics) -> None:
    grid = first.grid
    table["position_err"] = _as_length(rows.position_err, first)
    table["flags"] = rows.flags.astype(np.int32)
    if grid.n_faces > 1:
        table["face"] = np.asarray(
            grid.vectors_to_face(vectors)[0] if len(vectors) else [], np.int32
        )
        table["pixel"] = grid.nearest(vectors) if len(vectors) else np.empty(0, np.int64)
    if rows.reliability is not None:
        table["reliability"] = rows.reliability


def _add_meta(table: QTable, searched: SearchedMaps, meta: dict[str, Any]) -> None:
    first = searched.given_optics[0]
    fwhm, grid = first.stated_beam, first.grid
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
    if all(one.frequency is not None for one in searched.given):
        known["frequencies"] = u.Quantity([one.frequency for one in searched.given], u.GHz)
    table.meta.update({key: value for key, value in (meta | known).items() if value is not None})


def source_table(rows: Rows, searched: SearchedMaps, meta: dict[str, Any]) -> QTable:
    """The table for rows in their final order."""
    table, vectors = _positions(rows, searched)
    maps = searched.given
    optics = searched.given_optics
    # A unit per pixel changes with the pixels.
    factors = [
        new.jansky / old.jansky if new.jansky and old.jansky else 1.0
        for new, old in zip(searched.optics, optics, strict=True)
    ]
    first, flux, error = optics[0], rows.flux * factors[0], rows.flux_err * factors[0]
    areas = first.pixel_areas(vectors)
    blurred = beam_area(first.beam) * (first.fwhm / beam_fwhm(first.beam)) ** 2
    peak = flux / np.maximum(blurred, areas) if rows.peak is None else rows.peak
    table["peak"] = peak * (maps[0].unit or 1)
    table.update(flux_columns("", flux, error, maps[0], first, areas))
    _add_quality(table, rows, vectors, first)
    if rows.width is not None:
        # The widening is in quadrature, and what the pixels and regridding add is not the source's.
        stated = beam_fwhm(first.stated_beam)
        squared = stated**2 + (rows.width**2 - 1) * searched.optics[0].fwhm ** 2
        table["fwhm_fit"] = _as_length(np.sqrt(np.maximum(squared, 0)), first)
        table["chi2"] = rows.chi2
    if rows.band_flux is not None and rows.band_flux_err is not None:
        table["spectral_index"], table["spectral_index_err"] = fitted_indices(
            searched, rows.band_flux, rows.band_flux_err
        )
        fluxes, errors = (rows.band_flux * factors).T, (rows.band_flux_err * factors).T
        for k, band in enumerate(zip(fluxes, errors, maps, optics, strict=True)):
            table.update(
                flux_columns(
                    f"band{k}_",
                    *band,
                    band[-1].pixel_areas(
                        change_frame(vectors, first.grid.frame, band[-1].grid.frame)
                    ),
                )
            )
    _add_meta(table, searched, meta)
    return table


def cluster_table(rows: Rows, searched: SearchedMaps, meta: dict[str, Any]) -> QTable:
    (table, vectors), first = _positions(rows, searched), searched.given_optics[0]
    for name, value, error, unit in (
        ("theta500", rows.width, rows.width_err, u.rad.to(u.arcmin) * u.arcmin),
        ("y0", rows.peak, rows.peak_err, 1.0),
        ("y5r500", rows.flux, rows.flux_err, u.sr.to(u.arcmin**2) * u.arcmin**2),
    ):
        table[name], table[f"{name}_err"] = np.asarray(value) * unit, np.asarray(error) * unit
    _add_quality(table, rows, vectors, first)
    _add_meta(table, searched, meta)
    return table
