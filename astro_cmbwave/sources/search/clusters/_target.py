"""Galaxy clusters in a tile: point sources out, bands combined for y, and rows from the fits."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....geometry import FlatGrid
from ....instrument import FWHM_PER_SIGMA, PressureProfile
from ....maps import Optics
from ....wavelets import fill_gaps
from ..._rows import Rows, SourceFlags
from .. import _tuning as tuning
from .._bands import TileBands
from .._jobs import Target, TilePixels, TileRows, core_area, is_within, positions_on
from .._records import discs, distances, source_records, strongest_apart
from .._trials import trial_records
from ..background import WAVENUMBERS
from ..tiles import Tile
from ._fit import ClusterFit, Seen


def default_sizes(optics: Optics) -> np.ndarray:
    """θ500 in radians, from well inside the beam to the largest that the map has room for."""
    least = tuning.LEAST_SIZE * optics.fwhm
    most = min(tuning.MOST_SIZE * optics.fwhm, tuning.LARGEST_CLUSTER)
    if isinstance(optics.grid, FlatGrid):
        most = min(
            most, tuning.LARGEST_SHARE * min(optics.grid.face_shape) * optics.grid.pixel_size
        )
    return sizes_between(least, max(most, 2 * least))


def sizes_between(least: float, most: float) -> np.ndarray:
    return np.geomspace(
        least, most, int(np.ceil(np.log(most / least) / np.log(tuning.SIZE_STEP))) + 1
    )


def _cover(fit: ClusterFit, clusters: np.ndarray) -> np.ndarray:
    """The share of each one's response that lies on data."""
    gaps, cover = fit.image.gaps, np.ones(len(clusters))
    for k, (x, y, _, size, _) in enumerate(clusters.tolist() if gaps.any() else ()):
        width = fit.filters.widths[round(size)]
        rows, columns = (
            np.arange(max(int(c - 1.5 * width), 0), min(int(c + 1.5 * width) + 2, n))
            for c, n in zip((y, x), gaps.shape, strict=True)
        )
        weights = 2.0 ** (-4 * ((rows[:, None] - y) ** 2 + (columns - x) ** 2) / width**2)
        cover[k] = np.sum(weights * ~gaps[np.ix_(rows, columns)]) / weights.sum()
    return cover


@dataclass(frozen=True)
class Clusters(Target):
    """``spectrum`` is a y of 1 in each map's unit, and ``sizes`` are the θ500 tried, rising.

    ``point_spectra`` has a row for each kind of point source to take out first. ``given`` sizes
    go with the positions of a forced measurement.
    """

    spectrum: np.ndarray
    point_spectra: np.ndarray
    profile: PressureProfile
    sizes: np.ndarray
    given: np.ndarray | None = None

    @property
    def extent(self) -> float:
        return float(self.sizes[-1])

    def same_within(self, rows: Rows) -> np.ndarray:
        assert rows.width is not None
        return np.hypot(self.reference.fwhm, 0.3 * rows.width)

    def _without_point_sources(self, bands: TileBands) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The bands' images, and the cells spoilt by sources that no beam fits."""
        spoilt = np.zeros(bands.tile.shape, bool)
        if not len(self.point_spectra):
            return {k: image.values for k, image in bands.images.items()}, spoilt
        peaks = bands.brighter_than(tuning.CONTAMINANT, 1)
        as_point = np.max([peaks.best_fit(one)[1] for one in self.point_spectra], axis=0)
        points = peaks.rows(as_point > peaks.best_fit(self.spectrum)[1] + 1e-3)
        for k, image in bands.images.items():
            bright = points.flux[:, k] > tuning.RESOLVED_SNR * image.fit.typical_noise * image.unit
            resolved = points.rows(bright & (points.misfit[:, k] > tuning.RESOLVED_MISFIT))
            spoilt |= discs(spoilt.shape, resolved.x, resolved.y, tuning.BLEND * image.filter.fwhm)
        return bands.without(points), spoilt

    def _fits(self, bands: TileBands) -> Iterator[tuple[ClusterFit, np.ndarray | None]]:
        """For each set of bands, the fit and the cells for which it speaks."""
        (quiet, spoilt), cell = self._without_point_sources(bands), np.sqrt(bands.tile.cell_area)
        for members, territory in bands.sets():
            if len(members) > 1:
                image = bands.combiner(members, quiet)(quiet, self.spectrum)
            else:
                band, per_y = bands.images[members[0]], float(self.spectrum[members[0]])
                values = quiet[members[0]] * np.float32(np.sign(per_y))
                image = dataclasses.replace(
                    band, filter=band.filter.fresh(), values=values, unit=band.unit / abs(per_y)
                )
            image = dataclasses.replace(
                image,
                values=fill_gaps(image.values, spoilt),
                gaps=image.gaps | spoilt,
                usable=image.usable & ~spoilt,
            )
            ell = WAVENUMBERS * FWHM_PER_SIGMA / (image.filter.fwhm * cell)
            yield (
                ClusterFit(
                    image, self.profile.transform(self.sizes[:, None] * ell), self.sizes / cell
                ),
                territory,
            )

    def _rows(
        self,
        tile: Tile,
        fit: ClusterFit,
        clusters: np.ndarray,
        seen: Seen,
        given: np.ndarray | None = None,
        *,
        forced: bool = False,
    ) -> tuple[TileRows, np.ndarray]:
        """Errors take in the doubt in size. Also returns each cluster's cover."""
        filters, index, unit = fit.filters, np.arange(len(clusters)), fit.image.unit
        flux, height = filters.fit(seen.flux)
        mixes, best = filters.mixes(filters.fine), np.argmax(height, axis=1)
        sizes = np.exp(mixes @ np.log(self.sizes))
        if given is not None:
            best = np.argmin(abs(np.log(sizes / given[:, None])), axis=1)
            clusters["size"] = filters.fine[best]
        cover = _cover(fit, clusters)
        distrust = np.minimum(fit.distrust(clusters, forced=forced), 1e3)
        # The nominal errors of all sizes, scaled to the one measured at the nearest to the best.
        nearest = np.round(filters.fine[best]).astype(int)
        scale = seen.noise[index, nearest] / filters.nominal[nearest * tuning.FINE_SIZES]
        scale = (scale * distrust / np.sqrt(np.maximum(cover, 1e-9)))[:, None]
        logs = 0.5 * (np.maximum(height, 0) / scale) ** 2
        odds = np.exp(logs - logs.max(axis=1, keepdims=True))
        if given is not None:
            odds = 1.0 * (np.arange(len(sizes)) == best[:, None])

        def with_error(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            squares = (values - values[index, best, None]) ** 2 + errors**2
            return values[index, best], np.sqrt(np.sum(odds * squares, axis=1) / odds.sum(axis=1))

        flux = flux * unit
        error = scale * filters.nominal * unit
        area = self.profile.area * sizes**2
        total, total_err = with_error(flux, error)
        central, central_err = with_error(flux / area, error / area)
        step = np.gradient(sizes) / 12**0.5 if len(sizes) > 1 and given is None else 0 * sizes
        size, size_err = with_error(np.broadcast_to(sizes, flux.shape), step)
        snr = clusters["snr"] * np.sqrt(cover) / distrust if given is None else total / total_err
        x, y = clusters["x"], clusters["y"]
        others = distances(clusters, fit.found[fit.found["flux"] > 0]) * np.sqrt(tile.cell_area)
        crowded = (others > self.reference.fwhm) & (
            others < np.hypot(size, tuning.BLEND * self.reference.fwhm)[:, None]
        )
        rows = Rows(
            vectors=tile.to_vectors(x, y) if len(x) else np.empty((0, 3)),
            snr=snr,
            flux=total,
            flux_err=total_err,
            position_err=np.sqrt(tile.cell_area / filters.curvatures[nearest])
            / np.maximum(abs(snr), 1e-9),
            flags=SourceFlags.EDGE * (cover < tuning.EDGE_COVER)
            | SourceFlags.BLEND * crowded.any(axis=1),
            peak=central,
            peak_err=central_err,
            width=size,
            width_err=size_err,
        )
        typical = float(np.median(fit.noises[0])) * unit
        return TileRows(rows, seen.noise[:, 0] * unit, tile.depth(x, y), typical), cover

    def detect(self, bands: TileBands, threshold: float, sign: int) -> TileRows | None:
        tile, parts, places, trials, area = bands.tile, [], [], [], 0.0
        for fit, territory in self._fits(bands):
            clusters, seen = fit.search(threshold)
            result, cover = self._rows(tile, fit, clusters, seen)
            widths = fit.filters.widths[np.round(clusters["size"]).astype(int)]
            kept = (result.depth > -tuning.OVERLAP * widths) & is_within(
                territory, clusters["x"], clusters["y"]
            )
            kept &= (cover > tuning.LEAST_COVER) & (result.rows.snr >= threshold)
            parts.append(result.only(kept))
            places.append(
                np.column_stack([clusters["x"], clusters["y"], result.rows.snr, widths])[kept]
            )
            usable = fit.image.usable if territory is None else fit.image.usable & territory
            own = core_area(tile, usable, fit.image.filter.fwhm)
            trials.append(
                trial_records(
                    fit.residuals, usable, own * fit.filters.curvatures, [0.0] * len(self.sizes)
                )
            )
            area += own
        if not parts:
            return None
        x, y, snr, widths = np.concatenate(places).T
        origin = np.repeat(np.arange(len(parts)), [len(part.rows) for part in parts])
        result = TileRows.joined(parts).only(
            strongest_apart(source_records(x, y, snr), origin, widths)
        )
        return dataclasses.replace(result, area=area, trials=np.concatenate(trials))

    def measure(self, bands: TileBands, vectors: np.ndarray) -> TileRows | None:
        (index, x, y), parts, chosen = positions_on(bands.tile, vectors), [], []
        waiting, given = np.ones(len(x), bool), None if self.given is None else self.given[index]
        for fit, territory in self._fits(bands):
            result, cover = self._rows(bands.tile, fit, *fit.forced(x, y), given, forced=True)
            kept = waiting & (cover > tuning.LEAST_COVER) & is_within(territory, x, y)
            waiting &= ~kept
            parts.append(result.only(kept))
            chosen.append(index[kept])
        return (
            dataclasses.replace(TileRows.joined(parts), position=np.concatenate(chosen))
            if parts
            else None
        )

    def significance(self, bands: TileBands) -> TilePixels | None:
        pixel, x, y = bands.tile.core_pixels()
        snr, error = np.full((2, len(x)), np.nan)
        for fit, territory in self._fits(bands):
            own = np.isnan(snr) & is_within(territory, x, y)
            flux, noise = fit.everywhere(x[own], y[own])
            best = np.argmax(flux / noise, axis=1)
            snr[own] = np.max(flux / noise, axis=1)
            error[own] = (
                noise[np.arange(len(best)), best]
                * fit.image.unit
                / (self.profile.area * self.sizes[best] ** 2)
            )
        return TilePixels(pixel, snr.astype(np.float32), error)
