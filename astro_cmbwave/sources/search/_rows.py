"""A tile's fits as fluxes, errors and flags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._rows import Rows, SourceFlags
from . import _tuning as tuning
from ._fit import TileFit
from .tiles import Tile


class FittedImage(NamedTuple):
    """One image's fit, and what turns its fluxes into map units times steradians."""

    fit: TileFit
    unit: float


def _flux_error(about: np.ndarray) -> np.ndarray:
    return np.maximum(about["error"], about["noise"]) / np.sqrt(np.maximum(about["cover"], 1e-9))


def _flags(sources: np.ndarray, about: np.ndarray, fwhm: float) -> np.ndarray:
    flux, noise = sources["flux"], about["noise"]
    # A round, wide source leaves a ring; an irregular one is fitted as a knot of several.
    wide = about["ring"] * np.sign(flux) > np.maximum(1.5 * noise, 0.1 * abs(flux))
    misfit, knot = about["error"] < 0.8 * noise, about["second"] < tuning.KNOT * fwhm
    return (
        SourceFlags.EDGE * (about["cover"] < tuning.EDGE_COVER)
        | SourceFlags.BLEND * (about["nearest"] < tuning.BLEND * fwhm)
        | SourceFlags.EXTENDED * (wide | misfit | knot)
    )


def _band_fluxes(
    bands: Sequence[FittedImage], x: np.ndarray, y: np.ndarray
) -> dict[str, np.ndarray]:
    fluxes, errors = [], []
    for fit, unit in bands:
        points, about = fit.forced(x, y)
        fluxes.append(points["flux"] * unit)
        errors.append(_flux_error(about) * unit)
    return (
        {"band_flux": np.transpose(fluxes), "band_flux_err": np.transpose(errors)} if bands else {}
    )


def tile_rows(
    tile: Tile,
    searched: FittedImage,
    bands: Sequence[FittedImage],
    sources: np.ndarray,
    about: np.ndarray,
) -> Rows:
    """Rows for sources in the ``searched`` image, each measured again in all the ``bands``."""
    (fit, unit), x, y, flux = searched, sources["x"], sources["y"], sources["flux"]
    overlap = fit.response_at(np.minimum(about["nearest"], 1e3), np.zeros(len(x))).clip(-0.95, 0.95)
    error = np.hypot(_flux_error(about) / np.sqrt(1 - overlap**2), fit.filter.aliasing * flux)
    cell = np.sqrt(tile.cell_area)
    return Rows(
        vectors=tile.to_vectors(x, y) if len(x) else np.empty((0, 3)),
        snr=flux * np.sqrt(about["cover"]) / about["error"],
        flux=flux * unit,
        flux_err=error * unit,
        position_err=cell * error / np.maximum(abs(flux), 1e-30) / np.sqrt(fit.curvature()),
        flags=_flags(sources, about, fit.fwhm),
        **_band_fluxes(bands, x, y),
    )
