"""White noise whose level varies over the map, measured from the finest checkerboard wavelet."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from .._core import Array, fill_parts
from ..geometry import SphereGrid, spread_bits
from ..maps import SkyMap, grid_of
from ..noise import local_sigma
from ..wavelets import fill_gaps, part_count
from ._finest import Finest

# In blocks of 2 x 2 pixels: the width over which a step in depth is blurred.
_BLUR = 7
# In σ: larger details are sources, and count as no more than this.
_CLIP = 3.0
# Ratios: of the checkerboard to the slopes where it is surely noise, and of σ across a step.
_WHITE, _STEP = 0.75, 2.5
# Noise that varies by less than this factor, over most of the map, gains little from weights.
_LEAST_VARIATION = 1.3


def varies(finest: Finest, sigma: float) -> bool:
    """Whether the regions' noise differs by more than chance, a few sources or a Galaxy explain."""
    counts = np.bincount(finest.region)
    sizes = np.minimum(abs(finest.checker), 2 * _CLIP * sigma)
    levels = np.bincount(finest.region, sizes)[counts >= 64] / counts[counts >= 64]
    if len(levels) < 4 or not sigma:
        return False
    low, high = np.percentile(levels, [10, 85])
    # The mean of n absolute values scatters by 0.76 / √n.
    chance = np.exp(2.3 * 0.76 / np.sqrt(np.median(counts[counts >= 64])))
    return bool(high > _LEAST_VARIATION * chance * low)


def _block_sigma(details: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Without its compact peaks, which are sources."""
    found = local_sigma(details.astype(np.float32), used, 1, 1.0, is_uneven=True)
    return found.broad[: len(details), : details.shape[1]]


def _sharpened(sigma: np.ndarray, details: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Windows blur a step in depth. There, each block takes the side that explains it better."""
    low, high = ndimage.minimum_filter(sigma, _BLUR), ndimage.maximum_filter(sigma, _BLUR)
    power, share = (ndimage.gaussian_filter(a, 1) for a in (details**2, 1.0 * used))
    is_low = power * (low**-2 - high**-2) < 2 * share * np.log(high / low)
    is_low = ndimage.maximum_filter(is_low, 3)  # the noisy side outweighs the other in any window
    return np.where(high > _STEP * low, np.where(is_low, low, high), sigma)


def _image_sigma(image: np.ndarray, sigma: float) -> np.ndarray:
    """``image`` is NaN in its gaps. The work is in units of the typical ``sigma``."""
    odd = [(0, n % 2) for n in image.shape]
    even = np.pad(image.astype(float) / sigma, odd, constant_values=np.nan)
    a, b, c, d = (even[y::2, x::2] for y in (0, 1) for x in (0, 1))
    used = np.isfinite(a + b + c + d)
    if not used.any():
        return np.full(image.shape, sigma)
    checker, slope = (
        np.where(used, v, 0) for v in ((a + d - b - c) / 2, np.hypot(a - d, b - c) / 2)
    )
    local = _block_sigma(checker, used)
    # Where the slopes outweigh the checkerboard it holds signal too, as in the Galaxy;
    # there the noise is at most that of the surroundings.
    slopes = _block_sigma(slope, used)
    mixed = ndimage.maximum_filter(local < _WHITE * slopes, 5)
    if not (mixed | ~used).all():
        local = np.minimum(local, np.exp(fill_gaps(np.log(local), mixed | ~used)))
    local = _sharpened(local, checker, used)
    fine = local.repeat(2, axis=0).repeat(2, axis=1)[: image.shape[0], : image.shape[1]]
    return sigma * np.maximum(fine, 1e-3)


def _nested_part(sigma: float, values: np.ndarray, out: np.ndarray) -> None:
    side = math.isqrt(len(values))
    y, x = np.indices((side, side), sparse=True)
    index = spread_bits(x) | spread_bits(y) << 1
    out[index] = _image_sigma(values[index], sigma)


def pixel_sigma(sky: SkyMap, sigma: float) -> Array:
    """σ in each pixel, given its typical value. A lazy sphere is worked on piece by piece."""
    grid, values = grid_of(sky), sky.filled()
    if not isinstance(grid, SphereGrid):
        return _image_sigma(np.asarray(values), sigma).astype(values.dtype)
    parts = max(part_count(grid, 1), grid.n_faces)
    layout = [(values.shape, values.dtype)]
    return grid.from_nested(
        fill_parts(partial(_nested_part, sigma), [grid.to_nested(values)], layout, parts)[0]
    )
