"""What is done on each tile: from pieces of the maps to rows of a table, or to map values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..maps import Optics
from ._band_kernels import normalise
from ._bands import source_width
from ._combine import combine
from ._stamp_kernels import values_at
from ._table import SourceFlags
from ._tile_search import EDGE_COVER, Cells, TileSearch, tapered
from ._tiles import Tile

# A source needs this share of its response on data to be reported.
_LEAST_COVER = 0.4
# In FWHM: one neighbour this near makes a blend, and two this near a knot; tiles report this
# far past their cores.
_BLEND, _KNOT, _OVERLAP = 2.0, 1.3, 0.3
# The S/N above which a source is kept out of the bands' covariance. No CMB peak reaches it.
_DOMINANT = 10.0
# A pixel this many times noisier than those round it counts as a gap.
_MOST_NOISY = 5.0

Rows = dict[str, np.ndarray]
# For each map: pieces of its data, of its mask or None, and of its σ or None.
Pieces = Sequence[Sequence[Any]]


def _bad_pixels(tile: Tile, pieces: Pieces) -> np.ndarray | None:
    masks = [tile.gather(mask) for _, mask, _ in pieces if mask is not None]
    return np.logical_or.reduce(masks) if masks else None


def _load(tile: Tile, pieces: Pieces, masked: np.ndarray | None) -> list[Cells] | None:
    """Each map's cells, all with the same gaps; None if there is nothing to search."""
    values = [tile.gather(data) for data, _, _ in pieces]
    sigmas = [None if sigma is None else tile.gather(sigma) for _, _, sigma in pieces]
    bad = np.zeros(values[0].shape, bool) if masked is None else masked
    for one, sigma in zip(values, sigmas, strict=True):
        bad = bad | ~np.isfinite(one)
        if sigma is not None:
            bad |= ~np.isfinite(sigma)
            if not bad.all():
                logs = np.log(np.where(bad, np.median(sigma[~bad][::17]), sigma))
                bad |= logs > ndimage.uniform_filter(logs, 5, axes=(-2, -1)) + np.log(_MOST_NOISY)
    if bad.all():
        return None
    return [_cells(tile, one, sigma, bad) for one, sigma in zip(values, sigmas, strict=True)]


def _cells(tile: Tile, values: np.ndarray, sigma: np.ndarray | None, bad: np.ndarray) -> Cells:
    sparse = (..., slice(None, None, 17), slice(None, None, 17))
    good = values[sparse][~bad[sparse]]
    good = good if good.size > 100 else values[~bad]
    offset = float(np.median(good))
    scaled = np.empty(values.shape, np.float32)
    unit = normalise(*(a.reshape(-1, a.shape[-1]) for a in (values, bad, scaled)), offset)
    image, gaps = tile.cells(scaled, bad)
    if sigma is not None:
        relative = np.where(bad, 1, sigma / np.median(sigma[~bad][::17])).clip(1e-6, 1e6) ** 2
        sigma = np.sqrt(tile.cells(relative.astype(np.float32), bad)[0])
    return Cells(image, gaps, unit, sigma)


@dataclass(frozen=True)
class Job:
    """The search of one or several maps. ``fluxes`` are a source's, relative to the first map."""

    optics: Sequence[Optics]
    fluxes: Sequence[float]

    @property
    def reference(self) -> Optics:
        return min(self.optics, key=lambda one: one.fwhm)

    def __call__(self, tile: Tile, pieces: Pieces) -> Any:
        masked = _bad_pixels(tile, pieces)
        if masked is not None and masked.all():
            return None
        tile = tile.prepare()
        cells = _load(tile, pieces, masked)
        if cells is None:
            return None
        fwhm = source_width(tile, self.reference)
        images, usables = zip(*(tapered(one.values, one.gaps, fwhm) for one in cells), strict=True)
        usable = usables[0]
        if np.count_nonzero(usable) < 4 * fwhm**2:
            return None
        image, bands = images[0], []
        if len(cells) > 1:
            bands = [
                TileSearch(tile, optics, one, own.copy(), usable)
                for optics, one, own in zip(self.optics, cells, images, strict=True)
            ]
            scales = [
                float(one.unit / cells[0].unit / f)
                for one, f in zip(cells, self.fluxes, strict=True)
            ]
            signals = [own * scale for own, scale in zip(images, scales, strict=True)]
            # Left in, a bright source of another spectrum would be cancelled like the CMB.
            backgrounds = [
                band.without_sources(own, _DOMINANT) * scale
                for band, own, scale in zip(bands, images, scales, strict=True)
            ]
            image = combine(tile, self.optics, self.reference, signals, backgrounds, usable)
        search = TileSearch(tile, self.reference, cells[0], image, usable)
        per_cell = abs(np.linalg.det(tile.steps))
        result = self._run(tile, search, cells[0].unit * per_cell)
        for k, band in enumerate(bands if "x" in result else []):
            points, about = band.forced(result["x"], result["y"])
            result[f"band{k}_flux"] = points[:, 2] * cells[k].unit * per_cell
            result[f"band{k}_flux_err"] = _flux_error(about) * cells[k].unit * per_cell
        return result

    def _run(self, tile: Tile, search: TileSearch, unit: float) -> Rows:
        """``unit`` turns a flux in cells into map units times steradians."""
        raise NotImplementedError


def _flux_error(about: np.ndarray) -> np.ndarray:
    noise, error, cover, *_ = about.T
    return np.maximum(error, noise) / np.sqrt(np.maximum(cover, 1e-9))


def _rows(
    tile: Tile, search: TileSearch, points: np.ndarray, about: np.ndarray, unit: float
) -> Rows:
    x, y, flux = np.ascontiguousarray(points.T)
    noise, error, cover, nearest, second, ring = about.T
    snr, misfit = flux * np.sqrt(cover) / error, error < 0.8 * noise
    error = _flux_error(about)
    overlap = search.response_at(np.minimum(nearest, 1e3), np.zeros(len(x))).clip(-0.95, 0.95)
    error = np.hypot(error / np.sqrt(1 - overlap**2), search.aliasing * flux)
    flags = SourceFlags.EDGE * (cover < EDGE_COVER) | SourceFlags.BLEND * (
        nearest < _BLEND * search.fwhm
    )
    # A round, wide source leaves a ring; an irregular one is fitted as a knot of several.
    wide = ring * np.sign(flux) > np.maximum(1.5 * noise, 0.1 * abs(flux))
    flags |= SourceFlags.EXTENDED * (wide | misfit | (second < _KNOT * search.fwhm))
    cell = np.sqrt(abs(np.linalg.det(tile.steps)))
    return {
        "x": x,
        "y": y,
        "vectors": tile.to_vectors(x, y) if len(x) else np.empty((0, 3)),
        "snr": snr,
        "flux": flux * unit,
        "flux_err": error * unit,
        "position_err": cell * error / np.maximum(abs(flux), 1e-30) / np.sqrt(search.curvature()),
        "flags": flags,
        "noise": noise * unit,
        "cover": cover,
        "depth": tile.depth(x, y),
    }


@dataclass(frozen=True)
class Detect(Job):
    threshold: float
    sign: int

    def _run(self, tile: Tile, search: TileSearch, unit: float) -> Rows:
        sources, about = search.search(self.threshold, self.sign)
        (x, y, flux), (_, error, cover, *_) = sources.T, about.T
        kept = (flux * self.sign >= 0) & (tile.depth(x, y) > -_OVERLAP * search.fwhm)
        kept &= (cover > _LEAST_COVER) & (abs(flux) * np.sqrt(cover) >= self.threshold * error)
        rows = _rows(tile, search, sources[kept], about[kept], unit)
        # Fitting two coordinates raises S/N² by 2 on average.
        rows["flux"] *= np.sqrt(np.maximum(1 - 2 / rows["snr"] ** 2, 0.25))
        step = max(int(search.fwhm), 1)
        y, x = np.nonzero(search.usable[::step, ::step])
        y, x = y[:: len(y) // 2000 | 1] * step, x[:: len(x) // 2000 | 1] * step
        area = np.count_nonzero(search.usable) * np.mean(tile.depth(x, y) > 0) if len(x) else 0.0
        rows["tile"] = np.array([[area, search.curvature(), np.median(search.noise) * unit]])
        return rows


@dataclass(frozen=True)
class Measure(Job):
    vectors: np.ndarray

    def _run(self, tile: Tile, search: TileSearch, unit: float) -> Rows:
        x, y = tile.from_vectors(self.vectors)
        index = np.flatnonzero(tile.depth(x, y) > -0.05)
        index = index[
            (x[index] >= 0)
            & (x[index] < tile.shape[1] - 1)
            & (y[index] >= 0)
            & (y[index] < tile.shape[0] - 1)
        ]
        points, about = search.forced(x[index], y[index])
        kept = about[:, 2] > _LEAST_COVER
        rows = _rows(tile, search, points[kept], about[kept], unit)
        return rows | {
            "index": index[kept],
            "tile": np.array([[1, 0, np.median(search.noise) * unit]]),
        }


@dataclass(frozen=True)
class Significance(Job):
    def _run(self, tile: Tile, search: TileSearch, unit: float) -> Rows:
        index, x, y = tile.core_pixels()
        flux = np.empty(len(index))
        values_at(search.filtered(), x, y, flux)
        noise, size = search.scene[:2]
        sigma = ndimage.map_coordinates(
            noise, (np.array([y, x]) + 0.5) / size - 0.5, order=1, mode="nearest"
        )
        return {"index": index, "snr": (flux / sigma).astype(np.float32), "noise": sigma * unit}
