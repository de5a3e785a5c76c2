"""One tile taken through the stages: from pieces of the maps to rows, or to map values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ...maps import Optics
from .._rows import Rows
from . import _tuning as tuning
from ._bands import TileBands, Transfer, band_image
from ._filter import FilterOptions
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

    def only(self, kept: np.ndarray) -> "TileRows":
        return TileRows(self.rows[kept], self.noise[kept], self.depth[kept], self.typical_noise)

    @classmethod
    def joined(cls, parts: Sequence["TileRows"]) -> "TileRows":
        """Of several searches in one tile, with their noises on the scale of the first."""
        typical = parts[0].typical_noise
        return cls(
            Rows.joined([part.rows for part in parts]),
            np.concatenate([part.noise * (typical / part.typical_noise) for part in parts]),
            np.concatenate([part.depth for part in parts]),
            typical,
        )


class TilePixels(NamedTuple):
    """The S/N and noise of the pixels in a tile's core, by their (nested) index."""

    pixel: np.ndarray
    snr: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Target(ABC):
    """What is looked for in some maps, and the three things to be done about it in a tile."""

    optics: Sequence[Optics]
    transfers: Sequence[Transfer | None]
    options: FilterOptions

    @property
    def reference(self) -> Optics:
        return min(self.optics, key=lambda one: one.fwhm)

    @property
    def extent(self) -> float:
        """In radians, of the widest object before the beam."""
        return 0.0

    def bands(self, tile: Tile, pieces: Sequence[Pieces]) -> TileBands | None:
        """None if the tile has nothing to search."""
        if all(is_all_masked(tile, one) for one in pieces):
            return None
        tile = tile.prepare()
        fwhm = source_width(tile, self.reference)
        found = (
            band_image(tile, optics, own, self.options, transfer, fwhm)
            for optics, own, transfer in zip(self.optics, pieces, self.transfers, strict=True)
        )
        images = {k: image for k, image in enumerate(found) if image is not None}
        return TileBands(tile, images, self.optics, self.options) if images else None

    @abstractmethod
    def detect(self, bands: TileBands, threshold: float, sign: int) -> TileRows | None: ...

    @abstractmethod
    def measure(self, bands: TileBands, vectors: np.ndarray) -> TileRows | None: ...

    @abstractmethod
    def significance(self, bands: TileBands) -> TilePixels | None: ...

    def same_within(self, rows: Rows) -> np.ndarray:
        """In radians: two tiles' rows this near are one object."""
        return np.full(len(rows), tuning.SAME_SOURCE * self.reference.fwhm)


def core_area(tile: Tile, usable: np.ndarray, fwhm: float) -> float:
    """The usable cells in the core, from a sample of them."""
    step = max(int(fwhm), 1)
    y, x = np.nonzero(usable[::step, ::step])
    y, x = y[:: len(y) // 2000 | 1] * step, x[:: len(x) // 2000 | 1] * step
    return float(np.count_nonzero(usable) * np.mean(tile.depth(x, y) > 0)) if len(x) else 0.0


def positions_on(tile: Tile, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the vectors lie in the tile's core, and their cells' x and y."""
    x, y = tile.from_vectors(vectors)
    on_tile = (x >= 0) & (x < tile.shape[1] - 1) & (y >= 0) & (y < tile.shape[0] - 1)
    index = np.flatnonzero(on_tile & (tile.depth(x, y) > -0.05))
    return index, x[index], y[index]


def is_within(territory: np.ndarray | None, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    if territory is None:
        return np.ones(len(x), bool)
    return ndimage.map_coordinates(territory, [y, x], order=0, mode="nearest")
