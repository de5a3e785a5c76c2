"""What is known of a map's noise, and what its finest level says."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._core import Array, NoiseWarning, computed, is_lazy
from ..maps import (
    SkyMap,
    SphericalMap,
    as_map,
    bad_pixels,
    either,
    grid_of,
    is_number,
    noise_sigma,
    pixel_values,
)
from ..simulation import simulate_sky

# Sibling groups that the estimate reads at most; they fix σ to 0.3 %.
_MOST_GROUPS = 2**17
# White noise fills the three finest wavelets alike. Below this ratio, it is far from that.
_LEAST_WHITENESS = 0.6


def robust_sigma(values: np.ndarray) -> float:
    """The median absolute value, scaled to a Gaussian's σ."""
    return float(np.median(abs(values)) / ndtri(0.75))


def _sibling_groups(sky: SkyMap, arrays: list[Array | None], stride: int) -> list[Any]:
    """Every ``stride``-th block of 2 x 2 pixels of each array, as rows of four in nested order."""

    def groups(array: Array) -> Array:
        if isinstance(sky, SphericalMap):
            return grid_of(sky).to_nested(array).reshape(-1, 4)[::stride]
        rows, columns = (n - n % 2 for n in sky.shape)
        corners = [array[y : rows : 2 * stride, x:columns:2] for y in (0, 1) for x in (0, 1)]
        return np.stack([corner.ravel() for corner in corners], axis=1)

    return computed([None if array is None else groups(array) for array in arrays])


def finest_noise(sky: SkyMap, relative: Array | None = None) -> tuple[float, float, int]:
    """σ in the finest checkerboard wavelet and in the two slopes, and the count behind them."""
    good = sky.data.size - (0 if sky.mask is None else int(sky.mask.sum()))
    stride = good // (4 * _MOST_GROUPS) | 1  # odd, so as not to lock on to the quadtree
    values, bad, sigma = _sibling_groups(sky, [sky.data, sky.mask, relative], stride)
    used = ~either(bad, ~np.isfinite(values)).any(axis=1)
    if not used.any():
        return np.nan, np.nan, 0
    a, b, c, d = values[used].astype(float).T
    va, vb, vc, vd = np.ones(4) if sigma is None else sigma[used].astype(float).T ** 2
    checker = (a + d - b - c) / np.sqrt(va + vb + vc + vd)
    slopes = np.concatenate([(a - d) / np.sqrt(va + vd), (b - c) / np.sqrt(vb + vc)])
    return robust_sigma(checker), robust_sigma(slopes), len(a)


def _estimate(sky: SkyMap) -> float:
    checker, slopes, count = finest_noise(sky)
    if count == 0:
        raise ValueError(
            "The map has no 2 x 2 block of good pixels to measure noise in; pass noise=."
        )
    if count >= 100 and checker < _LEAST_WHITENESS * slopes:
        _warn_not_white(
            f"its highest frequencies are {checker / slopes:.2f} times as strong as the next"
        )
    elif count >= 100 and checker == 0 and np.nanmin(sky.filled()) < np.nanmax(sky.filled()):
        _warn_not_white("most of its pixels equal their neighbours")
    return checker


def _warn_not_white(evidence: str) -> None:
    warnings.warn(
        f"The map's finest level is not white noise ({evidence}): the map is smoothed, or its "
        "signal dominates there. Pass half_difference= or noise_cl= to describe the noise.",
        NoiseWarning,
        stacklevel=2,
    )


def estimate_noise(sky: Any) -> Any:
    """σ of a map's white noise, from the median absolute detail of its finest level.

    Warns with `NoiseWarning` where that level does not look like white noise.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(0, 30, 196608), unit="uK")
    >>> print(f"{cw.estimate_noise(sky):.0f}")
    30 uK
    """
    sky = as_map(sky)
    return _estimate(sky) if sky.unit is None else _estimate(sky) * sky.unit


@dataclass(frozen=True)
class NoiseSettings:
    """The user's description of the noise."""

    noise: Any = None
    half_difference: Any = None
    noise_cl: Any = None

    def __post_init__(self) -> None:
        if self.half_difference is not None and self.noise_cl is not None:
            raise ValueError("half_difference and noise_cl describe the same thing; pass one.")
        if is_number(self.noise):
            if self.correlated:
                raise ValueError(
                    "half_difference and noise_cl set the noise level; leave out noise."
                )
            if not 0 < getattr(self.noise, "value", self.noise) < np.inf:
                raise ValueError(f"The noise must be positive and finite, not {self.noise}.")

    @property
    def correlated(self) -> bool:
        return self.half_difference is not None or self.noise_cl is not None


class MapNoise:
    """The noise of one map: a typical σ, its pattern over the pixels, and any correlation.

    ``sky`` is the map with the pixels of unknown noise masked too.
    """

    def __init__(self, settings: NoiseSettings, sky: SkyMap) -> None:
        self._settings = settings
        self._given = noise_sigma(settings.noise, sky)
        self.relative: Array | None = None
        if np.ndim(self._given):
            sky = sky.with_mask(~np.isfinite(self._given))
        # A lazy map is not read through just for this; its fit finds no details instead.
        if sky.mask is not None and not is_lazy(sky.mask) and sky.mask.all():
            raise ValueError(
                "Every pixel is masked or of unknown noise; there is nothing to work on."
            )
        if np.ndim(self._given):
            sigma = np.where(sky.mask, np.inf, self._given)
            least = float(sigma.min())
            mean_weight = float(((least / sigma) ** 2).sum(dtype=float) / (~sky.mask).sum())
            self._given = least / mean_weight**0.5
            self.relative = sigma / self._given
        self.sky = sky

    @property
    def correlated(self) -> bool:
        return self._settings.correlated

    @property
    def is_one_map(self) -> bool:
        """Whether every `realisation` is the same, being a half-difference map."""
        return self._settings.half_difference is not None

    @cached_property
    def sigma(self) -> float:
        """White noise in a pixel of mean inverse variance, given or estimated."""
        if self._given is None:
            return _estimate(self.sky)
        checker, _, count = finest_noise(self.sky, self.relative)
        if count >= 100 and 0 < checker < _LEAST_WHITENESS * self._given:
            _warn_not_white(f"it holds {checker / self._given:.2f} of the noise that was given")
        return self._given

    def realisation(self, index: int = 0) -> np.ndarray:
        """Values with the noise's covariance, and 0 in masked pixels.

        Each index gives an independent draw, unless `is_one_map`.
        """
        sky, settings = self.sky, self._settings
        if self.is_one_map:
            if is_number(settings.half_difference):
                raise ValueError("half_difference is a map, (A - B) / 2; pass a number as noise=.")
            values = np.asarray(pixel_values(settings.half_difference, sky, "half-difference map"))
            if np.any(~np.isfinite(values) & ~bad_pixels(sky)):
                raise ValueError(
                    "The half-difference map has gaps that the map has not; mask them."
                )
            return np.where(bad_pixels(sky), 0, values)
        # A stream of our own, so that it cannot repeat noise simulated with a small seed.
        rng = np.random.default_rng(np.random.SeedSequence(index, spawn_key=tuple(b"noise")))
        if settings.noise_cl is None:
            # Signs have the noise's covariance, and unlike Gaussians exactly its power.
            values = self.sigma * rng.choice([-1.0, 1.0], sky.shape)
        else:
            values = simulate_sky(settings.noise_cl, like=sky, beam=False, rng=rng).data
        if self.relative is not None:
            values = values * np.where(sky.mask, 0, self.relative)
        return np.where(bad_pixels(sky), 0, values)
