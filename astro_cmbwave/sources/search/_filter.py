"""The matched filter: each mode weighted by the source over the background's power."""

import copy
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...instrument import FWHM_PER_SIGMA, beam_matrix, beam_transfer
from ...maps import Optics
from . import _tuning as tuning
from ._response import Response, centred, distrust_of, faded
from ._stamp_kernels import RIM, add_source
from .background import (
    WAVENUMBERS,
    Depth,
    DepthWeights,
    DirectionMeter,
    Directions,
    LocalNoise,
    Plane,
    inpaint,
    looks_directional,
    looks_emptied,
)
from .tiles import Tile, source_width


def _has_dazzling_peak(filtered: np.ndarray, usable: np.ndarray) -> bool:
    sample = abs(filtered[::5, ::5][usable[::5, ::5]])
    return bool(
        sample.size
        and max(filtered.max(), -filtered.min()) > tuning.DAZZLING * np.median(sample) / 0.6745
    )


class FilterOptions(NamedTuple):
    """How well the beam is known, as a share of its peak, and the wavelet bands' centres.

    The flank of a guessed cut is poorly known. A point's filter peaks there, and so must shun it
    or bias the flux; a cluster's has little weight there.
    """

    beam_error: float
    centres: tuple[float, ...] = tuning.BAND_CENTRES
    shuns_flanks: bool = True


class Matched(NamedTuple):
    """The filter for one profile: its gain in each mode, and what depth does to a flux of 1."""

    gain: np.ndarray
    sensitivity: np.ndarray | None

    def image(self, modes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """At each cell, a source's flux times the sensitivity; so its noise is about even."""
        image = fft.irfft2(modes * self.gain, shape, overwrite_x=True)
        return image if self.sensitivity is None else image / self.sensitivity

    def sensitivity_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.sensitivity is None:
            return np.ones(len(x))
        return ndimage.map_coordinates(self.sensitivity, [y, x], float, order=1, mode="nearest")


class MatchedFilter:
    """For one image of a tile. ``fwhm`` and ``radius`` are in cells.

    ``transfer`` is what the map-maker left of the signal in each mode. If it is None, and modes
    turn out to be empty, it is estimated.
    """

    def __init__(
        self,
        tile: Tile,
        optics: Optics,
        options: FilterOptions,
        depth: Depth | None,
        transfer: np.ndarray | None,
    ) -> None:
        self.fwhm = fwhm = source_width(tile, optics)
        self._stretch = float(np.linalg.norm(beam_matrix(optics.beam), 2))
        self.radius = int(np.ceil(tuning.RESPONSE_REACH * fwhm * self._stretch))
        width = optics.fwhm / np.sqrt(tile.cell_area) / FWHM_PER_SIGMA
        # What the beam passes beyond the pixels' Nyquist frequency is aliased, and so misfitted.
        self.aliasing = 0.3 * float(np.exp(-0.5 * (np.pi * width / tile.spacing) ** 2))
        self._tile, self._options, self.depth = tile, options, depth
        self.transfer, self._is_transfer_given = transfer, transfer is not None
        self._plane = cache(lambda shape: Plane(tile, fwhm, shape, options.centres))
        self.plane = self._plane(tile.shape)
        self.beam = self.plane.source(optics)
        self._small = self._plane((fft.next_fast_len(3 * self.radius + 2 * RIM, True),) * 2)
        self._small_beam = self._small.source(optics, whole=True)
        self._beam_stamp = self._stamp(fft.irfft2(self._small_beam, self._small.shape))
        ell = WAVENUMBERS * FWHM_PER_SIGMA / (fwhm * np.sqrt(tile.cell_area))
        self._beam_by_bin = np.maximum(
            beam_transfer(optics.beam, ell) * self.plane.spreading(), 1e-12
        )
        self._directions: Directions | None = None
        self._is_isotropic = False
        self._weights: DepthWeights | None = None

    def fresh(self, *, isotropic: bool = False) -> "MatchedFilter":
        """A copy that will judge directions and emptied modes anew, or else ignore them."""
        other = copy.copy(self)
        other._directions, other._is_isotropic = None, isotropic
        other.transfer = self.transfer if self._is_transfer_given else None
        return other

    @property
    def is_directional(self) -> bool:
        return self._directions is not None

    @property
    def is_transfer_guessed(self) -> bool:
        return self.transfer is not None and not self._is_transfer_given

    @property
    def source(self) -> np.ndarray:
        """The transform of a source of flux 1 in the image."""
        return self.beam if self.transfer is None else self.beam * self.transfer

    @property
    def stripes(self) -> np.ndarray | None:
        """Each mode's power over that of its ring's quieter half, if directions differ."""
        if self._directions is None:
            return None
        ratio = self._ratio
        return self.plane.of_table(np.maximum(ratio / np.quantile(ratio, 0.25, axis=1)[:, None], 1))

    def _stamp(self, image: np.ndarray) -> np.ndarray:
        return centred(image, self.radius + RIM)

    def draw(self, sources: np.ndarray) -> np.ndarray:
        """An image of `SOURCE` records, before our filter but after the map-maker's."""
        image = np.zeros(self.plane.shape, np.float32)
        for x, y, flux in sources.tolist():
            add_source(image, self._beam_stamp, x, y, flux)
        if self.transfer is None or not len(sources):
            return image
        return fft.irfft2(fft.rfft2(image) * self.transfer, image.shape)

    def _set_power(self, power: np.ndarray, *, has_gaps: bool = False) -> None:
        """Keep, per bin: the power, floors for the filter and for filling gaps, and a window."""
        q, spreading = WAVENUMBERS, self.plane.spreading()
        at_beam = np.interp(1.0, q, power / spreading**2) * np.e
        self._power = power / at_beam
        self._floor = (
            self._options.beam_error * (tuning.FILL_ERROR if has_gaps else 1)
        ) ** 2 * spreading**2 + 1e-12
        self._gentle_floor = float(np.interp(2.0, q, self._power)) + 1e-3
        # Near the pixels' Nyquist frequency a source's alias rivals it, and shifts as it moves.
        sampling = 2 * np.pi / self._tile.spacing * (self.fwhm / FWHM_PER_SIGMA)
        alias = np.exp(np.clip(sampling * (q - sampling / 2), -30, 30))
        self._window = spreading**4 / (spreading**4 + tuning.LEAST_SPREAD**4) / (1 + alias**2)
        self._window *= np.interp(q, tuning.BAND_CENTRES[-2:], [1, 0])

    def _inverse(self, plane: Plane) -> np.ndarray:
        if self._directions is None:
            return plane.per_mode(self._window / (self._power + self._floor))
        ratio = self._ratio * (self._directions.kept + tuning.EMPTY) / (1 + tuning.EMPTY)
        power = plane.per_mode(self._power) * plane.of_table(ratio)
        return plane.per_mode(self._window) / (power + plane.per_mode(self._floor))

    def _gentle_inverse(self, shape: tuple[int, ...]) -> np.ndarray:
        """With a shorter reach than the filter's own, and blind to emptied modes."""
        plane, least = self._plane(shape), self._gentle_floor
        if self._directions is None:
            return plane.per_mode(least / (self._power + least))
        ratio = plane.of_table(self._ratio)
        return np.float32(least) / (plane.per_mode(self._power) * ratio + np.float32(least))

    def matched(self, profile: np.ndarray | None = None) -> Matched:
        """The filter for a point, or for an object whose transform is ``profile``."""
        source = self.source if profile is None else self.source * profile
        gain = self._inverse(self.plane) * source
        gain *= np.float32(1 / self.plane.mean(gain * source))
        return Matched(
            gain, None if self._weights is None else self._weights.sensitivity(gain, source)
        )

    def precision(
        self, modes: np.ndarray, usable: np.ndarray, *, has_gaps: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse power of a field with these ``modes``: to filter, and to fill gaps."""
        power = self.plane.power(modes, usable)
        self._set_power(power, has_gaps=has_gaps)
        scale = np.float32(self._power[0] / power[0])
        gentle = self._gentle_inverse(self.plane.shape) / np.float32(self._gentle_floor)
        return self._inverse(self.plane) * scale, gentle * scale

    def response_of(self, modes: np.ndarray) -> Response:
        """For a filter that turns a source into these ``modes``, whose mean is 1."""
        return self._response(self.plane, modes, min(self.plane.shape) // 2)

    def weighted(self, modes: np.ndarray) -> np.ndarray:
        return modes if self._weights is None else self._weights.weighted(modes)

    def __call__(self, image: np.ndarray) -> np.ndarray:
        return self.point.image(self.weighted(fft.rfft2(image)), image.shape)

    def _needs_directions(self, filtered: np.ndarray, usable: np.ndarray) -> bool:
        if self.transfer is not None or looks_emptied(self._power, self._beam_by_bin):
            return True
        sides = [
            min(n, fft.next_fast_len(int(tuning.SCREENED * self.fwhm), True)) for n in usable.shape
        ]
        box = tuple(
            slice((n - s) // 2, (n + s) // 2) for n, s in zip(usable.shape, sides, strict=True)
        )
        if usable[box].mean() > 0.5:
            filtered, usable = filtered[box], usable[box]
        return looks_directional(self._plane(usable.shape), filtered, usable)

    def _measure_directions(
        self,
        modes: np.ndarray,
        power: np.ndarray,
        usable: np.ndarray,
        whole: np.ndarray | None = None,
    ) -> None:
        meter = DirectionMeter(self.plane, modes, power, usable, self.fwhm)
        if self._directions is None:
            self._directions = meter.first(
                modes if whole is None else fft.rfft2(whole),
                self._beam_by_bin,
                self._stretch < 1.05,
                self._options.shuns_flanks,
            )
            if self.transfer is None and self._directions.kept.min() < 1:
                left = np.maximum(self._directions.kept - tuning.LEAKAGE, 0) / (1 - tuning.LEAKAGE)
                self.transfer = self.plane.of_table(np.sqrt(left))
        else:
            self._directions = meter.again(self._directions)
        self._ratio = self._directions.unfiltered()

    def _directions_pay(self, usable: np.ndarray) -> bool:
        """Whether S/N² would clearly beat that of the isotropic filter, which `point` still is."""
        shares, ratio = self.point.gain * self.source, self.plane.of_table(self._ratio)
        gain = self.plane.mean(shares * ratio) * self.plane.mean(shares / ratio) - 1
        samples = np.count_nonzero(usable) / self.plane.mean(shares**2)
        return bool(gain > tuning.LEAST_DIRECTIONAL_GAIN + tuning.CHANCE_DIRECTIONS / samples)

    @property
    def outreaches_fill(self) -> bool:
        """Whether the filter leans on modes for which the gaps were not filled with care."""
        return bool(
            np.interp(2.6, WAVENUMBERS, self._power + self._floor) < 0.3 * self._gentle_floor
        )

    def _filled(self, image: np.ndarray, gaps: np.ndarray, modes: np.ndarray) -> np.ndarray:
        if not gaps.any():
            return modes
        inpaint(image, gaps, self._gentle_inverse, self.radius)
        return fft.rfft2(image)

    def adapt(
        self,
        image: np.ndarray,
        gaps: np.ndarray,
        usable: np.ndarray,
        whole: np.ndarray | None = None,
    ) -> np.ndarray:
        """Measure the image's power, fill its gaps in place to suit, and return it filtered.

        If sources have been taken out of it, ``whole`` is the image with them.
        """
        self._weights, is_first = None, not hasattr(self, "point")
        deep = region = usable
        if self.depth is not None:
            deep, region = usable & self.depth.deep, usable & self.depth.deep_region
        modes = fft.rfft2(image)
        power = self.plane.power(modes, deep)
        self._set_power(power, has_gaps=bool(gaps.any()))
        if self._directions is not None:
            self._measure_directions(modes, power, region)
        modes = self._filled(image, gaps, modes)
        self.point = self.matched()
        filtered = self.point.image(modes, image.shape)
        # A source this bright would ring through any finer filter, so it must come out first.
        self.is_provisional = is_first and _has_dazzling_peak(filtered, usable)
        if not (
            self.is_directional or self._is_isotropic or self.is_provisional
        ) and self._needs_directions(filtered, region):
            self._measure_directions(modes, power, region, whole)
            if self.transfer is None and not self._directions_pay(region):
                self._directions, self._is_isotropic = None, True
            else:
                modes = self._filled(image, gaps, modes)
                self.point = self.matched()
                filtered = self.point.image(modes, image.shape)
        if self.depth is not None and self.depth.excess is not None:
            self._weights = DepthWeights(self.depth.excess, self._white_precision())
            self.point = self.matched()
            filtered = self.point.image(self.weighted(modes), image.shape)
        return filtered

    def _white_precision(self) -> np.ndarray:
        """The inverse power over that of the white noise, which is the least under the source."""
        white = (self._power / self.plane.spreading() ** 2)[WAVENUMBERS < 2].min()
        power = self.plane.per_mode(self._power / white)
        if self._directions is None:
            return 1 / np.maximum(power, 1)
        power *= self.plane.of_table(self._ratio)
        return 1 / np.maximum(power / np.quantile(power[self.beam > 0.14], 0.1), 1)

    def noise_meter(self, usable: np.ndarray, size: int) -> LocalNoise:
        return LocalNoise(usable, size, None if self.depth is None else self.depth.slow)

    def as_mexican_hat(self, image: np.ndarray) -> np.ndarray:
        """As `adapt`, but for a power that falls as a square, whatever the image's own."""
        self._weights = None
        self._set_power(1 / (WAVENUMBERS**2 + 0.01))
        self.point = self.matched()
        return self(image)

    def response(self) -> Response:
        """What the filter now makes of a point source."""
        if self._directions is None:
            plane, modes = self._small, self._inverse(self._small) * self._small_beam**2
        else:  # a ridge's response is long and thin, and would wrap round a small plane
            plane, modes = self.plane, self.point.gain * self.source
        reach = self.radius if self._directions is None else min(plane.shape) // 2
        return self._response(
            plane, modes / np.float32(plane.mean(modes)), reach, self.point.sensitivity
        )

    def _response(
        self, plane: Plane, modes: np.ndarray, reach: int, sensitivity: np.ndarray | None = None
    ) -> Response:
        image, doubt = fft.irfft2(modes, plane.shape), None
        if self.transfer is not None and not self._is_transfer_given:
            doubt = fft.irfft2(
                self.point.gain * self.beam * self.transfer * (1 - self.transfer), plane.shape
            )
        by_bin = np.bincount(plane.bins.ravel(), modes.ravel(), len(WAVENUMBERS))
        share = tuning.MODEL_ERROR + self.aliasing
        distrust, leak = distrust_of(image, doubt, self.radius, reach, self.fwhm, share)
        if sensitivity is not None:  # a stamp ignores how the weights bend a source
            step, logs = max(round(self.fwhm), 1), np.log(sensitivity)
            bends = (abs(np.diff(logs[::step, ::step], axis=axis)).max() for axis in (0, 1))
            leak = max(leak, min(float(max(bends)), 0.1))
        return Response(faded(self._stamp(image), self.fwhm), distrust, leak, self.fwhm, by_bin)
