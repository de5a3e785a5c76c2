"""The terms of `AdaptiveShrink`: half-octave bands, faded by their local power.

Stored models hold weights for exactly these terms, so changing them needs a new schema version.
"""

from collections.abc import Iterator

import numpy as np

from ..geometry import FaceStack
from ..maps import bad_pixels, grid_of
from ._noise import MapNoise

BANDS_PER_LEVEL = 2
# A term fades where the local power passes these multiples of the band's typical power.
_NEAR_KNEES = (1.0, 4.0, 16.0)
_WIDE_KNEES = (1.0, 4.0)
TERMS_PER_BAND = len(_NEAR_KNEES) + len(_WIDE_KNEES) + 2


class LocalBands:
    """Arrays here are face stacks, in units of the noise's RMS."""

    def __init__(self, noise: MapNoise, levels: int) -> None:
        sky = noise.sky.compute()
        self.faces = FaceStack(grid_of(sky))
        self._side = min(grid_of(sky).face_shape)
        self.count = BANDS_PER_LEVEL * min(levels, self._side.bit_length() - 2)
        self.good = self.faces.stack(~bad_pixels(sky))
        self._weights = None if self.good.all() else self.good.astype(float)
        self._variance = None
        if noise.relative is not None:
            self._variance = (
                np.where(self.good, self.faces.stack(np.asarray(noise.relative)), 0) ** 2
            )
            self._weights = np.divide(
                1, self._variance, where=self.good, out=np.zeros(self.good.shape)
            )
        self.scale = 1.0
        self.noise_draw = self.stacked(noise.realisation())
        self.scale = float(np.sqrt(np.mean(self.noise_draw[self.good] ** 2))) or 1.0
        self.noise_draw /= self.scale
        self.values = self.stacked(sky.filled(0))
        self._typical: dict[int, float] = {}
        self._noise_power: list[float] = []

    def stacked(self, values: np.ndarray) -> np.ndarray:
        """Values in the map's order and unit, as a face stack in units of the noise."""
        return self.faces.stack(values.astype(float)) / self.scale

    def _smooth(self, values: np.ndarray, step: int) -> np.ndarray:
        return self.faces.smooth(values, min(step, self._side))

    def _bands(self, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Differences of ever smoother weighted means, fine to coarse, with their taps' step."""
        weights = self._weights
        sums = values if weights is None else values * weights
        for band in range(self.count):
            step = 2 ** (band // BANDS_PER_LEVEL)
            smoother = sums = self._smooth(sums, step)
            if weights is not None:
                weights = self._smooth(weights, step)
                smoother = np.divide(sums, weights, where=self.good, out=np.zeros_like(sums))
            yield step, values - smoother
            values = smoother

    def _local_means(self, values: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Means over about one and about four of the band's wavelengths."""
        near = self._smooth(values if step == 1 else self._smooth(values, step // 2), step)
        return near, self._smooth(self._smooth(near, 2 * step), 4 * step)

    def terms(self, values: np.ndarray) -> Iterator[Iterator[np.ndarray]]:
        """For each band, candidates for the noise in it: the band, faded out where it is strong.

        The typical powers are those of the first values passed in, which must be the map's.
        """
        if self._variance is not None and not self._noise_power:
            bands = self._bands(self.noise_draw)
            self._noise_power = [float(np.mean(band[self.good] ** 2)) for _, band in bands]
        for index, (step, band) in enumerate(self._bands(values)):
            near, wide = self._local_means(band**2, step)
            if index not in self._typical:
                self._typical[index] = max(float(np.median(wide[self.good])), 1e-30)
            typical = self._typical[index]
            share = None
            if self._variance is not None:
                noise = self._local_means(self._variance, step)[0] if index else self._variance
                noise = noise * (self._noise_power[index] / self._variance[self.good].mean())
                signal = max(typical - float(np.median(noise[self.good])), 0.05 * typical)
                typical, share = signal + noise, noise / (signal + noise)
            yield _faded(band, near / typical, wide / typical, share)


def _faded(
    band: np.ndarray, near: np.ndarray, wide: np.ndarray, noise_share: np.ndarray | None
) -> Iterator[np.ndarray]:
    def fade(power: np.ndarray, knee: float) -> np.ndarray:
        return 1 / (1 + (power / knee) ** 2)

    # Every term vanishes on bright structure, which therefore passes unchanged.
    guarded = band * fade(near, 64.0)
    yield guarded
    if noise_share is None:
        yield guarded * np.sqrt(fade(wide, 1.0))
    else:
        yield (guarded := guarded * noise_share)
    for knee in _NEAR_KNEES:
        yield guarded * fade(near, knee)
    for knee in _WIDE_KNEES:
        yield guarded * fade(wide, knee)
