"""The matched filter: each mode weighted by the source over the background's power."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...instrument import FWHM_PER_SIGMA, beam_matrix
from ...maps import Optics
from . import _tuning as tuning
from ._stamp_kernels import RIM
from .background import WAVENUMBERS, Plane, inpaint
from .tiles import Tile, source_width


def _weights(
    plane: Plane, tile: Tile, fwhm: float, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Per bin: the inverse power for the filter, and a milder one for filling gaps."""
    q, spreading = WAVENUMBERS, plane.spreading()
    at_beam = np.interp(1.0, q, power / spreading**2) * np.e
    inverse = 1 / (power + tuning.BEAM_TRUST**2 * at_beam * spreading**2)
    inverse *= (
        spreading**4
        / (spreading**4 + tuning.LEAST_SPREAD**4)
        * np.interp(q, tuning.BAND_CENTRES[-2:], [1, 0])
    )
    # Near the pixels' Nyquist frequency a source's alias rivals it, and shifts as it moves.
    sampling = 2 * np.pi / tile.spacing * (fwhm / FWHM_PER_SIGMA)
    alias = np.exp(np.clip(sampling * (q - sampling / 2), -30, 30))
    inverse /= 1 + alias**2
    gentle = 1 / (power + np.interp(2.0, q, power) + 1e-3 * at_beam)
    return inverse / inverse.max(), gentle / gentle.max()


class Filtered(NamedTuple):
    """What the filter makes of a tile.

    Attributes
    ----------
    image
        The flux of a source at each cell.
    response
        A stamp of that image round a source of flux 1.
    distrust
        The share of a source that may be left at each distance in cells, once it is subtracted.
    """

    image: np.ndarray
    response: np.ndarray
    distrust: np.ndarray


class MatchedFilter:
    """For one tile and one kind of source. ``fwhm`` and ``radius`` are in cells."""

    def __init__(self, tile: Tile, optics: Optics) -> None:
        self.fwhm = fwhm = source_width(tile, optics)
        stretch = float(np.linalg.norm(beam_matrix(optics.beam), 2))
        self.radius = int(np.ceil(tuning.RESPONSE_REACH * fwhm * stretch))
        width = optics.fwhm / np.sqrt(tile.cell_area) / FWHM_PER_SIGMA
        # What the beam passes beyond the pixels' Nyquist frequency is aliased, and so misfitted.
        self.aliasing = 0.3 * float(np.exp(-0.5 * (np.pi * width / tile.spacing) ** 2))
        self._tile = tile
        self._plane = cache(lambda shape: Plane(tile, fwhm, shape))
        self._source = self._plane(tile.shape).source(optics)
        self._small = self._plane((fft.next_fast_len(3 * self.radius + 2 * RIM, True),) * 2)
        self._small_source = self._small.source(optics)

    def _stamp(self, transfer: np.ndarray) -> np.ndarray:
        around = np.arange(-self.radius - RIM, self.radius + RIM + 1)
        return fft.irfft2(transfer, self._small.shape)[np.ix_(around, around)]

    def source_stamp(self) -> np.ndarray:
        """A source of flux 1 before filtering."""
        return self._stamp(self._small_source)

    def __call__(self, image: np.ndarray, gaps: np.ndarray, usable: np.ndarray) -> Filtered:
        """Measure the image's power, fill its gaps in place to suit, and filter it."""
        plane, modes = self._plane(image.shape), fft.rfft2(image)
        inverse, gentle = _weights(plane, self._tile, self.fwhm, plane.power(modes, usable))
        if gaps.any():
            inpaint(image, gaps, lambda shape: self._plane(shape).per_mode(gentle), self.radius)
            modes = fft.rfft2(image)
        gain = plane.per_mode(inverse) * self._source
        gain *= np.float32(1 / plane.mean(gain * self._source))
        modes *= gain
        return Filtered(fft.irfft2(modes, plane.shape, overwrite_x=True), *self._response(inverse))

    def _response(self, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        response = self._stamp(self._small.per_mode(inverse) * self._small_source**2)
        centre = len(response) // 2
        response /= response[centre, centre]
        distance = np.hypot(*np.ogrid[-centre : centre + 1, -centre : centre + 1])
        # With a hard edge, moving a source by a hair could leave a whole row of it behind.
        fade = np.sin(np.pi / 2 * np.clip((self.radius - 1 - distance) / self.fwhm, 0, 1)) ** 2
        envelope = np.zeros(2 * centre)
        np.maximum.at(envelope, distance.astype(int).ravel(), abs(response).ravel().astype(float))
        envelope = np.maximum.accumulate(envelope[::-1])[::-1][: self.radius - int(self.fwhm)]
        # Rings go on past the stamp's edge, ever fainter.
        tail = envelope[-1] * (len(envelope) / np.arange(len(envelope), 2 * self.radius)) ** 2
        distrust = np.concatenate([envelope, tail]) * (tuning.MODEL_ERROR + self.aliasing)
        return response * fade.astype(np.float32), distrust
