"""One tile's Q and U, filtered in E and B, where their backgrounds are independent.

The CMB has far more E than B, and a point source as much of each. Arrays hold the IAU's Q and U
in two rows, turned to the north of the tile's middle; a source's flux is Q + iU.
"""

import numpy as np
from scipy import fft, ndimage

from ....geometry import mode_turns, north_turns
from .. import _tuning as tuning
from .._bands import TileImage
from .._records import distances, source_records
from .._stamp_kernels import sampled
from ..background import binned_at, conjugate_gradients, noise_bin
from ..tiles import Tile

_SOURCE = np.dtype([("x", float), ("y", float), ("flux", complex)])
_FIELDS = ("x", "y", "flux")
# Each round takes the peaks that are the highest within this many FWHM.
_ALONE, _MOST_ROUNDS = 3.0, 12
# Near a brighter source, a peak must pass this share of it, as the beam is not exact.
_MISFIT = 0.03


class PolarisedFit:
    """Holds the secure ``sources``, and the ``residual``: the filtered tile without them."""

    def __init__(self, tile: Tile, q: TileImage, u: TileImage) -> None:
        self._filter, self.fwhm, self.unit = q.filter, q.filter.fwhm, q.unit
        self.gaps, self.usable, self._plane = q.gaps, q.usable, q.filter.plane
        y, x = np.indices(tile.shape, float)
        self._turns = north_turns(tile.to_vectors(x, y)[..., 2], tile.steps)
        both = (q.values + 1j * u.values * (u.unit / q.unit)) * self._turns
        self._images = self._given = np.array([both.real, both.imag], np.float32)
        self._c, self._s = mode_turns(*self._plane.multipoles(np.eye(2)), tile.shape[1])
        # Files often misstate U's sign, which would mix E into B; so the data decide.
        as_stated, self._s = self._sensitivity(), -self._s
        self._s *= 1 if self._sensitivity() > 1.02 * as_stated else -1
        self._bin = noise_bin(self.fwhm)
        self._meter = self._filter.noise_meter(self.usable, self._bin)
        self.sources = np.empty(0, _SOURCE)
        for _ in range(2):
            self._adapt()
            self._extract()
        self._adapt()
        self._refit()

    def _mixed(self, modes: np.ndarray) -> np.ndarray:
        """E and B from Q and U, and those from these."""
        return np.array(
            [self._c * modes[0] + self._s * modes[1], self._s * modes[0] - self._c * modes[1]]
        )

    def _precisions(self, images: np.ndarray) -> np.ndarray:
        """[for filtering or for filling gaps, E or B, mode]."""
        modes, has_gaps = self._mixed(fft.rfft2(images)), bool(self.gaps.any())
        return np.stack(
            [self._filter.precision(one, self.usable, has_gaps=has_gaps) for one in modes], 1
        )

    def _sensitivity(self) -> float:
        return self._plane.mean(
            self._filter.source**2 * self._precisions(self._images)[0].sum(axis=0)
        )

    def _weighted(self, images: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return fft.irfft2(self._mixed(self._mixed(fft.rfft2(images)) * weights), self._plane.shape)

    def _model(self) -> np.ndarray:
        x, y, flux = (self.sources[name] for name in _FIELDS)
        return np.array(
            [self._filter.draw(source_records(x, y, part)) for part in (flux.real, flux.imag)]
        )

    def _fill(self, background: np.ndarray, precision: np.ndarray) -> None:
        """A gap filled in Q and U apart would spill E into B."""
        shape, free = background.shape, np.float32(1) * self.gaps
        force = self._weighted(background, precision)
        energy = float(np.median(abs(force[:, self.usable]))) ** 2
        edge = np.count_nonzero(np.diff(free, axis=0)) + np.count_nonzero(np.diff(free, axis=1))
        change = conjugate_gradients(
            lambda rows: np.vstack(self._weighted(rows.reshape(shape), precision) * free),
            np.vstack(-force * free),
            tuning.INPAINT_TOLERANCE * energy * edge,
        )
        self._images = self._given + change.reshape(shape)

    def _adapt(self) -> None:
        """Measure E's and B's power without the sources, fill the gaps to suit, and filter."""
        model, source = self._model(), self._filter.source
        weights, gentle = self._precisions(self._images - model)
        if self.gaps.any():
            # Anew, as the last fill met the sources.
            self._fill(self._given - model, gentle / gentle.max())
        # Over all directions, a source in Q or in U meets E's and B's weights half each.
        passed = source**2 * weights.mean(axis=0)
        total = np.float32(self._plane.mean(passed))
        self._gains, self.response = (
            weights * source / total,
            self._filter.response_of(passed / total),
        )
        self._refilter()
        self._measure_noise()

    def _refilter(self) -> None:
        self.residual = self._weighted(self._images - self._model(), self._gains)

    def _measure_noise(self) -> None:
        rms = np.hypot(*self.residual) * np.float32(0.5**0.5)
        noise = self._meter(rms, self.response.sample_area, hopeful=False)
        brightest = abs(self.sources["flux"]).max(initial=rms.max())
        self._noise = np.maximum(noise, tuning.DYNAMIC_RANGE * brightest + 1e-12)

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of Q, or of U."""
        return binned_at(self._noise, self._bin, x, y)

    @property
    def typical_noise(self) -> float:
        return float(np.median(self._noise))

    def _left_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return sampled(self.residual[0], x, y) + 1j * sampled(self.residual[1], x, y)

    def _moved(self, sources: np.ndarray) -> np.ndarray:
        """Each source a step nearer to its peak, with what is left there added to its flux."""
        x, y, flux = (sources[name] for name in _FIELDS)
        whole, step = flux + self._left_at(x, y), 0.25
        moved = sources.copy()
        for name, dx, dy in ("x", step, 0), ("y", 0, step):
            slope = (self._left_at(x + dx, y + dy) - self._left_at(x - dx, y - dy)) / (2 * step)
            moved[name] += (
                (slope / np.where(whole == 0, 1, whole)).real / self.response.curvature
            ).clip(-0.6, 0.6)
        moved["flux"] += self._left_at(moved["x"], moved["y"])
        return moved

    def _refit(self) -> None:
        for _ in range(6 if len(self.sources) else 0):
            before, self.sources = self.sources, self._moved(self.sources)
            # Neighbours share what is left between them, and must not each take all of it.
            crowd = np.maximum(self.overlaps(self.sources).sum(axis=1), 1)
            for name in _FIELDS:
                self.sources[name] = before[name] + (self.sources[name] - before[name]) / crowd
            self._refilter()
            shift = (
                np.hypot(self.sources["x"] - before["x"], self.sources["y"] - before["y"])
                / self.fwhm
            )
            change = abs(self.sources["flux"] - before["flux"]) + shift * abs(before["flux"])
            if np.all(change < 0.2 * self.noise_at(before["x"], before["y"])):
                break

    def overlaps(self, points: np.ndarray) -> np.ndarray:
        """About how much of each secure source's response lies at each point."""
        return np.exp(-0.5 * self.response.curvature * distances(points, self.sources) ** 2)

    def _peaks(self, threshold: float, reach: float) -> np.ndarray:
        """The residual's highest within ``reach`` FWHM, above a threshold and clear of misfits."""
        height = np.hypot(*self.residual)
        is_top = height == ndimage.maximum_filter(height, 2 * max(round(reach * self.fwhm), 1) + 1)
        y, x = np.nonzero(is_top & self.usable & (height > 0.7 * threshold * self._noise.min()))
        peaks = np.zeros(len(x), _SOURCE)
        peaks["x"], peaks["y"] = x, y
        for _ in range(3):
            peaks["flux"] = 0
            peaks = self._moved(peaks)
        apart = distances(peaks, self.sources) / self.fwhm
        doubt = (
            abs(self.sources["flux"])
            * np.where(apart < 0.9, 1, _MISFIT / np.maximum(apart, 1) ** 2)
        ).max(axis=1, initial=0)
        return peaks[
            abs(peaks["flux"])
            > np.maximum(threshold * self.noise_at(peaks["x"], peaks["y"]), doubt)
        ]

    def _extract(self) -> None:
        for _ in range(_MOST_ROUNDS):
            peaks = self._peaks(tuning.SECURE + 0.5, _ALONE)
            # A far brighter one's lobes reach further, so it goes first.
            peaks = peaks[abs(peaks["flux"]) > _MISFIT * abs(peaks["flux"]).max(initial=0)]
            if not len(peaks):
                break
            self.sources = np.concatenate([self.sources, peaks])
            self._refilter()
            self._refit()
            self._measure_noise()

    def search(self, threshold: float) -> np.ndarray:
        """The secure sources, and the fainter peaks."""
        return np.concatenate([self.sources, self._peaks(threshold, 0.5)])

    def forced(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Sources at these places, with only their neighbours taken out."""
        points = np.zeros(len(x), _SOURCE)
        points["x"], points["y"], points["flux"] = x, y, self._left_at(x, y)
        if len(self.sources) and len(x):
            distance = distances(points, self.sources)
            own = distance.min(axis=1) < 0.75 * self.fwhm
            found = self.sources[distance.argmin(axis=1)[own]]
            points["flux"][own] += found["flux"] * self.response.at(
                x[own] - found["x"], y[own] - found["y"]
            )
        return points

    def filtered(self) -> np.ndarray:
        return self._weighted(self._images, self._gains)

    def local_fluxes(self, sources: np.ndarray) -> np.ndarray:
        """Q + iU from each source's own north."""
        turns = ndimage.map_coordinates(
            self._turns, [sources["y"], sources["x"]], order=1, mode="nearest"
        )
        return sources["flux"] * np.exp(-1j * np.angle(turns))

    def cover(self, sources: np.ndarray) -> np.ndarray:
        """The share of each source's response that lies on data."""
        data = ndimage.gaussian_filter(np.float32(1) * ~self.gaps, self.response.curvature**-0.5)
        return ndimage.map_coordinates(
            data, [sources["y"], sources["x"]], float, order=1, mode="nearest"
        )
