"""The matched search of one tile."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from ..instrument import FWHM_PER_SIGMA, beam_matrix
from ..maps import Optics
from ..wavelets import fill_gaps
from . import _peak_kernels as peaks
from ._bands import Plane, source_width
from ._inpaint import inpaint
from ._local_noise import LocalNoise, binned, edge_excess
from ._stamp_kernels import RIM, add_source, values_at
from ._tiles import Tile

# Peaks of either sign above this S/N are taken out before the background is measured. Pure noise
# seldom reaches it, and being fixed it keeps a source's S/N independent of the threshold asked for.
SECURE = 4.5
# A source with less than this share of its response on data is at an edge.
EDGE_COVER = 0.99
# In FWHM: the radius of the response that is subtracted, the width of the taper at the tile's rim,
# and the side of the bins in which noise is measured.
_RESPONSE_REACH, _TAPER, _BIN = 6.0, 3.0, 1.5
# The share of a source's response by which we allow its model to be wrong.
_MODEL_ERROR = 0.02
# Single precision and interpolation leave about this share of the brightest source everywhere.
_DYNAMIC_RANGE = 2e-5
_MOST_PASSES = 5
# New sources that held this share of the background's variance call for another pass.
_CROWDED = 0.5


@dataclass(frozen=True)
class Cells:
    """A tile's image: ``values * unit`` is the map less an offset."""

    values: np.ndarray
    gaps: np.ndarray
    unit: float
    sigma: np.ndarray | None


def tapered(values: np.ndarray, gaps: np.ndarray, fwhm: float) -> tuple[np.ndarray, np.ndarray]:
    """The image with its gaps filled and its rim brought to 0, and the cells left unchanged."""
    image, usable = fill_gaps(values, gaps), ~gaps
    width = min(int(np.ceil(_TAPER * fwhm)), min(image.shape) // 4)
    ramp = (np.sin(np.pi / 2 * (np.arange(width) + 0.5) / width) ** 2).astype(np.float32)
    for view, flags in (image, usable), (image.T, usable.T):
        view[:width] *= ramp[:, None]
        view[-width:] *= ramp[::-1, None]
        flags[:width] = flags[-width:] = False
    return image, usable


class TileSearch:
    """Holds the sources found so far, and the filtered tile with them taken out."""

    def __init__(
        self, tile: Tile, optics: Optics, cells: Cells, image: np.ndarray, usable: np.ndarray
    ) -> None:
        self.fwhm = fwhm = source_width(tile, optics)
        self.gaps, self.usable = cells.gaps, usable
        self._image = image
        self._plane = cache(lambda shape: Plane(tile, fwhm, shape))
        self._source = self._plane(tile.shape).source(optics)
        stretch = float(np.linalg.norm(beam_matrix(optics.beam), 2))
        self._radius = int(np.ceil(_RESPONSE_REACH * fwhm * stretch))
        self._small = self._plane((fft.next_fast_len(3 * self._radius + 2 * RIM, True),) * 2)
        self._small_source = self._small.source(optics)
        self._bin = max(round(_BIN * fwhm), 2)
        width = optics.fwhm / np.sqrt(abs(np.linalg.det(tile.steps))) / FWHM_PER_SIGMA
        # What the beam passes beyond the pixels' Nyquist frequency is aliased, and so misfitted.
        self.aliasing = 0.3 * float(np.exp(-0.5 * (np.pi * width / tile.spacing) ** 2))
        pixel_variance = None
        if cells.sigma is not None:
            power, weight = binned(cells.sigma, ~cells.gaps, self._bin)
            pixel_variance = fill_gaps(power, weight == 0)
        self._local_noise = LocalNoise(usable, self._bin, pixel_variance)
        self.sources = np.empty((0, 3))
        self._settle()

    def _stamp(self, transfer: np.ndarray) -> np.ndarray:
        around = np.arange(-self._radius - RIM, self._radius + RIM + 1)
        return fft.irfft2(transfer, self._small.shape)[np.ix_(around, around)]

    def without_sources(self, image: np.ndarray, least_snr: float = 0.0) -> np.ndarray:
        """An image of this tile less the sources found so far; itself if there are none."""
        sources = self.sources
        if least_snr:
            sources = sources[abs(sources[:, 2]) > least_snr * np.median(self.noise)]
        if len(sources):
            image, stamp = image.copy(), self._stamp(self._small_source)
            for x, y, flux in sources:
                add_source(image, stamp, x, y, -flux)
        return image

    def _filter(self) -> None:
        """Measure the background with the known sources gone, and filter by it."""
        image, plane = self.without_sources(self._image), self._plane(self._image.shape)
        modes = fft.rfft2(image)
        inverse, gentle = plane.weights(plane.power(modes, self.usable))
        if self.gaps.any():
            before = image[self.gaps] if len(self.sources) else None
            inpaint(
                image,
                self.gaps,
                lambda shape: self._plane(shape).per_mode(gentle),
                self._radius,
            )
            if before is not None:  # the next pass starts from this fill
                self._image[self.gaps] += image[self.gaps] - before
            modes = fft.rfft2(image)
        gain = plane.per_mode(inverse) * self._source
        gain *= np.float32(1 / plane.mean(gain * self._source))
        modes *= gain
        self.residual = fft.irfft2(modes, plane.shape, overwrite_x=True)

        response = self._stamp(self._small.per_mode(inverse) * self._small_source**2)
        centre = len(response) // 2
        response /= response[centre, centre]
        distance = np.hypot(*np.ogrid[-centre : centre + 1, -centre : centre + 1])
        # With a hard edge, moving a source by a hair could leave a whole row of it behind.
        fade = np.sin(np.pi / 2 * np.clip((self._radius - 1 - distance) / self.fwhm, 0, 1)) ** 2
        self.response = response * fade.astype(np.float32)
        envelope = np.zeros(2 * centre)
        np.maximum.at(envelope, distance.astype(int).ravel(), abs(response).ravel().astype(float))
        envelope = np.maximum.accumulate(envelope[::-1])[::-1][: self._radius - int(self.fwhm)]
        # Rings go on past the stamp's edge, ever fainter.
        tail = envelope[-1] * (len(envelope) / np.arange(len(envelope), 2 * self._radius)) ** 2
        self._distrust = np.concatenate([envelope, tail]) * (_MODEL_ERROR + self.aliasing)

    def _measure_noise(self, *, hopeful: bool = False) -> None:
        """A bright source still in the tile passes for a peak in the noise. If ``hopeful``, such
        peaks count for less, so that it is tried; the next measurement shows which it was."""
        area = float(np.sum(self.response**2))
        noise, broad = self._local_noise(self.residual, area)
        if hopeful:
            noise = np.minimum(noise, np.maximum(broad, noise / 2))
        brightest = max(
            abs(self.sources[:, 2]).max(initial=0), self.residual.max(), -self.residual.min()
        )
        self.noise = np.maximum(noise, _DYNAMIC_RANGE * float(brightest) + 1e-12)
        typical = float(np.median(self.noise[::3, ::3]))
        self.scene = (self.noise, self._bin, self._distrust, self.fwhm, typical)

    def _polish(self, threshold: float) -> float:
        change = peaks.polish(self.residual, self.response, self.sources, self.scene, threshold)
        self.sources = self.sources[self.sources[:, 2] != 0]
        return change

    def _extract(self, threshold: float, sign: int, *, jointly: bool = True) -> None:
        """Add the sources above ``threshold``: of either sign if ``sign`` is 0."""
        room = int(self.residual.size / self.fwhm**2) + 16
        closed, found = np.zeros(self.gaps.shape, bool), np.empty((2 * room, 3))
        sources = np.empty((len(self.sources) + room, 3))
        # What is left of a peak at the cell furthest from it, less a little.
        slack = 0.95 * float(self.response_at(np.array([0.5]), np.array([0.5]))[0])
        count = len(self.sources)
        sources[:count] = self.sources
        for _ in range(8):
            listed = found[
                : peaks.find_peaks(
                    self.residual, closed, self.noise, self._bin, threshold, slack, sign, found
                )
            ]
            rank = np.maximum(listed[:, 2], -peaks.NEGATIVE_RANK * listed[:, 2])
            listed = listed[np.argsort(-rank, kind="stable")]
            before = count
            count = peaks.extract(
                self.residual,
                self.response,
                closed,
                listed,
                sources,
                count,
                self.scene,
                threshold,
                jointly,
            )
            if count == before:
                break
        self.sources = sources[:count].copy()

    def _settle(self) -> None:
        """Take out the secure sources until the background no longer depends on them."""
        for _ in range(_MOST_PASSES):
            self._filter()
            self._measure_noise(hopeful=True)
            change = self._polish(SECURE - 1) if len(self.sources) else 0.0
            known = len(self.sources)
            self._extract(SECURE, 0)
            self._measure_noise()
            if not len(self.sources):
                return
            described = self.describe(self.sources)
            snr, cover = abs(self.sources[known:, 2]) / described[known:, 0], described[:, 2]
            # Medians shrug off a few sources, but not a crowd or the far rings of a bright one.
            disturbed = np.sum(snr[snr > SECURE] ** 2) > _CROWDED * np.count_nonzero(
                self.usable
            ) / np.sum(self.response**2)
            at_gaps = np.any(cover[known:][snr > SECURE] < 0.97) or (
                change > 1 and np.any(cover < 0.97)
            )
            if not (disturbed or at_gaps):
                break
        if len(self.sources) and np.any(
            abs(self.sources[:, 2]) < SECURE * described[:, :2].min(axis=1)
        ):
            self._polish(SECURE)
            self._measure_noise()

    def search(self, threshold: float, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The sources down to at least ``threshold``, and their description."""
        self._extract(SECURE, 0)
        for _ in range(2):
            if self._polish(SECURE - 1) < 0.1:
                break
        about = self._with_edge_noise(self.sources, self.describe(self.sources), self.residual)
        if threshold < SECURE:
            # Many of these are noise, so they may not change what we say of the secure ones.
            background = self.residual.copy()
            self._extract(threshold, sign, jointly=False)
            faint = self.sources[len(about) :]
            about = np.concatenate(
                [about, self._with_edge_noise(faint, self.describe(faint), background)]
            )
        return self.sources, about

    def _with_edge_noise(
        self, points: np.ndarray, about: np.ndarray, background: np.ndarray
    ) -> np.ndarray:
        """Raise the errors of points beside a gap, where that edge is noisier than the rest."""
        area = float(np.sum(self.response**2))
        for (x, y, _), row in zip(points, about, strict=True):
            if row[2] < EDGE_COVER:
                row[1] *= edge_excess(
                    background, self.gaps, self.usable, x, y, self.fwhm, area, row[0]
                )
        return about

    def describe(self, points: np.ndarray) -> np.ndarray:
        """See `_peak_kernels.describe`."""
        out = np.empty((len(points), 6))
        peaks.describe(
            self.residual, self.response, self.gaps, self.sources, points, self.scene, out
        )
        return out

    def response_at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        out, centre = np.empty(len(dx)), len(self.response) // 2
        values_at(self.response, dx + centre, dy + centre, out)
        return out

    def forced(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points (x, y, flux) at fixed positions, and their description."""
        flux = np.empty(len(x))
        values_at(self.residual, x, y, flux)
        points = np.column_stack([x, y, flux])
        stand_ins = points.copy()
        if len(self.sources) and len(x):
            distance = np.hypot(x[:, None] - self.sources[:, 0], y[:, None] - self.sources[:, 1])
            own = distance.min(axis=1) < 0.75 * self.fwhm
            found = stand_ins[own] = self.sources[distance.argmin(axis=1)[own]]
            points[own, 2] += found[:, 2] * self.response_at(
                x[own] - found[:, 0], y[own] - found[:, 1]
            )
        return points, self._with_edge_noise(points, self.describe(stand_ins), self.residual)

    def filtered(self) -> np.ndarray:
        """The filtered tile with its sources put back."""
        image = self.residual.copy()
        for x, y, flux in self.sources:
            add_source(image, self.response, x, y, flux)
        return image

    def curvature(self) -> float:
        """-R''(0) of the response, averaged over direction, per cell squared."""
        h = 0.1 * self.fwhm
        return float(
            2 * (1 - self.response_at(np.array([h, 0.0]), np.array([0.0, h])).mean()) / h**2
        )
