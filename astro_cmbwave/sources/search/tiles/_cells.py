"""A tile's part of each map, as regular cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....wavelets import fill_gaps
from .. import _tuning as tuning
from ._kernels import normalise
from ._tile import Tile


class Pieces(NamedTuple):
    """The `Tile.slices` of one map's arrays."""

    values: Sequence[np.ndarray]
    mask: Sequence[np.ndarray] | None
    sigma: Sequence[np.ndarray] | None


@dataclass(frozen=True)
class Cells:
    """A tile's image: ``values * unit`` is the map less an offset; ``sigma`` is only relative."""

    values: np.ndarray
    gaps: np.ndarray
    unit: float
    sigma: np.ndarray | None


def masked_pixels(tile: Tile, pieces: Sequence[Pieces]) -> np.ndarray | None:
    masks = [tile.gather(one.mask) for one in pieces if one.mask is not None]
    return np.logical_or.reduce(masks) if masks else None


def load_cells(
    tile: Tile, pieces: Sequence[Pieces], masked: np.ndarray | None
) -> list[Cells] | None:
    """Each map's cells, all with the same gaps; None if there is nothing to search."""
    values = [tile.gather(one.values) for one in pieces]
    sigmas = [None if one.sigma is None else tile.gather(one.sigma) for one in pieces]
    bad = np.zeros(values[0].shape, bool) if masked is None else masked
    for one, sigma in zip(values, sigmas, strict=True):
        bad = bad | ~np.isfinite(one)
        if sigma is not None:
            bad |= ~np.isfinite(sigma)
            if not bad.all():
                logs = np.log(np.where(bad, np.median(sigma[~bad][::17]), sigma))
                bad |= logs > ndimage.uniform_filter(logs, 5, axes=(-2, -1)) + np.log(
                    tuning.MOST_NOISY
                )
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


def tapered(values: np.ndarray, gaps: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The image with its gaps filled and its rim brought to 0, and the cells left unchanged."""
    image, usable = fill_gaps(values, gaps), ~gaps
    width = min(int(np.ceil(tuning.TAPER * fwhm)), min(image.shape) // 4)
    ramp = (np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2).astype(np.float32)
    for view, flags in (image, usable), (image.T, usable.T):
        view[:width] *= ramp[:, None]
        view[-width:] *= ramp[::-1, None]
        flags[:width] = flags[-width:] = False
    return image, usable
