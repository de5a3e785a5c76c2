"""The robust, local σ of an image whose mean is 0."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ._kernels import binned, rescale, tent_sum

# Bins. Half-widths of the windows. Each corrects the last only where the data demand it, so even
# noise is measured from the whole image and a change is still followed.
_REACHES = (16, 8, 4, 2)
# σ. How far a window must differ to count; the narrowest has many more chances to.
_CUT, _NARROW_CUT = 2.5, 4.0


def binned_at(values: np.ndarray, size: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Values in square bins of ``size`` pixels, interpolated to pixels."""
    return ndimage.map_coordinates(
        values, (np.array([y, x]) + 0.5) / size - 0.5, order=1, mode="nearest"
    )


@dataclass(frozen=True)
class LocalSigma:
    """σ in square bins of ``size`` pixels; ``broad`` is that without its compact peaks."""

    sigma: np.ndarray
    broad: np.ndarray
    size: int

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return binned_at(self.sigma, self.size, x, y)


def _robust_mean(power: np.ndarray, weight: np.ndarray, scatter: float) -> float:
    level = float(np.median(power[weight > 0]))
    for _ in range(3):
        level = float(np.sum(weight * np.minimum(power, level * (1 + 4 * scatter))) / weight.sum())
    return max(level, 1e-30)


def _pattern(
    power: np.ndarray, weight: np.ndarray, pixel_variance: np.ndarray, scatter: float
) -> np.ndarray:
    """The likeliest mix of an even background and noise that follows the uncertainty map."""
    relative = pixel_variance / np.median(pixel_variance[weight > 0])

    def cost(pattern: np.ndarray) -> float:
        variance = pattern * _robust_mean(power / pattern, weight, scatter)
        ratio, ceiling = power / variance, 1 + 4 * scatter
        # A Gaussian's likelihood, made to grow only slowly with outliers.
        misfit = np.minimum(ratio, ceiling) + ceiling * np.log(np.maximum(ratio / ceiling, 1))
        return float(np.sum(weight * (misfit + np.log(variance))))

    shares = 0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 0.993, 1.0
    return min((1 - share + share * relative for share in shares), key=cost)


def local_sigma(
    image: np.ndarray,
    usable: np.ndarray,
    size: int,
    correlated_pixels: float,
    pixel_variance: np.ndarray | None = None,
    *,
    is_uneven: bool = False,
) -> LocalSigma:
    """σ from a single-precision image's ``usable`` pixels, in bins of ``size`` pixels a side.

    ``correlated_pixels`` is one independent sample's area. The estimate starts from the pattern of
    the ``pixel_variance``, if that is known. Where the noise ``is_uneven`` for certain, the wide
    windows are believed without a test, which would leave a gradient in terraces.
    """
    power, everywhere = binned(image, usable, size)
    # Beside a gap a filter sees less, and so looks quieter than the errors there are.
    # Those bins may raise the noise, as a survey's ragged edge does, but not lower it.
    inner = np.where(ndimage.minimum_filter(everywhere, 3) > 0.3, everywhere, 0)
    inner = inner if inner.sum() > 0.4 * everywhere.sum() else everywhere
    scatter = np.sqrt(2 * correlated_pixels / (size**2 + correlated_pixels / 2))
    variance = np.ones_like(power)
    if pixel_variance is not None:
        expected = binned(np.sqrt(pixel_variance), np.ones_like(usable), size)[0].clip(1e-12)
        variance = _pattern(power, inner, expected, scatter)
    variance *= _robust_mean(power / variance, inner, scatter)

    def refine(weight: np.ndarray, reach: int, cut: float, *, lower: bool) -> float:
        """Correct the variance where a window's power differs from it by ``cut`` σ."""
        sums = tent_sum(weight * np.minimum(power / variance, 1 + 4 * scatter), reach)
        return rescale(variance, sums, tent_sum(weight, reach), cut * scatter, lower)

    for reach in [r for r in _REACHES[:-1] if r < max(inner.shape) / 2] + [_REACHES[-1]]:
        refine(inner, reach, 0.0 if is_uneven and reach > _REACHES[-1] else _CUT, lower=True)
    for reach in _REACHES[-2:]:
        refine(everywhere, reach, _CUT, lower=False)
    broad = np.sqrt(variance)
    # Each step is capped for robustness, so a bright Galaxy takes several to climb.
    for _ in range(12):
        if refine(everywhere, 1, _NARROW_CUT, lower=False) < 0.2:
            break
        refine(everywhere, _REACHES[-1], _CUT, lower=True)
    return LocalSigma(np.sqrt(variance), broad, size)
