"""One map, one transform and one noise model, ready to be thresholded."""

from functools import cached_property
from typing import Any

import numpy as np

from .._core import Array
from ..maps import bad_pixels, map_like, values_of
from ..wavelets import Needlets, PlanarWavelet, SphericalHaar, WaveletCoefficients, WaveletTransform
from ._haar_stream import HaarStream
from ._noise import MapNoise
from ._rules import Magnitudes, shrink

# Up to this many pixels, Haar thresholds come from sorting; beyond, from histograms.
_MOST_SORTED = 2**20


class Shrinkage:
    def __init__(self, transform: WaveletTransform, noise: MapNoise) -> None:
        self._transform = transform
        self._noise = noise
        self._stream = None
        if isinstance(transform, SphericalHaar):
            self._stream = HaarStream(transform, noise.sky, noise.relative)

    def _transformed(self, sky: Any) -> tuple[WaveletCoefficients, list[Any]]:
        relative = self._noise.relative
        relative = None if relative is None else np.asarray(relative)
        return self._transform._with_noise(sky.compute(), relative)

    @cached_property
    def _coefficients(self) -> tuple[WaveletCoefficients, list[Any]]:
        return self._transformed(self._noise.sky)

    @cached_property
    def _measured(self) -> list[np.ndarray]:
        """The RMS of correlated noise in each level and orientation, over that of white noise."""
        sky = self._noise.sky
        coefficients, scales = self._transformed(map_like(sky, self._noise.realisation()))
        axes: Any = (1, 2) if isinstance(self._transform, PlanarWavelet) else 0
        axes = None if isinstance(self._transform, Needlets) else axes
        result = []
        for level, scale, valid in zip(
            coefficients.details, scales, coefficients.valid, strict=True
        ):
            squares = np.divide(level, scale, out=np.zeros(level.shape), where=valid) ** 2
            count = np.maximum(valid.sum(axes, keepdims=True), 1)
            result.append(np.sqrt(squares.sum(axes, keepdims=True) / count))
        if not all(np.all(rms > 0) for rms in result):
            raise ValueError("The noise you described is zero at some level; use fewer levels.")
        return result

    @cached_property
    def level_noise(self) -> np.ndarray:
        """The σ to which each level's threshold refers, in the map's unit."""
        if self._noise.correlated:
            return np.array([np.sqrt(np.mean(rms**2)) for rms in self._measured])
        return np.full(self._transform.levels, self._noise.sigma)

    @cached_property
    def _orientations(self) -> list[Any]:
        """Each orientation's noise over its level's."""
        if self._noise.correlated:
            return [
                rms / level for rms, level in zip(self._measured, self.level_noise, strict=True)
            ]
        return [1.0] * self._transform.levels

    def _by_column(self, per_level: np.ndarray) -> np.ndarray:
        columns = [np.broadcast_to(factor, (1, 3))[0] for factor in self._orientations]
        return per_level[:, None] * np.array(columns)

    def magnitudes(self) -> list[Magnitudes]:
        """Each level's valid details in units of their noise."""
        if self._stream and self._noise.sky.data.size > _MOST_SORTED:
            return self._stream.magnitudes(self._by_column(self.level_noise))
        coefficients, scales = self._coefficients
        result = []
        for k, (level, valid) in enumerate(
            zip(coefficients.details, coefficients.valid, strict=True)
        ):
            sigma = np.broadcast_to(scales[k] * self._orientations[k], level.shape)
            result.append(Magnitudes.of(level[valid] / (sigma[valid] * self.level_noise[k])))
        return result

    def shrunk(self, thresholds: np.ndarray, rule: str) -> Array:
        """The denoised values, for thresholds in the map's unit."""
        if self._stream:
            return self._stream.shrunk(self._by_column(thresholds), rule)
        coefficients, scales = self._coefficients
        details = [
            shrink(level, thresholds[k] * scales[k] * self._orientations[k], rule).astype(
                level.dtype
            )
            for k, level in enumerate(coefficients.details)
        ]
        sky = self._noise.sky.compute()
        return np.where(
            bad_pixels(sky), values_of(sky), coefficients.with_details(details).inverse().data
        )
