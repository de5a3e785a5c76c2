"""Regions of one exact value, with which surveys fill the sky that they did not observe."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from ..._core import Array, NoiseWarning, computed, is_lazy
from ...geometry import FaceStack, SphereGrid, pixelwise
from ._marks import with_known_noise

# We look at squares of this side, and at no more of them than this.
_SIDE, _MOST_SQUARES = 4, 2**15
# A region counts from this many squares.
_FEWEST = 4
# Of a lazy map, the chunks that are read for the purpose.
_MOST_CHUNKS = 36


def _lazy_squares(sky: Any) -> np.ndarray:
    grid = sky._grid
    values: Array = sky.filled()
    if isinstance(grid, SphereGrid):
        values = grid.to_nested(values)
        values = values.rechunk(min(4**10, grid.side**2))
        values = values.blocks[:: values.npartitions // _MOST_CHUNKS | 1]
        y, x = np.indices((_SIDE, _SIDE))
        runs = values.reshape(-1, _SIDE**2)[:: values.size // (_SIDE**2 * _MOST_SQUARES) | 1]
        return np.asarray(runs)[:, grid.nested_index(0, x, y)]
    step = int(np.sqrt(values.npartitions / _MOST_CHUNKS)) + 1
    values = np.asarray(values.blocks[::step, ::step])
    rows, columns = (n // _SIDE for n in values.shape)
    squares = values[: rows * _SIDE, : columns * _SIDE].reshape(rows, _SIDE, columns, _SIDE)
    return squares.swapaxes(1, 2).reshape(-1, _SIDE, _SIDE)


def _squares(sky: Any) -> np.ndarray | None:
    """Squares from all over the map, NaN where it is masked; None if none of them is flat."""
    if is_lazy(sky.data) or is_lazy(sky.mask):
        return _lazy_squares(sky)
    grid, values = sky._grid, sky.data.reshape(-1)
    shape = grid.n_faces, *(n // _SIDE for n in grid.face_shape)
    total = math.prod(shape)
    # Steps by the golden ratio fall into line with no row or face.
    picks = (
        np.arange(total)
        if total <= _MOST_SQUARES
        else np.arange(_MOST_SQUARES) * (np.sqrt(1.25) - 0.5) % 1 * total
    )
    face, y, x = (a[:, None, None] for a in np.unravel_index(picks.astype(np.int64), shape))
    x, y = x * _SIDE, y * _SIDE
    if not np.any(values[grid.index(face, x, y)] == values[grid.index(face, x + 3, y + 3)]):
        return None
    dy, dx = np.indices((_SIDE, _SIDE))
    index = grid.index(face, x + dx, y + dy)
    squares = values[index].astype(float)
    return squares if sky.mask is None else np.where(sky.mask.reshape(-1)[index], np.nan, squares)


def _holds_a_background(squares: np.ndarray) -> bool:
    """Noise has as many troughs as peaks, unlike the lone sources or the steps of a model."""
    steps = np.sign(np.diff(squares, axis=2))
    peaks, troughs = (
        np.count_nonzero((steps[..., :-1] == s) & (steps[..., 1:] == -s)) for s in (1, -1)
    )
    fewer, more = sorted((int(peaks), int(troughs)))
    return fewer >= max(16, more / 2)


def _wide_parts(sky: Any, chosen: np.ndarray) -> np.ndarray:
    faces = FaceStack(sky._grid)
    wide = ndimage.binary_opening(faces.stack(chosen), np.ones((1, _SIDE, _SIDE), bool))
    return faces.unstack(wide)


def without_padding(sky: Any) -> Any:
    """The map `with_known_noise`, and with any wide regions of one exact value masked."""
    sky = _unpadded(with_known_noise(sky))
    sky._warn_of_sentinels()
    return sky


def _unpadded(sky: Any) -> Any:
    squares = _squares(sky) if min(sky._grid.face_shape) >= _SIDE else None
    if squares is None:
        return sky
    flat = (squares == squares[:, :1, :1]).all(axis=(1, 2))
    levels, counts = np.unique(squares[flat, 0, 0], return_counts=True)
    needed = _FEWEST * min(len(squares) * _SIDE**2 / sky.data.size, 1)
    levels = levels[(counts >= needed) & (counts > counts.sum() / 10)]
    rest = squares[~flat]
    is_level = np.isin(rest, levels)
    # In a map of few counts, 0 is a measurement like any other.
    if (
        not levels.size
        or 2 * is_level.sum() >= np.isfinite(rest).sum()
        or not _holds_a_background(np.where(is_level, np.nan, rest))
    ):
        return sky
    padding = pixelwise(lambda values: np.isin(values, levels), sky.data)
    if np.unique(rest[~is_level]).size < np.isfinite(rest[~is_level]).sum() / 8:
        # Whole numbers take that value by chance too.
        padding = _wide_parts(sky, np.asarray(padding))
    warnings.warn(
        f"About {flat.mean():.1%} of the map is exactly {' or '.join(f'{v:g}' for v in levels)}, "
        "and is treated as unobserved; to choose the gaps yourself, mask them.",
        NoiseWarning,
        stacklevel=4,
    )
    return sky.with_mask(padding)


def _emptiness(sky: Any) -> str | None:
    """In what way a map holds nothing, if it does."""
    if is_lazy(sky.data) or is_lazy(sky.mask):
        sample = _lazy_squares(sky)
    else:
        few = slice(None, None, sky.data.size // _MOST_SQUARES | 1)
        sample = sky.data.flat[few][... if sky.mask is None else ~sky.mask.flat[few]]
    if len(np.unique(sample[np.isfinite(sample)])) > 1:
        return None
    values = sky.filled()
    blank = np.isnan(values)
    low, high = computed(
        [np.where(blank, np.inf, values).min(), np.where(blank, -np.inf, values).max()]
    )
    return "is wholly masked" if low > high else f"is exactly {low + 0:g}" if low == high else None


def observed_bands(maps: Sequence[Any]) -> list[Any]:
    """Each map `without_padding`. One that holds nothing, beside others that do, is masked."""
    maps = [without_padding(sky) for sky in maps]
    faults = [_emptiness(sky) for sky in maps] if len(maps) > 1 else []
    for k, fault in enumerate(() if all(faults) else faults):
        if fault:
            warnings.warn(
                f"Map {k}, {maps[k]!r}, {fault}, so the other bands work without it; check its "
                "file, or leave it out.",
                NoiseWarning,
                stacklevel=3,
            )
            maps[k] = maps[k].with_mask(True)
    return maps
