"""A tile's part of each map, as regular cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ....wavelets import fill_gaps
from .. import _tuning as tuning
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


def is_all_masked(tile: Tile, pieces: Pieces) -> bool:
    return pieces.mask is not None and bool(tile.gather(pieces.mask).all())


def load_cells(tile: Tile, pieces: Pieces) -> Cells | None:
    """One map's cells; None if it has no data here."""
    values = tile.gather(pieces.values)
    sigma = None if pieces.sigma is None else tile.gather(pieces.sigma)
    bad = ~np.isfinite(values)
    if pieces.mask is not None:
        bad |= tile.gather(pieces.mask)
    if sigma is not None:
        bad |= ~np.isfinite(sigma)
        if not bad.all():
            logs = np.log(np.where(bad, np.median(sigma[~bad][::17]), sigma))
            bad |= logs > ndimage.uniform_filter(logs, 5, axes=(-2, -1)) + np.log(tuning.MOST_NOISY)
            sigma = None if np.ptp(logs) < 0.01 else sigma
    return None if bad.all() else _cells(tile, values, sigma, bad)


def _cells(tile: Tile, values: np.ndarray, sigma: np.ndarray | None, bad: np.ndarray) -> Cells:
    sparse = (..., slice(None, None, 17), slice(None, None, 17))
    good = values[sparse][~bad[sparse]]
    good = good if good.size > 100 else values[~bad]
    centred = values - np.median(good)
    centred[bad] = 0
    # Within ±1, their squares fit single precision, whatever the map's own unit.
    unit = float(max(centred.max(), -centred.min())) or 1.0
    scaled = np.divide(centred, unit, out=np.empty(values.shape, np.float32))
    image, gaps = tile.cells(scaled, bad)
    if sigma is not None:
        relative = np.where(bad, 1, sigma / np.median(sigma[~bad][::17])).clip(1e-6, 1e6) ** 2
        sigma = np.sqrt(
            fill_gaps(tile.cells(relative.astype(np.float32), bad)[0], gaps).clip(1e-12)
        )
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
