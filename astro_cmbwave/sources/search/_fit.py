"""One tile's sources, fitted and taken out until the background no longer depends on them."""

import numpy as np

from ...maps import Optics
from ...wavelets import fill_gaps
from . import _fit_kernels as kernels
from . import _tuning as tuning
from ._filter import MatchedFilter
from ._peaks import find_peaks
from ._records import DESCRIPTION, SOURCE, Scene, source_records
from ._stamp_kernels import add_source, sampled
from .background import LocalNoise, binned, edge_excess
from .tiles import Cells, Tile


class TileFit:
    """Holds the `SOURCE` records found so far, and the filtered tile with them taken out."""

    def __init__(
        self, tile: Tile, optics: Optics, cells: Cells, image: np.ndarray, usable: np.ndarray
    ) -> None:
        self.filter = MatchedFilter(tile, optics)
        self.fwhm, self.gaps, self.usable = self.filter.fwhm, cells.gaps, usable
        self._image = image
        self._bin = max(round(tuning.NOISE_BIN * self.fwhm), 2)
        pixel_variance = None
        if cells.sigma is not None:
            power, weight = binned(cells.sigma, ~cells.gaps, self._bin)
            pixel_variance = fill_gaps(power, weight == 0)
        self._local_noise = LocalNoise(usable, self._bin, pixel_variance)
        self.sources = np.empty(0, SOURCE)
        self._settle()

    @property
    def _sample_area(self) -> float:
        """The cells over which the filtered noise is correlated."""
        return float(np.sum(self.response**2))

    def without_sources(self, image: np.ndarray, least_snr: float = 0.0) -> np.ndarray:
        """An image of this tile less the sources found so far; itself if there are none."""
        sources = self.sources
        if least_snr:
            sources = sources[abs(sources["flux"]) > least_snr * np.median(self.scene.noise)]
        if len(sources):
            image, stamp = image.copy(), self.filter.source_stamp()
            for x, y, flux in sources.tolist():
                add_source(image, stamp, x, y, -flux)
        return image

    def _refilter(self) -> None:
        """Measure the background with the known sources gone, and filter by it."""
        image = self.without_sources(self._image)
        before = image[self.gaps] if len(self.sources) else None
        self.residual, self.response, self._distrust = self.filter(image, self.gaps, self.usable)
        if before is not None:  # the next pass starts from this fill
            self._image[self.gaps] += image[self.gaps] - before

    def _measure_noise(self, *, hopeful: bool = False) -> None:
        """A bright source still in the tile passes for a peak in the noise. If ``hopeful``, such
        peaks count for less, so that it is tried; the next measurement shows which it was."""
        noise, broad = self._local_noise(self.residual, self._sample_area)
        if hopeful:
            noise = np.minimum(noise, np.maximum(broad, noise / 2))
        brightest = max(
            abs(self.sources["flux"]).max(initial=0), self.residual.max(), -self.residual.min()
        )
        noise = np.maximum(noise, tuning.DYNAMIC_RANGE * float(brightest) + 1e-12)
        typical = float(np.median(noise[::3, ::3]))
        self.scene = Scene(noise, self._bin, typical, self._distrust, self.fwhm)

    def _polish(self, threshold: float) -> float:
        change = kernels.polish(self.residual, self.response, self.sources, self.scene, threshold)
        self.sources = self.sources[self.sources["flux"] != 0]
        return change

    def _extract(self, threshold: float, sign: int, *, jointly: bool = True) -> None:
        """Add the sources above ``threshold``: of either sign if ``sign`` is 0."""
        residual, scene, count = self.residual, self.scene, len(self.sources)
        room, closed = int(residual.size / self.fwhm**2) + 16, np.zeros(residual.shape, bool)
        sources = np.empty(count + room, SOURCE)
        sources[:count] = self.sources
        slack = 0.95 * float(self.response_at(np.array([0.5]), np.array([0.5]))[0])
        for _ in range(8):
            peaks = find_peaks(residual, closed, scene, threshold, slack, sign, 2 * room)
            before = count
            count = kernels.extract(
                residual, self.response, closed, peaks, sources, count, scene, threshold, jointly
            )
            if count == before:
                break
        self.sources = sources[:count].copy()

    def _needs_another_pass(self, about: np.ndarray, known: int, change: float) -> bool:
        """Whether the sources past the first ``known``, or a refit of those, biased the filter."""
        snr = abs(self.sources["flux"][known:]) / about["noise"][known:]
        secure, at_gap = snr > tuning.SECURE, about["cover"] < tuning.UNDISTURBED_COVER
        # Medians shrug off a few sources, but not a crowd or the far rings of a bright one.
        samples = np.count_nonzero(self.usable) / self._sample_area
        crowded = np.sum(snr[secure] ** 2) > tuning.CROWDED * samples
        return bool(crowded or at_gap[known:][secure].any() or (change > 1 and at_gap.any()))

    def _settle(self) -> None:
        for _ in range(tuning.MOST_PASSES):
            self._refilter()
            self._measure_noise(hopeful=True)
            change = self._polish(tuning.SECURE - 1) if len(self.sources) else 0.0
            known = len(self.sources)
            self._extract(tuning.SECURE, 0)
            self._measure_noise()
            if not len(self.sources):
                return
            about = self._describe(self.sources)
            if not self._needs_another_pass(about, known, change):
                break
        least = tuning.SECURE * np.minimum(about["noise"], about["error"])
        if np.any(abs(self.sources["flux"]) < least):
            self._polish(tuning.SECURE)
            self._measure_noise()

    def search(self, threshold: float, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The sources down to at least ``threshold``, and the `DESCRIPTION` of each."""
        self._extract(tuning.SECURE, 0)
        for _ in range(2):
            if self._polish(tuning.SECURE - 1) < 0.1:
                break
        about = self._with_edge_noise(self.sources, self._describe(self.sources), self.residual)
        if threshold < tuning.SECURE:
            # Many of these are noise, so they may not change what we say of the secure ones.
            background = self.residual.copy()
            self._extract(threshold, sign, jointly=False)
            faint = self.sources[len(about) :]
            about = np.concatenate(
                [about, self._with_edge_noise(faint, self._describe(faint), background)]
            )
        return self.sources, about

    def forced(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `search`, for sources at fixed positions."""
        points = source_records(x, y, sampled(self.residual, x, y))
        stand_ins = points.copy()
        if len(self.sources) and len(x):
            distance = np.hypot(x[:, None] - self.sources["x"], y[:, None] - self.sources["y"])
            own = distance.min(axis=1) < 0.75 * self.fwhm
            found = stand_ins[own] = self.sources[distance.argmin(axis=1)[own]]
            points["flux"][own] += found["flux"] * self.response_at(
                x[own] - found["x"], y[own] - found["y"]
            )
        return points, self._with_edge_noise(points, self._describe(stand_ins), self.residual)

    def _with_edge_noise(
        self, points: np.ndarray, about: np.ndarray, background: np.ndarray
    ) -> np.ndarray:
        """Raise the errors of points beside a gap, where that edge is noisier than the rest."""
        area = self._sample_area
        for k in np.flatnonzero(about["cover"] < tuning.EDGE_COVER):
            x, y, noise = points["x"][k], points["y"][k], about["noise"][k]
            about["error"][k] *= edge_excess(
                background, self.gaps, self.usable, x, y, self.fwhm, area, noise
            )
        return about

    def _describe(self, points: np.ndarray) -> np.ndarray:
        out = np.empty(len(points), DESCRIPTION)
        kernels.describe(
            self.residual, self.response, self.gaps, self.sources, points, self.scene, out
        )
        return out

    def response_at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        centre = len(self.response) // 2
        return sampled(self.response, dx + centre, dy + centre)

    def filtered(self) -> np.ndarray:
        """The filtered tile with its sources put back."""
        image = self.residual.copy()
        for x, y, flux in self.sources.tolist():
            add_source(image, self.response, x, y, flux)
        return image

    def curvature(self) -> float:
        """-R''(0) of the response, averaged over direction, per cell squared."""
        h = 0.1 * self.fwhm
        return float(
            2 * (1 - self.response_at(np.array([h, 0.0]), np.array([0.0, h])).mean()) / h**2
        )
