"""A point source after the filter: its stamp, how far to trust that, and what a misfit means."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import j0

from ...instrument import FWHM_PER_SIGMA
from . import _tuning as tuning
from ._stamp_kernels import RIM, sampled
from .background import WAVENUMBERS

# The widths, over the beam's, between which a source's own is interpolated.
_WIDTHS = np.geomspace(0.4, 4, 25)


def centred(image: np.ndarray, reach: int) -> np.ndarray:
    """The cells within ``reach`` of a periodic image's first one."""
    around = np.arange(-reach, reach + 1)
    return image[np.ix_(around % image.shape[0], around % image.shape[1])]


def faded(stamp: np.ndarray, fwhm: float) -> np.ndarray:
    """With a hard edge, moving a source by a hair could leave a whole row of it behind."""
    centre = len(stamp) // 2
    distance = np.hypot(*np.ogrid[-centre : centre + 1, -centre : centre + 1])
    fade = np.sin(np.pi / 2 * np.clip((centre - RIM - 1 - distance) / fwhm, 0, 1)) ** 2
    return stamp * fade.astype(np.float32)


def envelope_of(image: np.ndarray, reach: int) -> np.ndarray:
    """The most that an image, centred on its first cell, holds at or beyond each distance."""
    around, values = np.arange(-reach, reach + 1), abs(centred(image, reach))
    envelope = np.zeros(2 * reach + 1, values.dtype)
    np.maximum.at(envelope, np.hypot(around[:, None], around).astype(int).ravel(), values.ravel())
    return np.maximum.accumulate(envelope[::-1])[::-1][:reach].astype(float)


def distrust_of(
    image: np.ndarray, doubt: np.ndarray | None, radius: int, reach: int, fwhm: float, share: float
) -> tuple[np.ndarray, float]:
    """`Response.distrust` and `Response.leak`, from a response that is known out to ``reach``.

    We distrust a ``share`` of it, and all of the ``doubt``, which an estimated transfer leaves.
    """
    envelope = envelope_of(image, reach)[: reach - int(fwhm)]
    # Rings go on past that, ever fainter.
    tail = envelope[-1] * (len(envelope) / np.arange(len(envelope), 2 * radius)) ** 2
    distrust = np.concatenate([envelope, tail]) * share
    if doubt is not None:
        distrust[: len(envelope)] += envelope_of(doubt, reach)[: len(envelope)]
    return distrust, float(envelope[min(radius - int(fwhm), len(envelope)) - 1])


@dataclass(frozen=True)
class Response:
    """Lengths are in cells.

    Attributes
    ----------
    stamp
        The filtered image round a source of flux 1.
    distrust
        The share of a source that may be left at each distance, once it is subtracted.
    leak
        The share that is left when only the stamp is subtracted.
    spectrum
        The stamp's transform, summed in each bin of wavenumber.
    """

    stamp: np.ndarray
    distrust: np.ndarray
    leak: float
    fwhm: float
    spectrum: np.ndarray

    def at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        centre = len(self.stamp) // 2
        return sampled(self.stamp, dx + centre, dy + centre)

    @cached_property
    def sample_area(self) -> float:
        """The cells over which the filtered noise is correlated."""
        return float(np.sum(self.stamp**2))

    @cached_property
    def curvature(self) -> float:
        """Of the peak, per cell squared: the geometric mean of -R'' along its two axes."""
        h = 0.1 * self.fwhm
        xx, yy, both = 2 * (1 - self.at(np.array([h, 0.0, h]), np.array([0.0, h, h]))) / h**2
        return float(np.sqrt(max(xx * yy - ((both - xx - yy) / 2) ** 2, 1e-12)))

    def _on_ring(self, radius: float) -> np.ndarray:
        """Each bin's mean on a ring of this many FWHM."""
        return j0(WAVENUMBERS * FWHM_PER_SIGMA * radius)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.sum(values * self.spectrum, axis=-1) / self.spectrum.sum()

    @property
    def inner_level(self) -> float:
        """The stamp's mean on the inner ring."""
        return float(self._mean(self._on_ring(tuning.INNER_RING)))

    def widths(self, excess: np.ndarray) -> np.ndarray:
        """Sources' widths over the beam's, from what each left on the inner ring, over its flux."""
        ring = self._on_ring(tuning.INNER_RING)
        q = np.minimum(WAVENUMBERS, tuning.BAND_CENTRES[-2])
        widened = np.exp(-0.5 * (_WIDTHS[:, None] ** 2 - 1) * q**2)
        excesses = self._mean(widened * ring) / self._mean(widened) - self.inner_level
        return np.interp(excess, np.maximum.accumulate(excesses), _WIDTHS)

    @property
    def expected_misfit(self) -> float:
        """The mean square of noise on the misfit rings, over σ², once a source is fitted to it."""
        radii, h = np.array(tuning.MISFIT_RINGS), 0.01
        here, further = (
            np.array([self._mean(self._on_ring(r)) for r in rs]) for rs in (radii, radii + h)
        )
        slopes = (further - here) / (h * self.fwhm)
        return float(np.mean(1 - here**2 - slopes**2 / self.curvature).clip(0.1))
