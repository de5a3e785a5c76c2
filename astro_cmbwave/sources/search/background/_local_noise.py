"""The robust, local noise of a filtered tile."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .. import _tuning as tuning
from ._kernels import binned, rescale, tent_sum


class Window(NamedTuple):
    """The bins' weights, their sum under a tent, and the tent's half-width in bins."""

    weight: np.ndarray
    support: np.ndarray
    reach: int


def noise_bin(fwhm: float) -> int:
    """The side in cells of the bins in which noise is measured."""
    return max(round(tuning.NOISE_BIN * fwhm), 2)


def binned_at(values: np.ndarray, size: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Binned values, interpolated to cells."""
    return ndimage.map_coordinates(
        values, (np.array([y, x]) + 0.5) / size - 0.5, order=1, mode="nearest"
    )


def _robust_mean(power: np.ndarray, weight: np.ndarray, scatter: float) -> float:
    level = float(np.median(power[weight > 0]))
    for _ in range(3):
        level = float(np.sum(weight * np.minimum(power, level * (1 + 4 * scatter))) / weight.sum())
    return level


def _pattern(
    power: np.ndarray, weight: np.ndarray, pixel_variance: np.ndarray, scatter: float
) -> np.ndarray:
    """The likeliest mix of an even background and noise that follows the uncertainty map."""
    relative = pixel_variance / np.median(pixel_variance[weight > 0])

    def cost(pattern: np.ndarray) -> float:
        variance = pattern * max(_robust_mean(power / pattern, weight, scatter), 1e-30)
        ratio, ceiling = power / variance, 1 + 4 * scatter
        # A Gaussian's likelihood, made to grow only slowly with outliers.
        misfit = np.minimum(ratio, ceiling) + ceiling * np.log(np.maximum(ratio / ceiling, 1))
        return float(np.sum(weight * (misfit + np.log(variance))))

    shares = 0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.993, 1.0
    return min((1 - share + share * relative for share in shares), key=cost)


class LocalNoise:
    """Measures σ in bins of ``size`` cells a side, over a tile's usable cells.

    It starts from the pattern of the cells' ``variance``, if that is known.
    """

    def __init__(self, usable: np.ndarray, size: int, variance: np.ndarray | None) -> None:
        self._usable, self._size = usable, size
        self._pixel_variance = (
            None
            if variance is None
            else binned(np.sqrt(variance), np.ones_like(usable), size)[0].clip(1e-12)
        )
        self._windows: list[Window] = []

    def _plan(self, everywhere: np.ndarray) -> None:
        # Beside a gap the filter sees less, and so looks quieter than the errors there are.
        # Those bins may raise the noise, as a survey's ragged edge does, but not lower it.
        inner = np.where(ndimage.minimum_filter(everywhere, 3) > 0.3, everywhere, 0)
        inner = inner if inner.sum() > 0.4 * everywhere.sum() else everywhere
        reaches = [r for r in tuning.NOISE_REACHES[:-1] if r < max(inner.shape) / 2] + [
            tuning.NOISE_REACHES[-1]
        ]
        steps = [(inner, r) for r in reaches] + [
            (everywhere, r) for r in (*tuning.NOISE_REACHES[-2:], 1)
        ]
        self._windows = [Window(weight, tent_sum(weight, reach), reach) for weight, reach in steps]

    def __call__(self, image: np.ndarray, correlated_cells: float, *, hopeful: bool) -> np.ndarray:
        """σ in each bin. ``correlated_cells`` is one sample's area.

        A bright source still in the tile passes for a peak in the noise. If ``hopeful``, such peaks
        count for less, so that it is tried; the next measurement shows which it was.
        """
        power, everywhere = binned(image, self._usable, self._size)
        if not self._windows:
            self._plan(everywhere)
        *both_ways, wider, wide, narrow = self._windows
        weight = both_ways[0].weight
        scatter = np.sqrt(2 * correlated_cells / (self._size**2 + correlated_cells / 2))
        variance = np.ones_like(power)
        if self._pixel_variance is not None:
            variance = _pattern(power, weight, self._pixel_variance, scatter)
        variance *= max(_robust_mean(power / variance, weight, scatter), 1e-30)

        def refine(window: Window, cut: float = tuning.NOISE_CUT, *, lower: bool) -> float:
            """Correct the variance where the window's power differs from it by ``cut`` σ."""
            ratios = window.weight * np.minimum(power / variance, 1 + 4 * scatter)
            sums = tent_sum(ratios, window.reach)
            return rescale(variance, sums, window.support, cut * scatter, lower)

        for window in both_ways:
            refine(window, lower=True)
        for window in wider, wide:
            refine(window, lower=False)
        broad = np.sqrt(variance)
        # Each step is capped for robustness, so a bright Galaxy takes several to climb.
        for _ in range(12):
            if refine(narrow, tuning.NARROW_NOISE_CUT, lower=False) < 0.2:
                break
            refine(wide, lower=True)
        noise = np.sqrt(variance)
        return np.minimum(noise, np.maximum(broad, noise / 2)) if hopeful else noise


def edge_excess(
    image: np.ndarray,
    gaps: np.ndarray,
    usable: np.ndarray,
    x: float,
    y: float,
    fwhm: float,
    correlated_cells: float,
    sigma: float,
    is_suspect: bool,
) -> float:
    """How much noisier than ``sigma`` the gaps' edge is round (x, y); 1 unless that is clear.

    A survey's last few pixels are often its worst, in a strip too thin for square bins to see.
    If the edge ``is_suspect`` anyway, any excess counts.
    """
    reach = int(tuning.EDGE_REACH * fwhm)
    box = tuple(slice(max(int(centre) - reach, 0), int(centre) + reach) for centre in (y, x))
    strip = usable[box] & (
        ndimage.uniform_filter(gaps[box].astype(np.float32), 2 * round(fwhm) + 1) > 0.1
    )
    count = np.count_nonzero(strip)
    if not count:
        return 1.0
    ratio = float(np.mean(image[box][strip] ** 2)) / sigma**2 / tuning.CLEAN_EDGE
    return (
        ratio**0.5
        if ratio > 1 + (not is_suspect) * 2 * np.sqrt(2 * correlated_cells / count)
        else 1.0
    )
