"""White noise whose level varies over the map, measured from the finest checkerboard wavelet."""

import math
from functools import partial

import numpy as np
from scipy import ndimage

from .._core import Array, fill_parts
from ..geometry import SphereGrid, spread_bits
from ..maps import SkyMap, grid_of
from ..wavelets import fill_gaps, part_count
from ._finest import Finest

# The σ of the windows, in blocks of 2 x 2 pixels. The narrow one overrides the wide one only
# where they differ by this many times its own error.
_WIDE, _NARROW, _CUT = 6.0, 2.0, 2.5
# In σ: larger details are sources, and count as no more than this.
_CLIP = 3.0
# Ratios: of the checkerboard to the slopes where it is surely noise, and of σ across a step.
_WHITE, _STEP = 0.75, 3.0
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


def _local_rms(details: np.ndarray, used: np.ndarray, sigma: float) -> np.ndarray:
    def mean(values: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        total, share = (
            ndimage.gaussian_filter(a, width, mode="constant") for a in (values * used, 1.0 * used)
        )
        # Where no data are near, a faint pull settles on the map's typical noise.
        return (total + 1e-6 * sigma**2) / (share + 1e-6), share

    squares = details**2
    variance = mean(np.minimum(squares, (10 * sigma) ** 2), _NARROW)[0]
    for _ in range(2):
        clipped = np.minimum(squares, _CLIP**2 * variance)
        (wide, _), (narrow, share) = mean(clipped, _WIDE), mean(clipped, _NARROW)
        change = np.log(narrow / wide)
        error = 2 / (4 * np.pi * _NARROW**2 * np.maximum(share, 1e-3))
        variance = wide * np.exp(change * np.maximum(1 - _CUT**2 * error / (change**2 + 1e-30), 0))
    return np.sqrt(variance)


def _sharpened(sigma: np.ndarray, details: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Windows blur a step in depth. There, each block takes the side that explains it better."""
    width = 4 * int(_NARROW) + 1
    low, high = ndimage.minimum_filter(sigma, width), ndimage.maximum_filter(sigma, width)
    power, share = (ndimage.gaussian_filter(a, 1) for a in (details**2, 1.0 * used))
    is_low = power * (low**-2 - high**-2) < 2 * share * np.log(high / low)
    is_low = ndimage.maximum_filter(is_low, 3)  # the noisy side outweighs the other in any window
    return np.where(high > _STEP * low, np.where(is_low, low, high), sigma)


def _image_sigma(image: np.ndarray, sigma: float) -> np.ndarray:
    """``image`` is NaN in its gaps."""
    even = np.pad(image.astype(float), [(0, n % 2) for n in image.shape], constant_values=np.nan)
    a, b, c, d = (even[y::2, x::2] for y in (0, 1) for x in (0, 1))
    used = np.isfinite(a + b + c + d)
    checker, slope = (
        np.where(used, v, 0) for v in ((a + d - b - c) / 2, np.hypot(a - d, b - c) / 2)
    )
    local = _local_rms(checker, used, sigma)
    # Where the slopes outweigh the checkerboard it holds signal too, as in the Galaxy;
    # there the noise is at most that of the surroundings.
    slopes = _local_rms(slope, used, sigma)
    mixed = ndimage.maximum_filter(local < _WHITE * slopes, 5)
    if not (mixed | ~used).all():
        local = np.minimum(local, np.exp(fill_gaps(np.log(local), mixed | ~used)))
    local = _sharpened(local, checker, used)
    fine = local.repeat(2, axis=0).repeat(2, axis=1)[: image.shape[0], : image.shape[1]]
    return np.maximum(fine, 1e-3 * sigma)


def _nested_part(sigma: float, values: np.ndarray, out: np.ndarray) -> None:
    side = math.isqrt(len(values))
    y, x = np.indices((side, side), sparse=True)
    index = spread_bits(x) | spread_bits(y) << 1
    out[index] = _image_sigma(values[index], sigma)


def local_sigma(sky: SkyMap, sigma: float) -> Array:
    """σ in each pixel, given its typical value. A lazy sphere is worked on piece by piece."""
    grid, values = grid_of(sky), sky.filled()
    if not isinstance(grid, SphereGrid):
        return _image_sigma(np.asarray(values), sigma).astype(values.dtype)
    parts = max(part_count(grid, 1), grid.n_faces)
    layout = [(values.shape, values.dtype)]
    return grid.from_nested(
        fill_parts(partial(_nested_part, sigma), [grid.to_nested(values)], layout, parts)[0]
    )
