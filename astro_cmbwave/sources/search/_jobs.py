"""One tile taken through the stages: from pieces of the maps to rows, or to map values."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...maps import Optics
from .._rows import Rows
from . import _tuning as tuning
from ._fit import TileFit
from ._rows import FittedImage, tile_rows
from ._stamp_kernels import sampled
from .background import combine
from .tiles import Pieces, Tile, load_cells, masked_pixels, source_width, tapered


@dataclass(frozen=True)
class TileRows:
    """What one tile reports. Noises are in the unit of the rows' fluxes.

    Attributes
    ----------
    rows, noise
        The sources, and the local noise at each.
    depth
        How many cells inside the tile's core each lies.
    typical_noise, area, curvature
        The tile's median noise, the usable cells of its core, and `TileFit.curvature`.
    position
        In forced photometry, which of the positions each row is.
    """

    rows: Rows
    noise: np.ndarray
    depth: np.ndarray
    typical_noise: float
    area: float = 1.0
    curvature: float = 0.0
    position: Any = None


class TilePixels(NamedTuple):
    """The S/N and noise of the pixels in a tile's core, by their (nested) index."""

    pixel: np.ndarray
    snr: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Job(ABC):
    """The search of one or several maps. ``fluxes`` are a source's, relative to the first map."""

    optics: Sequence[Optics]
    fluxes: Sequence[float]

    @property
    def reference(self) -> Optics:
        return min(self.optics, key=lambda one: one.fwhm)

    def __call__(self, tile: Tile, pieces: Sequence[Pieces]) -> Any:
        """The result of `_report`, or None if the tile has nothing to search."""
        masked = masked_pixels(tile, pieces)
        if masked is not None and masked.all():
            return None
        tile = tile.prepare()
        cells = load_cells(tile, pieces, masked)
        if cells is None:
            return None
        fwhm = source_width(tile, self.reference)
        images, (usable, *_) = zip(
            *(tapered(one.values, one.gaps, fwhm) for one in cells), strict=True
        )
        if np.count_nonzero(usable) < 4 * fwhm**2:
            return None
        image, bands = images[0], []
        if len(cells) > 1:
            bands = [
                FittedImage(
                    TileFit(tile, optics, one, own.copy(), usable), one.unit * tile.cell_area
                )
                for optics, one, own in zip(self.optics, cells, images, strict=True)
            ]
            image = self._combined(tile, bands, images, usable)
        fit = TileFit(tile, self.reference, cells[0], image, usable)
        return self._report(tile, FittedImage(fit, cells[0].unit * tile.cell_area), bands)

    def _combined(
        self,
        tile: Tile,
        bands: Sequence[FittedImage],
        images: Sequence[np.ndarray],
        usable: np.ndarray,
    ) -> np.ndarray:
        signals, backgrounds = [], []
        for band, image, flux in zip(bands, images, self.fluxes, strict=True):
            scale = float(band.unit / bands[0].unit / flux)
            signals.append(image * scale)
            # Left in, a bright source of another spectrum would be cancelled like the CMB.
            backgrounds.append(band.fit.without_sources(image, tuning.DOMINANT) * scale)
        return combine(tile, self.optics, self.reference, signals, backgrounds, usable)

    @abstractmethod
    def _report(self, tile: Tile, searched: FittedImage, bands: Sequence[FittedImage]) -> Any: ...


def _tile_rows(
    tile: Tile,
    searched: FittedImage,
    bands: Sequence[FittedImage],
    sources: np.ndarray,
    about: np.ndarray,
) -> TileRows:
    return TileRows(
        rows=tile_rows(tile, searched, bands, sources, about),
        noise=about["noise"] * searched.unit,
        depth=tile.depth(sources["x"], sources["y"]),
        typical_noise=np.median(searched.fit.scene.noise) * searched.unit,
    )


def _core_area(tile: Tile, fit: TileFit) -> float:
    """The usable cells in the core, from a sample of them."""
    step = max(int(fit.fwhm), 1)
    y, x = np.nonzero(fit.usable[::step, ::step])
    y, x = y[:: len(y) // 2000 | 1] * step, x[:: len(x) // 2000 | 1] * step
    return float(np.count_nonzero(fit.usable) * np.mean(tile.depth(x, y) > 0)) if len(x) else 0.0


@dataclass(frozen=True)
class Detect(Job):
    threshold: float
    sign: int

    def _report(self, tile: Tile, searched: FittedImage, bands: Sequence[FittedImage]) -> TileRows:
        fit = searched.fit
        sources, about = fit.search(self.threshold, self.sign)
        flux, cover = sources["flux"], about["cover"]
        kept = tile.depth(sources["x"], sources["y"]) > -tuning.OVERLAP * fit.fwhm
        kept &= (flux * self.sign >= 0) & (cover > tuning.LEAST_COVER)
        kept &= abs(flux) * np.sqrt(cover) >= self.threshold * about["error"]
        result = _tile_rows(tile, searched, bands, sources[kept], about[kept])
        # Fitting two coordinates raises S/N² by 2 on average.
        result.rows.flux[:] *= np.sqrt(np.maximum(1 - 2 / result.rows.snr**2, 0.25))
        return dataclasses.replace(result, area=_core_area(tile, fit), curvature=fit.curvature())


@dataclass(frozen=True)
class Measure(Job):
    vectors: np.ndarray

    def _report(self, tile: Tile, searched: FittedImage, bands: Sequence[FittedImage]) -> TileRows:
        x, y = tile.from_vectors(self.vectors)
        on_tile = (x >= 0) & (x < tile.shape[1] - 1) & (y >= 0) & (y < tile.shape[0] - 1)
        index = np.flatnonzero(on_tile & (tile.depth(x, y) > -0.05))
        points, about = searched.fit.forced(x[index], y[index])
        kept = about["cover"] > tuning.LEAST_COVER
        result = _tile_rows(tile, searched, bands, points[kept], about[kept])
        return dataclasses.replace(result, position=index[kept])


@dataclass(frozen=True)
class Significance(Job):
    def _report(
        self, tile: Tile, searched: FittedImage, bands: Sequence[FittedImage]
    ) -> TilePixels:
        (pixel, x, y), scene = tile.core_pixels(), searched.fit.scene
        sigma = ndimage.map_coordinates(
            scene.noise, (np.array([y, x]) + 0.5) / scene.bin_size - 0.5, order=1, mode="nearest"
        )
        snr = sampled(searched.fit.filtered(), x, y) / sigma
        return TilePixels(pixel, snr.astype(np.float32), sigma * searched.unit)
