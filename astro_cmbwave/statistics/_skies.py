"""The skies of a null test: a model and noise on a map's pixels, made as cheaply as they can be."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from ..geometry import FlatGrid, band_limit, flat_variance
from ..maps import SkyMap, bad_pixels, grid_of
from ._dipole import LowModes

# Between these multiples of a sphere's band limit, power passes over into white noise.
_ALIASED = (3.0, 6.0)
# A tail with less than this share of the variance goes there too.
_NEGLIGIBLE = 1e-12


def _resolved(power: np.ndarray, limit: float) -> tuple[np.ndarray, float]:
    """The part of a spectrum that needs harmonics, and the variance of the rest.

    Waves far shorter than a pixel leave no two pixels alike, and so are white noise to the map.
    """
    ell = np.arange(len(power))
    variances = (2 * ell + 1) * power / (4 * np.pi)
    shares = np.cos(np.pi / 2 * np.interp(ell / limit, _ALIASED, [0, 1])) ** 2
    shares[
        (ell >= _ALIASED[1] * limit)
        | (np.cumsum(variances[::-1])[::-1] <= _NEGLIGIBLE * variances.sum())
    ] = 0
    return (power * shares)[: np.flatnonzero(shares).max(initial=0) + 1], float(
        variances @ (1 - shares)
    )


@dataclass(frozen=True)
class Skies:
    """``sigma`` is the noise and ``power`` the observed spectrum; either may be None."""

    sky: SkyMap
    sigma: Any
    power: np.ndarray | None
    low_modes: LowModes | None

    def _signal(self) -> Callable[[np.random.Generator], Any]:
        from ..geometry import Harmonics, random_alm

        grid = grid_of(self.sky)
        if self.power is None:
            return lambda rng: 0.0
        if isinstance(grid, FlatGrid):
            rows, columns = grid.shape
            shape, variance = flat_variance(grid, self.power, aliased=True)
            return lambda rng: fft.irfft2(
                fft.rfft2(rng.standard_normal(shape)) * np.sqrt(variance), shape
            )[:rows, :columns]
        power, rest = _resolved(self.power, max(band_limit(grid), 8))
        harmonics = Harmonics(grid, len(power) - 1, threads=1)
        return lambda rng: (
            harmonics.synthesis(random_alm(power, rng))
            + np.sqrt(rest) * rng.standard_normal(grid.size)
        )

    def __call__(self, seeds: list[np.random.SeedSequence]) -> Iterator[np.ndarray]:
        """One sky for each seed, NaN in the map's gaps."""
        signal, gaps = self._signal(), bad_pixels(self.sky)
        for rng in map(np.random.default_rng, seeds):
            values = (0.0 if self.sigma is None else self.sigma) * rng.standard_normal(
                self.sky.shape
            )
            values += signal(rng)
            values[gaps] = np.nan
            yield values if self.low_modes is None else self.low_modes.removed(values)
