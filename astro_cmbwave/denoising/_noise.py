"""What is known of a map's noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core import Array, is_lazy
from ..maps import SkyMap, bad_pixels, is_number, noise_sigma, pixel_values, without_padding
from ..noise import robust_sigma
from ..simulation import simulate_sky
from ._finest import LEAST_WHITENESS, finest_details, warn_not_white, white_sigma
from ._uneven import pixel_sigma, varies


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


def _is_all_masked(sky: SkyMap) -> bool:
    # A lazy map is not read through just for this; its fit finds no details instead.
    return sky.mask is not None and not is_lazy(sky.mask) and bool(sky.mask.all())


def _stream(seed: Any) -> np.random.Generator:
    """One of our own, so that it cannot repeat noise simulated with a small seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(b"noise")))


def random_signs(seed: Any, shape: tuple[int, ...]) -> np.ndarray:
    """They have white noise's covariance, and unlike Gaussians exactly its power."""
    return _stream(seed).choice([-1.0, 1.0], shape)


class MapNoise:
    """The noise of one map: a typical σ, its pattern over the pixels, and any correlation.

    ``sky`` is the map with padding and the pixels of unknown noise masked too. Where nothing is
    given and the noise may be ``uneven``, its pattern is measured if the map shows one; the
    attribute of that name then says whether it was.
    """

    def __init__(self, settings: NoiseSettings, sky: SkyMap, *, uneven: bool = True) -> None:
        self._settings, sky = settings, without_padding(sky)
        self._given = noise_sigma(settings.noise, sky)
        self._measured, self.uneven = None, False
        if self._given is None and uneven and not settings.correlated and not _is_all_masked(sky):
            finest = finest_details(sky)
            self._measured = white_sigma(sky, finest)
            self.uneven = varies(
                finest, self._measured
            ) and self._measured > LEAST_WHITENESS * robust_sigma(finest.slopes)
            self._given = pixel_sigma(sky, self._measured) if self.uneven else None
        self.relative: Array | None = None
        if np.ndim(self._given):
            sky = sky.with_mask(~np.isfinite(self._given))
        if _is_all_masked(sky):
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
            return (
                white_sigma(self.sky, finest_details(self.sky))
                if self._measured is None
                else self._measured
            )
        details = () if self.uneven else finest_details(self.sky, self.relative).checker
        if (
            len(details) >= 100
            and 0 < (checker := robust_sigma(np.asarray(details))) < LEAST_WHITENESS * self._given
        ):
            warn_not_white(f"it holds {checker / self._given:.2f} of the noise that was given")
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
        if settings.noise_cl is None:
            values = self.sigma * random_signs(index, sky.shape)
        else:
            values = simulate_sky(settings.noise_cl, like=sky, beam=False, rng=_stream(index)).data
        if self.relative is not None:
            values = values * np.where(sky.mask, 0, self.relative)
        return np.where(bad_pixels(sky), 0, values)
