"""The terms of `AdaptiveShrink` in one patch: half-octave bands, faded by their local power.

Stored models hold weights for exactly these terms, so changing them needs a new schema version.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...geometry import Patch

BANDS_PER_LEVEL, TERMS_PER_BAND = 2, 7


def reach_of(count: int) -> int:
    """How many pixels away a value can change the terms of so many bands."""
    steps = [2 ** (band // BANDS_PER_LEVEL) for band in range(count)]
    return sum(steps) + 15 * steps[-1] // 2


class Band(NamedTuple):
    """At some pixels: a band, its mean square over about one and about four of its wavelengths,
    and the relative variance of the pixels' noise there, which is empty if that is even.
    """

    values: np.ndarray
    near: np.ndarray
    wide: np.ndarray
    variance: np.ndarray


class Typical(NamedTuple):
    """A band's typical power is ``signal``, plus ``noise`` times the relative variance."""

    signal: float
    noise: float

    def add_terms(self, band: Band, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
        from ._kernels import add_terms

        noise = band.variance * self.noise
        add_terms(band.values, band.near, band.wide, noise, self.signal, weights, out)
        return out

    def terms(self, band: Band) -> list[np.ndarray]:
        return [
            self.add_terms(band, one, np.zeros(len(band.values))) for one in np.eye(TERMS_PER_BAND)
        ]


class LocalBands:
    """Arrays here are the patch's stacks. It takes pieces of the values (NaN in gaps) and σ."""

    def __init__(self, patch: Patch, count: int, values: Any, sigma: Any) -> None:
        self._faces, self._count = patch.faces(), count
        self._side = min(patch.grid.face_shape)
        self.values = patch.gather(values).astype(float)
        self.good = np.isfinite(self.values)
        self.values[~self.good] = 0
        self._weights = None if self.good.all() else self.good.astype(float)
        self.variance = None
        if sigma is not None:
            self.variance = np.where(self.good, patch.gather(sigma), 0).astype(float) ** 2
            self._weights = np.divide(
                1, self.variance, where=self.good, out=np.zeros(self.good.shape)
            )

    def _smooth(self, values: np.ndarray, step: int) -> np.ndarray:
        """Convolve with (1, 2, 1) / 4 along x and y, the taps ``step`` pixels apart."""
        from ._kernels import smooth_along_x, smooth_along_y

        for axis, smooth in (2, smooth_along_x), (1, smooth_along_y):
            rims = map(np.ascontiguousarray, self._faces.rims(values, axis, min(step, self._side)))
            smooth(values, *rims, values := np.empty_like(values))
        return values

    def plain(self, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Differences of ever smoother weighted means, fine to coarse, with their taps' step."""
        weights = self._weights
        sums = values if weights is None else values * weights
        for band in range(self._count):
            step = 2 ** (band // BANDS_PER_LEVEL)
            smoother = sums = self._smooth(sums, step)
            if weights is not None:
                weights = self._smooth(weights, step)
                smoother = np.divide(sums, weights, where=self.good, out=np.zeros_like(sums))
            yield step, values - smoother
            values = smoother

    def _near(self, values: np.ndarray, step: int) -> np.ndarray:
        return self._smooth(values if step == 1 else self._smooth(values, step // 2), step)

    def bands(self, values: np.ndarray, where: Any) -> Iterator[Band]:
        """Each band of these values, at an index ``where`` into the stack."""
        for index, (step, band) in enumerate(self.plain(values)):
            near = self._near(band**2, step)
            wide, variance = self._smooth(self._smooth(near, 2 * step), 4 * step), np.empty(0)
            if self.variance is not None:
                variance = (self._near(self.variance, step) if index else self.variance)[where]
            yield Band(
                band[where].ravel(), near[where].ravel(), wide[where].ravel(), variance.ravel()
            )
