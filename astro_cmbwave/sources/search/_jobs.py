"""What is done in a tile, whatever is looked for, and what it reports."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...geometry import FlatGrid
from ...maps import Optics
from .._rows import Rows
from . import _tuning as tuning
from ._bands import Places, TileBands, Transfer, load_band, strongest_apart
from ._trials import trial_records
from .fit import (
    Described,
    FilterOptions,
    Forcing,
    Scene,
    detected,
    measured,
    significance_at,
    widths_of,
)
from .tiles import Pieces, Tile, is_all_masked, source_width


@dataclass(frozen=True)
class TileRows:
    """What one tile reports.

    Attributes
    ----------
    rows, noise
        The objects, and the local noise at each, in the unit of ``typical_noise``.
    depth
        How many cells inside the tile's core each lies.
    typical_noise, area
        The tile's median noise, and the usable cells of its core.
    trials
        The `TRIAL` records of its search.
    position
        In forced photometry, which of the positions each row is.
    """

    rows: Rows
    noise: np.ndarray
    depth: np.ndarray
    typical_noise: float
    area: float = 1.0
    trials: Any = None
    position: Any = None


class TilePixels(NamedTuple):
    """The S/N and noise of the pixels in a tile's core, by their (nested) index."""

    pixel: np.ndarray
    snr: np.ndarray
    noise: np.ndarray


class Known(NamedTuple):
    """Positions to measure, and their ``numbers`` in the whole list. Where one ``is_rigid``, its
    profile and its covariance east and north are held."""

    vectors: np.ndarray
    covariances: np.ndarray
    profiles: np.ndarray
    is_rigid: np.ndarray
    numbers: np.ndarray

    def only(self, chosen: np.ndarray) -> "Known":
        return Known(*(one[chosen] for one in self))

    def on_data(self, scene: Scene) -> tuple[np.ndarray, Places]:
        """Which of them a scene holds, its margin included, and where."""
        field = scene.field
        places = np.column_stack(field.tile.from_vectors(self.vectors))
        index = np.flatnonzero(field.rim_depth(places) > 0)
        points = scene.blank(len(index))
        points["place"] = places[index]
        index = index[field.cover(points) > tuning.LEAST_COVER]
        own, places, shapes = self.only(index), places[index], np.zeros((len(index), 3))
        if np.any(sized := own.profiles > 0):
            shapes[sized] = field.shapes_from_sky(places[sized], own.covariances[sized])
        return index, Places(places, shapes * field.beam_variance, *own[2:])


class Searched(NamedTuple):
    """A scene, the cells for which it speaks, and what its S/N² pays as a further trial."""

    scene: Scene
    territory: np.ndarray | None = None
    penalty: float = 0.0

    def discounted(self, snr: np.ndarray) -> np.ndarray:
        return np.sign(snr) * np.sqrt(np.maximum(snr**2 - self.penalty, 0)) if self.penalty else snr

    def speaks_for(self, places: np.ndarray) -> np.ndarray:
        if self.territory is None:
            return np.ones(len(places), bool)
        return ndimage.map_coordinates(self.territory, places.T[::-1], order=0, mode="nearest")


@dataclass(frozen=True)
class Target(ABC):
    """What is looked for in some maps, and what is to be done about it in a tile.

    ``widest`` is the greatest FWHM of a source, in radians.
    """

    optics: Sequence[Optics]
    transfers: Sequence[Transfer | None]
    options: FilterOptions
    widest: float

    @property
    def reference(self) -> Optics:
        return min(self.optics, key=lambda one: one.fwhm)

    @property
    def extent(self) -> float:
        """In radians, the margin that the widest object needs."""
        return 1.75 * self.widest

    def bands(self, tile: Tile, pieces: Sequence[Pieces]) -> TileBands | None:
        """None if the tile has nothing to search."""
        if all(is_all_masked(tile, one) for one in pieces):
            return None
        tile = tile.prepare()
        fwhm = source_width(tile, self.reference)
        found = (
            load_band(tile, optics, own, self.options, transfer, fwhm)
            for optics, own, transfer in zip(self.optics, pieces, self.transfers, strict=True)
        )
        bands = {k: band for k, band in enumerate(found) if band is not None}
        return (
            TileBands(tile, bands, len(self.optics), self.options, self.widest) if bands else None
        )

    @abstractmethod
    def _searches(self, bands: TileBands) -> list[list[Searched]]:
        """For each set of bands, the scenes in which to look."""

    @abstractmethod
    def _rows(self, scene: Scene, found: Described, *, blind: bool) -> Rows: ...

    def _finished(
        self, bands: TileBands, rows: Rows, where: Places, forcing: Forcing | None
    ) -> Rows:
        """With what is measured only once the best row of each source is known."""
        return rows

    def _per_flux(self, rungs: np.ndarray) -> np.ndarray | float:
        """What a map of the noise holds, for a flux of 1 at these sizes."""
        return 1.0

    def _report(
        self,
        bands: TileBands,
        parts: list[tuple[Searched, Described]],
        forcing: Forcing | None = None,
    ) -> TileRows:
        """The best row for each source, or under a ``forcing`` for each position."""
        blind, first, position = forcing is None, parts[0][0].scene, None
        rows = Rows.joined(
            [
                self._rows(one.scene, found, blind=blind).replace(
                    snr=one.discounted(found.snr), links=None if blind else found.links
                )
                for one, found in parts
            ]
        )
        where = Places.joined([Places.of(one.scene, found) for one, found in parts])
        if blind:
            origin = np.repeat(np.arange(len(parts)), [len(found) for _, found in parts])
            radii = np.concatenate(
                [one.scene.field.fwhm * widths_of(found.sources) ** 0.5 for one, found in parts]
            )
            best = strongest_apart(where.places, rows.snr, origin, radii)
        else:
            order = np.argsort(-abs(rows.snr), kind="stable")
            position, firsts = np.unique(where.numbers[order], return_index=True)
            best = order[firsts]
        noise = np.concatenate(
            [
                one.scene.scan.noise_at(0, found.places)[:, 0] / one.scene.scan.typical_noise
                for one, found in parts
            ]
        )
        typical, where = first.scan.typical_noise * first.field.unit, where.only(best)
        rows = self._finished(bands, rows[best], where, forcing)
        return TileRows(
            rows,
            noise[best] * typical,
            bands.tile.depth(*where.places.T),
            typical,
            position=position,
        )

    def detect(self, bands: TileBands, threshold: float, sign: int) -> TileRows | None:
        tile, parts, trials, area = bands.tile, [], [], 0.0
        for group in self._searches(bands):
            for searched in group:
                least = np.sqrt(threshold**2 + searched.penalty)
                found = detected(searched.scene, least)
                # A tile reports a little past its core, so that no source falls between two.
                overlap = tuning.SAME_SOURCE * searched.scene.field.fwhm * widths_of(found.sources)
                kept = (tile.depth(*found.places.T) > -overlap) & searched.speaks_for(found.places)
                kept &= (found.snr * sign >= 0) & (abs(found.snr) >= least)
                parts.append((searched, found[kept & (found.cover > tuning.LEAST_COVER)]))
            field, territory = group[0].scene.field, group[0].territory
            usable = field.canvas.usable if territory is None else field.canvas.usable & territory
            own = _core_area(tile, usable, field.fwhm)
            trials.append(
                trial_records(
                    [one.scene for one in group], usable, own, [one.penalty for one in group]
                )
            )
            area += own
        return (
            replace(self._report(bands, parts), area=area, trials=np.concatenate(trials))
            if parts
            else None
        )

    def measure(self, bands: TileBands, known: Known, forcing: Forcing) -> TileRows | None:
        parts = []
        for searched in (one for group in self._searches(bands) for one in group):
            where = known.on_data(searched.scene)[1].given_in(searched.scene.field)
            # Several bands' fluxes are not those of their combination.
            own = Forcing(forcing.is_bound and bands.count == 1, *forcing[1:])
            found = measured(searched.scene, where, own)
            kept = searched.speaks_for(where.places) & (found.cover > tuning.LEAST_COVER)
            parts.append((searched, found[kept]))
        if not parts:
            return None
        # Those in the margin are only the neighbours of those in the core.
        report = self._report(bands, parts, forcing)
        own_rows = {name: getattr(report, name) for name in ("rows", "noise", "depth", "position")}
        return replace(report, **{k: v[report.depth > -0.05] for k, v in own_rows.items()})

    def planes(self, bands: TileBands) -> list[tuple[int, Searched]]:
        """The scenes in which groups' fluxes are fitted, each with the number of its result."""
        return [(k, Searched(one)) for k, one in bands.scenes.items()]

    def significance(self, bands: TileBands) -> TilePixels | None:
        pixel, *axes = bands.tile.core_pixels()
        places, (best, noise) = np.column_stack(axes), np.full((2, len(pixel)), np.nan)
        for searched in (one for group in self._searches(bands) for one in group):
            snr, error, rungs = significance_at(searched.scene, places)
            snr, speaks = searched.discounted(snr), searched.speaks_for(places)
            best = np.where(speaks & ~(abs(best) > abs(snr)), snr, best)
            error *= searched.scene.field.unit * self._per_flux(rungs)
            noise = np.where(speaks & np.isnan(noise), error, noise)
        return TilePixels(pixel, best.astype(np.float32), noise)


def widest_allowed(optics: Optics, asked: float | None) -> float:
    """The widest source to look for, in radians: as ``asked`` or by default, if there is room."""
    grid, room = optics.grid, tuning.WIDEST_SOURCE
    if isinstance(grid, FlatGrid):
        room = min(room, tuning.LARGEST_SHARE * min(grid.face_shape) * grid.pixel_size)
    beam = max(optics.fwhm, tuning.NARROWEST_SOURCE * grid.pixel_size)
    return min(tuning.WIDEST_BY_DEFAULT * beam if asked is None else asked, room)


def _core_area(tile: Tile, usable: np.ndarray, fwhm: float) -> float:
    """The usable cells in the core, from a sample of them."""
    step = max(int(fwhm), 1)
    y, x = np.nonzero(usable[::step, ::step])
    y, x = y[:: len(y) // 2000 | 1] * step, x[:: len(x) // 2000 | 1] * step
    return float(np.count_nonzero(usable) * np.mean(tile.depth(x, y) > 0)) if len(x) else 0.0
