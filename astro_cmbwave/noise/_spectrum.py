"""One image's power, by scale and by direction, and how far a filter may lean on it."""

from dataclasses import dataclass

import numpy as np

from .._core import cached_property
from . import _tuning as tuning
from ._depth import Depth
from ._directions import Directions
from ._inpaint import Gaps
from ._plane import WAVENUMBERS, Plane


@dataclass(frozen=True, eq=False)
class Canvas:
    """What is known of an image, or of Q and U, before its values are looked at.

    Attributes
    ----------
    gaps, usable
        The cells without data, and those from which the noise may be measured.
    depths
        For each plane, if its depth is uneven.
    beam, radial_beam
        The transform of a source of flux 1: in each mode, and in each bin of wavenumber.
    transfer
        What the map-maker left of the signal in each mode, if that is known.
    beam_error
        How well the beam is known, as a share of its peak.
    shuns_flanks
        The flank of a guessed cut is poorly known. A point's filter peaks there, and so must shun
        it or bias the flux; a cluster's has little weight there.
    """

    plane: Plane
    gaps: np.ndarray
    usable: np.ndarray
    depths: tuple[Depth | None, ...]
    beam: np.ndarray
    radial_beam: np.ndarray
    is_beam_round: bool
    transfer: np.ndarray | None
    beam_error: float
    shuns_flanks: bool

    @cached_property
    def has_gaps(self) -> bool:
        return bool(self.gaps.any())

    @cached_property
    def holes(self) -> Gaps:
        return Gaps(self.gaps, int(np.ceil(tuning.FILL_REACH * self.plane.fwhm)))

    @cached_property
    def floor(self) -> np.ndarray:
        """In each bin, the least power to assume, over that at the beam's scale."""
        error = self.beam_error * (tuning.FILL_ERROR if self.has_gaps else 1)
        return (error * self.plane.spreading()) ** 2 + 1e-12

    @cached_property
    def window(self) -> np.ndarray:
        """In each bin, the share that is free of aliases."""
        q, spreading = WAVENUMBERS, self.plane.spreading()
        # Near the pixels' Nyquist frequency a source's alias rivals it, and shifts as it moves.
        sampling = 2 * np.pi / self.plane.spacing * self.plane.sigma
        alias = np.exp(np.clip(sampling * (q - sampling / 2), -30, 30))
        window = spreading**4 / (spreading**4 + tuning.LEAST_SPREAD**4) / (1 + alias**2)
        return window * np.interp(q, tuning.BAND_CENTRES[-2:], [1, 0])


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The ``power`` in each bin of wavenumber, and its ``directions`` if those differ."""

    canvas: Canvas
    power: np.ndarray
    directions: Directions | None = None

    @cached_property
    def level(self) -> float:
        """The power at the beam's scale, with the beam taken out."""
        return float(
            np.interp(1, WAVENUMBERS, self.power / self.canvas.plane.spreading() ** 2) * np.e
        )

    @cached_property
    def _ratio(self) -> np.ndarray | None:
        return None if self.directions is None else self.directions.unfiltered()

    @property
    def _gentle_floor(self) -> float:
        return float(np.interp(2, WAVENUMBERS, self.power)) / self.level + 1e-3

    def per_mode(self) -> np.ndarray:
        """The power over the `level`."""
        plane = self.canvas.plane
        power = plane.per_mode(self.power / self.level)
        if self.directions is None:
            return power
        ratio = self._ratio * (self.directions.kept + tuning.EMPTY) / (1 + tuning.EMPTY)
        return power * plane.of_table(ratio)

    def inverse(self) -> np.ndarray:
        """The filter's weight for each mode, times the `level`."""
        canvas, plane = self.canvas, self.canvas.plane
        if self.directions is None:
            return plane.per_mode(canvas.window / (self.power / self.level + canvas.floor))
        return plane.per_mode(canvas.window) / (self.per_mode() + plane.per_mode(canvas.floor))

    def gentle_inverse(self, plane: Plane) -> np.ndarray:
        """As `inverse`, to fill gaps: with a shorter reach, and blind to emptied modes."""
        power = plane.per_mode(self.power / self.level)
        if self._ratio is not None:
            power *= plane.of_table(self._ratio)
        return 1 / (power + np.float32(self._gentle_floor))

    def white_inverse(self) -> np.ndarray:
        """The inverse power over that of the white noise, which is the least under the source."""
        plane = self.canvas.plane
        white = (self.power / plane.spreading() ** 2)[WAVENUMBERS < 2].min()
        power = plane.per_mode(self.power / white)
        if self._ratio is not None:
            power *= plane.of_table(self._ratio)
            power /= np.quantile(power[abs(self.canvas.beam) > 0.14], 0.1)
        return 1 / np.maximum(power, 1)

    @property
    def outreaches_fill(self) -> bool:
        """Whether the filter leans on modes for which the gaps were not filled with care."""
        least = np.interp(2.6, WAVENUMBERS, self.power / self.level + self.canvas.floor)
        return bool(least < 0.3 * self._gentle_floor)

    def stripes(self) -> np.ndarray | None:
        """Each mode's power over that of its ring's quieter half, if directions differ."""
        if (ratio := self._ratio) is None:
            return None
        quiet = np.quantile(ratio, 0.25, axis=1)[:, None]
        return self.canvas.plane.of_table(np.maximum(ratio / quiet, 1))
