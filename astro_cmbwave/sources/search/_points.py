"""Point sources in a tile, for one or several spectra."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._rows import Rows
from . import _tuning as tuning
from ._bands import TileBands, TileImage
from ._jobs import Target, TilePixels, TileRows, core_area, is_within, positions_on
from ._records import source_records, strongest_apart
from ._rows import pedestals, tile_rows
from ._stamp_kernels import sampled
from ._trials import trial_records
from .tiles import source_width


class _Searched(NamedTuple):
    """An image, the cells for which it speaks, and what its S/N² pays as a further trial."""

    image: TileImage
    territory: np.ndarray | None
    penalty: float = 0.0

    def discounted(self, snr: np.ndarray) -> np.ndarray:
        return np.sign(snr) * np.sqrt(np.maximum(snr**2 - self.penalty, 0)) if self.penalty else snr


@dataclass(frozen=True)
class PointSources(Target):
    """``spectra`` has a row of fluxes in each map's unit.

    If ``lone``, each band is tried too; those, and any spectra past two, count as rare.
    """

    spectra: np.ndarray
    lone: bool

    def _groups(self, bands: TileBands) -> list[list[_Searched]]:
        """For each set of bands, the images to search."""
        if bands.count == 1:
            return [[_Searched(bands.images[0], None)]]
        # Left in, a bright source of another spectrum would be cancelled like the CMB.
        dominant = bands.brighter_than(tuning.DOMINANT)
        quiet, groups = bands.without(dominant), []
        signals = [bands.with_spectrum(quiet, dominant, one) for one in self.spectra]
        for members, territory in bands.sets():
            if len(members) == 1:
                groups.append([_Searched(bands.images[members[0]], territory)])
                continue
            combined = bands.combiner(members, quiet)
            group = [
                _Searched(combined(*one), territory, tuning.RARE_PENALTY * (self.lone and k > 1))
                for k, one in enumerate(zip(signals, self.spectra, strict=True))
            ]
            lone = [_Searched(bands.images[k], territory, tuning.RARE_PENALTY) for k in members]
            groups.append(group + lone * self.lone)
        return groups

    def _with_bands(
        self, bands: TileBands, rows: Rows, x: np.ndarray, y: np.ndarray, widths: np.ndarray
    ) -> Rows:
        """Rows with each band's own flux, which no assumed spectrum can bias.

        The flux and the width become those in the first map. ``widths`` are the searched beams'.
        """
        _, _, flux, error, _ = bands.fluxes(x, y)
        assert rows.width is not None
        ratio = widths / source_width(bands.tile, self.optics[0])
        width = np.sqrt(np.maximum(1 + (rows.width**2 - 1) * ratio**2, 0.16))
        return dataclasses.replace(
            rows,
            flux=flux[:, 0].copy(),
            flux_err=error[:, 0],
            band_flux=flux,
            band_flux_err=error,
            width=width,
        )

    def _report(
        self,
        bands: TileBands,
        found: list[tuple[_Searched, np.ndarray, np.ndarray]],
        position: np.ndarray | None = None,
    ) -> TileRows:
        """The best row for each source, or for each ``position`` if those are given."""
        tile, parts = bands.tile, []
        for searched, sources, about in found:
            fit, unit = searched.image.fit, searched.image.unit
            rows = tile_rows(tile, fit, unit, sources, about)
            rows = dataclasses.replace(
                rows,
                snr=searched.discounted(rows.snr),
                pedestal=pedestals(fit, sources) if position is None else None,
            )
            depth = tile.depth(sources["x"], sources["y"])
            parts.append(TileRows(rows, about["noise"] * unit, depth, fit.typical_noise * unit))
        result, counts = TileRows.joined(parts), [len(part.rows) for part in parts]
        x, y = (np.concatenate([sources[axis] for _, sources, _ in found]) for axis in "xy")
        widths = np.repeat([searched.image.filter.fwhm for searched, *_ in found], counts)
        if position is None:
            origin = np.repeat(np.arange(len(found)), counts)
            best = strongest_apart(source_records(x, y, result.rows.snr), origin, widths)
        else:
            order = np.argsort(-abs(result.rows.snr), kind="stable")
            position, first = np.unique(position[order], return_index=True)
            best = order[first]
        result = result.only(best)
        rows = (
            result.rows
            if bands.count == 1
            else self._with_bands(bands, result.rows, x[best], y[best], widths[best])
        )
        return dataclasses.replace(result, rows=rows, position=position)

    def detect(self, bands: TileBands, threshold: float, sign: int) -> TileRows | None:
        tile, found, trials, area = bands.tile, [], [], 0.0
        for group in self._groups(bands):
            for searched in group:
                fit, least = searched.image.fit, np.sqrt(threshold**2 + searched.penalty)
                sources, about = fit.search(least, sign)
                x, y, flux, cover = sources["x"], sources["y"], sources["flux"], about["cover"]
                kept = (tile.depth(x, y) > -tuning.OVERLAP * fit.fwhm) & is_within(
                    searched.territory, x, y
                )
                kept &= (flux * sign >= 0) & (cover > tuning.LEAST_COVER)
                kept &= abs(flux) * np.sqrt(cover) >= least * about["error"]
                found.append((searched, sources[kept], about[kept]))
            fits, territory = [one.image.fit for one in group], group[0].territory
            usable = fits[0].usable if territory is None else fits[0].usable & territory
            own = core_area(tile, usable, fits[0].fwhm)
            samples = [own * fit.response.curvature for fit in fits]
            trials.append(
                trial_records(
                    [fit.residual for fit in fits], usable, samples, [one.penalty for one in group]
                )
            )
            area += own
        if not found:
            return None
        result = self._report(bands, found)
        # Fitting two coordinates raises S/N² by 2 on average.
        rows, factor = result.rows, np.sqrt(np.maximum(1 - 2 / result.rows.snr**2, 0.25))
        rows.flux[:] *= factor
        if rows.band_flux is not None:
            rows.band_flux[:] *= factor[:, None]
        return dataclasses.replace(result, area=area, trials=np.concatenate(trials))

    def measure(self, bands: TileBands, vectors: np.ndarray) -> TileRows | None:
        (index, x, y), found, chosen = positions_on(bands.tile, vectors), [], []
        for searched in (one for group in self._groups(bands) for one in group):
            points, about = searched.image.fit.forced(x, y)
            kept = (about["cover"] > tuning.LEAST_COVER) & is_within(searched.territory, x, y)
            found.append((searched, points[kept], about[kept]))
            chosen.append(index[kept])
        return self._report(bands, found, np.concatenate(chosen)) if found else None

    def significance(self, bands: TileBands) -> TilePixels | None:
        pixel, x, y = bands.tile.core_pixels()
        best, noise = np.full((2, len(x)), np.nan)
        for searched in (one for group in self._groups(bands) for one in group):
            fit = searched.image.fit
            sigma = fit.noise_at(x, y)
            snr = searched.discounted(sampled(fit.filtered(), x, y) / sigma)
            speaks = is_within(searched.territory, x, y)
            best = np.where(speaks & ~(abs(best) > abs(snr)), snr, best)
            error = sigma / fit.filter.point.sensitivity_at(x, y) * searched.image.unit
            noise = np.where(speaks & np.isnan(noise), error, noise)
        return TilePixels(pixel, best.astype(np.float32), noise)
