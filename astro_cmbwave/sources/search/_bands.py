"""A tile's bands: each fitted alone, and combined for a spectrum wherever they have data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry import FlatGrid, tangent_basis
from ...maps import Optics
from . import _tuning as tuning
from ._filter import FilterOptions, MatchedFilter
from ._fit import TileFit
from ._records import source_records, strongest_apart
from ._rows import flux_error
from .background import Combination, Depth, Plane
from .tiles import Pieces, Tile, load_cells, source_width, tapered

Transfer = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class TileImage:
    """A band or a combination, ready to fit. ``unit`` turns its fluxes into rows' fluxes."""

    filter: MatchedFilter
    values: np.ndarray
    gaps: np.ndarray
    usable: np.ndarray
    sigma: np.ndarray | None
    unit: float

    @cached_property
    def fit(self) -> TileFit:
        return TileFit(self.filter, self.values.copy(), self.gaps, self.usable)


class BandSet(NamedTuple):
    """Some bands' numbers, and the cells for which they are all that there is; None for all."""

    members: list[int]
    territory: np.ndarray | None


class BandFluxes(NamedTuple):
    """Of some positions, with a column for each band; NaN where a band has no data."""

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    misfit: np.ndarray  # the RMS left round each, over the band's typical noise

    def best_fit(self, spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitude of a spectrum at each position, and the S/N of that."""
        weights = np.nan_to_num(spectrum / self.error**2)
        total = np.maximum(weights @ spectrum, 1e-300)
        amplitude = np.sum(weights * np.nan_to_num(self.flux), axis=1) / total
        return amplitude, amplitude * np.sqrt(total)

    def rows(self, chosen: np.ndarray) -> "BandFluxes":
        return BandFluxes(*(one[chosen] for one in self))


def _transfer_modes(tile: Tile, optics: Optics, plane: Plane, transfer: Transfer) -> np.ndarray:
    grid, axes = optics.grid, np.eye(2)
    if isinstance(grid, FlatGrid):
        centre = tile.to_vectors(*(np.array([n / 2]) for n in tile.shape[::-1]))
        sides = (
            grid.pixel_sides(*grid.vectors_to_face(centre))[:, 0]
            @ np.concatenate(tangent_basis(centre)).T
        )
        if np.isfinite(sides).all():
            axes = sides / np.linalg.norm(sides, axis=1, keepdims=True)
    lx, ly = plane.multipoles(axes * (1 if optics.on_sky else grid.pixel_size))
    with np.errstate(all="ignore"):  # many a filter divides by lx
        values = np.broadcast_to(transfer(lx, ly), lx.shape)
    if (
        np.iscomplexobj(values)
        or np.mean(np.isfinite(values)) < 0.9
        or not 0 < np.nanmax(values) < 10
    ):
        raise ValueError(
            "transfer(lx, ly) must give real numbers, 1 where the signal passed whole and 0 where "
            "it was removed; correct it."
        )
    return np.nan_to_num(values).astype(np.float32)


def band_image(
    tile: Tile,
    optics: Optics,
    pieces: Pieces,
    options: FilterOptions,
    transfer: Transfer | None,
    fwhm: float,
) -> TileImage | None:
    """None if the band has too few data here. ``fwhm`` is the narrowest band's, in cells."""
    if (cells := load_cells(tile, pieces)) is None:
        return None
    values, usable = tapered(cells.values, cells.gaps, fwhm)
    if np.count_nonzero(usable) < 4 * fwhm**2:
        return None
    modes = None
    if transfer is not None:
        modes = _transfer_modes(
            tile, optics, Plane(tile, fwhm, tile.shape, options.centres), transfer
        )
    matched = MatchedFilter(
        tile,
        optics,
        options,
        None if cells.sigma is None else Depth(cells.sigma, usable, fwhm),
        modes,
    )
    return TileImage(matched, values, cells.gaps, usable, cells.sigma, cells.unit * tile.cell_area)


class TileBands:
    """The bands that have data in a tile, by their number among all ``count``."""

    def __init__(
        self,
        tile: Tile,
        images: dict[int, TileImage],
        optics: Sequence[Optics],
        options: FilterOptions,
    ) -> None:
        self.tile, self.images, self.count = tile, images, len(optics)
        self._optics, self._options = optics, options

    def sets(self) -> Iterator[BandSet]:
        """The largest sets first, each for the cells that no larger one has."""
        images = self.images
        if all(np.array_equal(one.gaps, images[min(images)].gaps) for one in images.values()):
            yield BandSet(list(images), None)
            return
        codes = np.sum(
            [~one.gaps * np.int64(1 << k) for k, one in enumerate(images.values())], axis=0
        )
        fwhm, waiting = min(one.filter.fwhm for one in images.values()), codes > 0
        found, areas = np.unique(codes[waiting], return_counts=True)
        common = found[np.argsort(-areas)[: tuning.MOST_BAND_SETS]].tolist()
        lone = [1 << k for k in range(len(images))]
        for code in [*sorted(common, key=lambda code: -code.bit_count()), *lone]:
            members = [number for k, number in enumerate(images) if code >> k & 1]
            own = waiting & (codes & code == code)
            usable = np.logical_and.reduce([images[number].usable for number in members])
            if (
                min(np.count_nonzero(own), np.count_nonzero(usable))
                >= tuning.LEAST_SET_AREA * fwhm**2
            ):
                waiting &= ~own
                yield BandSet(members, ndimage.maximum_filter(own, 2 * round(fwhm) + 1))

    def fluxes(self, x: np.ndarray, y: np.ndarray) -> BandFluxes:
        """Each band's own measurement at these cells."""
        flux, error, misfit = np.full((3, len(x), self.count), np.nan)
        for k, image in self.images.items():
            points, about = image.fit.forced(x, y)
            seen = about["cover"] > tuning.LEAST_COVER
            flux[seen, k] = points["flux"][seen] * image.unit
            error[seen, k] = flux_error(image.fit, points, about)[seen] * image.unit
            misfit[seen, k] = np.sqrt(about["misfit"][seen]) / image.fit.typical_noise
        return BandFluxes(x, y, flux, error, misfit)

    def brighter_than(self, snr: float, sign: int = 0) -> BandFluxes:
        """The sources above this S/N in some band, each placed by the band that sees it best."""
        parts = []
        for image in self.images.values():
            fit = image.fit
            x, y, flux = (fit.sources[name] for name in ("x", "y", "flux"))
            found = source_records(
                x, y, abs(flux) / np.minimum(fit.noise_at(x, y), 2 * fit.scene.typical)
            )
            parts.append(found[(found["flux"] > snr) & (flux * sign >= 0)])
        found = np.concatenate(parts)
        widths = np.repeat([one.filter.fwhm for one in self.images.values()], list(map(len, parts)))
        origin = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        found = found[strongest_apart(found, origin, 0.75 * widths)]
        return self.fluxes(found["x"], found["y"])

    def _points(self, sources: BandFluxes, flux: np.ndarray, k: int) -> np.ndarray:
        return source_records(sources.x, sources.y, np.nan_to_num(flux[:, k]) / self.images[k].unit)

    def without(self, sources: BandFluxes) -> dict[int, np.ndarray]:
        return {
            k: one.fit.without(self._points(sources, sources.flux, k))
            for k, one in self.images.items()
        }

    def with_spectrum(
        self, quiet: dict[int, np.ndarray], sources: BandFluxes, spectrum: np.ndarray
    ) -> dict[int, np.ndarray]:
        """The ``quiet`` images with these sources back, less what is clearly off the spectrum.

        That part would be weighted differently at each scale, and so no longer look like a point.
        """
        off = sources.flux - sources.best_fit(spectrum)[0][:, None] * spectrum
        chi2 = np.nansum((off / sources.error) ** 2, axis=1, keepdims=True)
        flux = sources.flux - off * np.maximum(
            1 - tuning.OFF_SPECTRUM * len(quiet) / (chi2 + 1e-9), 0
        )
        return {
            k: one + self.images[k].fit.filter.draw(self._points(sources, flux, k))
            for k, one in quiet.items()
        }

    def combiner(
        self, members: list[int], backgrounds: dict[int, np.ndarray]
    ) -> Callable[[dict[int, np.ndarray], np.ndarray], TileImage]:
        """What turns these bands' images into one for a spectrum, with the narrowest beam."""
        bands = [self.images[k] for k in members]
        optics = min((self._optics[k] for k in members), key=lambda one: one.fwhm)
        gaps = np.logical_or.reduce([one.gaps for one in bands])
        usable = np.logical_and.reduce([one.usable for one in bands])
        sigma = _geometric_mean([one.sigma for one in bands])
        filters, transfer = [one.fit.filter for one in bands], None
        if any(one.transfer is not None for one in filters):
            transfer = np.max(
                [np.ones_like(f.beam) if f.transfer is None else f.transfer for f in filters],
                axis=0,
            )
        depth = None if sigma is None else Depth(sigma, usable, source_width(self.tile, optics))
        common = MatchedFilter(self.tile, optics, self._options, depth, transfer)
        wanted = np.where(common.source == 0, 1, common.source)
        combination = Combination(
            common.plane,
            np.array([one.source / wanted for one in filters]),
            np.array([backgrounds[k] for k in members]),
            usable if depth is None else depth.deep,
            _geometric_mean([one.stripes for one in filters]),
        )

        def combined(images: dict[int, np.ndarray], spectrum: np.ndarray) -> TileImage:
            fluxes = spectrum[members] / [one.unit for one in bands]
            most = float(abs(fluxes).max())
            values = combination(np.array([images[k] for k in members]), fluxes / most)
            return TileImage(common.fresh(), values, gaps, usable, sigma, 1 / most)

        return combined


def _geometric_mean(arrays: Sequence[np.ndarray | None]) -> np.ndarray | None:
    logs = [np.log(one) for one in arrays if one is not None]
    return np.exp(np.mean(logs, axis=0)) if logs else None
