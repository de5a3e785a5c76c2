"""Polarised point sources, in a map of Q and one of the IAU's U that have the same gaps."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..._rows import Rows, SourceFlags
from .. import _tuning as tuning
from .._bands import TileBands
from .._jobs import Target, TilePixels, TileRows, core_area, positions_on
from .._records import distances
from .._stamp_kernels import sampled
from .._trials import TRIAL
from ..tiles import Tile
from ._fit import PolarisedFit

# Chance peaks of P are counted as those of Q cos α + U sin α, for so many angles.
_ANGLES = 32


def _fit_of(bands: TileBands) -> PolarisedFit | None:
    return PolarisedFit(bands.tile, *bands.images.values()) if len(bands.images) == 2 else None


def _rows(tile: Tile, fit: PolarisedFit, sources: np.ndarray, cover: np.ndarray) -> TileRows:
    """The flux is P, and the two bands are Q and U."""
    x, y, flux = sources["x"], sources["y"], fit.local_fluxes(sources) * fit.unit
    noise = fit.noise_at(x, y) * fit.unit
    error = noise / np.sqrt(cover)
    apart = distances(sources, fit.sources) / fit.fwhm
    rows = Rows(
        vectors=tile.to_vectors(x, y) if len(x) else np.empty((0, 3)),
        snr=abs(flux) / error,
        flux=abs(flux),
        flux_err=error,
        position_err=np.sqrt(tile.cell_area / fit.response.curvature)
        * error
        / np.maximum(abs(flux), 1e-300),
        flags=SourceFlags.EDGE * (cover < tuning.EDGE_COVER)
        | SourceFlags.BLEND * np.any((apart > 0.75) & (apart < tuning.BLEND), axis=1),
        band_flux=np.c_[flux.real, flux.imag],
        band_flux_err=np.c_[error, error],
    )
    return TileRows(rows, noise, tile.depth(x, y), fit.typical_noise * fit.unit)


@dataclass(frozen=True)
class PolarisedSources(Target):
    def detect(self, bands: TileBands, threshold: float, sign: int) -> TileRows | None:
        if (fit := _fit_of(bands)) is None:
            return None
        tile, sources = bands.tile, fit.search(threshold)
        cover = fit.cover(sources)
        kept = (cover > tuning.LEAST_COVER) & (
            tile.depth(sources["x"], sources["y"]) > -tuning.OVERLAP * fit.fwhm
        )
        result = _rows(tile, fit, sources[kept], cover[kept])
        area = core_area(tile, fit.usable, fit.fwhm)
        trials = np.array(
            [(area * fit.response.curvature, np.tan(np.pi / _ANGLES), 0)] * _ANGLES, TRIAL
        )
        return dataclasses.replace(
            result.only(result.rows.snr >= threshold), area=area, trials=trials
        )

    def measure(self, bands: TileBands, vectors: np.ndarray) -> TileRows | None:
        index, x, y = positions_on(bands.tile, vectors)
        if (fit := _fit_of(bands)) is None:
            return None
        points = fit.forced(x, y)
        kept = (cover := fit.cover(points)) > tuning.LEAST_COVER
        return dataclasses.replace(
            _rows(bands.tile, fit, points[kept], cover[kept]), position=index[kept]
        )

    def significance(self, bands: TileBands) -> TilePixels | None:
        if (fit := _fit_of(bands)) is None:
            return None
        pixel, x, y = bands.tile.core_pixels()
        height = np.hypot(*(sampled(one, x, y) for one in fit.filtered()))
        noise = fit.noise_at(x, y)
        return TilePixels(pixel, (height / noise).astype(np.float32), noise * fit.unit)
