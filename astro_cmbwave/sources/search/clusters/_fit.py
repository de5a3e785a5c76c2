"""One tile's clusters, of either sign, fitted in size and taken out, the brightest first."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .. import _tuning as tuning
from .._bands import TileImage
from .._fit_kernels import climb_all
from .._peaks import find_peaks
from .._records import Scene, distances, source_records
from .._stamp_kernels import sampled
from ..background import binned_at, noise_bin
from ._sizes import SizeFilters

# ``size`` counts the profiles, as `SizeFilters` does.
CLUSTER = np.dtype([("x", float), ("y", float), ("flux", float), ("size", float), ("snr", float)])


class Seen(NamedTuple):
    """What each size's filter finds at some points, a row for each, and its local noise."""

    flux: np.ndarray
    noise: np.ndarray


class ClusterFit:
    """``profiles`` are as for `SizeFilters`, and ``radii`` are their θ500 in cells."""

    def __init__(self, image: TileImage, profiles: np.ndarray, radii: np.ndarray) -> None:
        self.image, self._profiles, self._radii = image, profiles, radii
        self._values, self.found = image.values.copy(), np.empty(0, CLUSTER)
        for _ in range(tuning.CLUSTER_PASSES):
            model = self._model(self.found)
            background = self._values - model
            image.filter.adapt(background, image.gaps, image.usable, self._values)
            self._values, self.filters = background + model, SizeFilters(image.filter, profiles)
            self._bins = [noise_bin(width) for width in self.filters.widths]
            self._meters = [image.filter.noise_meter(image.usable, size) for size in self._bins]
            self._filter(background, hopeful=True)
            self._settle()
            # Medians shrug off a few faint ones.
            samples = np.count_nonzero(image.usable) / np.max(self.filters.sample_areas)
            if (
                np.sum(self.found["snr"] ** 2) < tuning.CROWDED * samples
                and not image.filter.is_provisional
            ):
                break

    def _model(self, found: np.ndarray) -> np.ndarray:
        matched = self.image.filter
        if not len(found):
            return np.zeros_like(self._values)
        modes = np.zeros(matched.beam.shape, np.complex64)
        for profile, shares in zip(
            self._profiles, self.filters.mixes(found["size"]).T, strict=True
        ):
            if shares.any():
                points = source_records(found["x"], found["y"], found["flux"] * shares)[shares > 0]
                modes += fft.rfft2(matched.draw(points)) * matched.plane.per_mode(profile)
        return fft.irfft2(modes, self._values.shape)

    def _filter(self, background: np.ndarray, *, hopeful: bool) -> None:
        self.residuals = self._filtered(background)
        brightest = abs(self.found["flux"]).max(initial=0)
        self.noises = [
            np.maximum(
                meter(residual, area, hopeful=hopeful), tuning.DYNAMIC_RANGE * brightest + 1e-12
            )
            for meter, residual, area in zip(
                self._meters, self.residuals, self.filters.sample_areas, strict=True
            )
        ]

    def _settle(self) -> None:
        for _ in range(tuning.MOST_CYCLES):
            change = self._refit()
            new = self._new(tuning.SECURE, 0, patient=True)
            if not len(new) and change < 1:
                break
            self.found = np.concatenate([self.found, new])
            self._filter(self._values - self._model(self.found), hopeful=True)
        if len(self.found) or change:
            self._filter(self._values - self._model(self.found), hopeful=False)

    def _seen(
        self, images: list[np.ndarray], x: np.ndarray, y: np.ndarray, own: np.ndarray | None = None
    ) -> Seen:
        """With the ``own`` clusters, one for each point and at it, put back."""
        flux, noise = np.empty((2, len(x), len(self._profiles)))
        for k, matched in enumerate(self.filters.matched):
            sensitivity = matched.sensitivity_at(x, y)
            flux[:, k] = sampled(images[k], x, y) / sensitivity
            noise[:, k] = binned_at(self.noises[k], self._bins[k], x, y) / sensitivity
        if own is not None:
            flux += own["flux"][:, None] * self.filters.seen(own["size"])
        return Seen(flux, noise)

    def _fitted(self, x: np.ndarray, y: np.ndarray, seen: Seen, sign: np.ndarray) -> np.ndarray:
        fit, rows = self.filters.fit(seen.flux), np.arange(len(x))
        best = np.argmax(fit.height * sign[:, None], axis=1)
        clusters = np.empty(len(x), CLUSTER)
        clusters["x"], clusters["y"], clusters["flux"] = x, y, fit.flux[rows, best]
        clusters["size"] = self.filters.fine[best]
        clusters["snr"] = sign * np.max(seen.flux / seen.noise * sign[:, None], axis=1)
        return clusters

    def _refit(self) -> float:
        """One step for all, each with the others held still; returns the most change in σ."""
        old = self.found
        x, y, nearest = old["x"].copy(), old["y"].copy(), np.round(old["size"]).astype(int)
        moved = np.zeros(len(old))
        for k in np.unique(nearest):
            own, residual, h = nearest == k, self.residuals[k], 0.1 * self.filters.widths[k]
            stiffness = old["flux"][own] * self.filters.matched[k].sensitivity_at(x[own], y[own])
            stiffness *= 2 * h * self.filters.curvatures[k]
            dx, dy = (
                (
                    (
                        sampled(residual, x[own] + i, y[own] + j)
                        - sampled(residual, x[own] - i, y[own] - j)
                    )
                    / stiffness
                ).clip(-2 * h, 2 * h)
                for i, j in ((h, 0), (0, h))
            )
            x[own], y[own], moved[own] = x[own] + dx, y[own] + dy, np.hypot(dx, dy) / (10 * h)
        seen = self._seen(self.residuals, old["x"], old["y"], old)
        new = self._fitted(x, y, seen, np.sign(old["flux"]))
        expected = [one["flux"][:, None] * self.filters.seen(one["size"]) for one in (old, new)]
        change = np.max(abs(expected[1] - expected[0]) / seen.noise, axis=1) + moved * abs(
            new["snr"]
        )
        self.found = new
        kept = (new["flux"] * old["flux"] > 0) & (
            abs(new["snr"]) > (tuning.SECURE - 1) * self.distrust(new)
        )
        self.found = new[kept]
        return float(np.where(kept, change / (1 + 0.02 * abs(new["snr"])), np.inf).max(initial=0))

    def _reach(self, cluster: np.void, distance: np.ndarray) -> np.ndarray:
        """About the share of a cluster's S/N that a misfit of it may leave at these distances."""
        radius = np.interp(cluster["size"], np.arange(len(self._radii)), self._radii)
        return np.maximum(
            self.filters.envelope(cluster["size"], distance),
            (1 + (2.5 * distance / radius) ** 2) ** -1.5,
        )

    def _is_near(self, cluster: np.void, others: np.ndarray, distance: np.ndarray) -> np.ndarray:
        widths = self.filters.widths[
            np.round(np.append(others["size"], cluster["size"])).astype(int)
        ]
        return distance < np.maximum(widths[:-1], widths[-1])

    def distrust(self, clusters: np.ndarray, *, forced: bool = False) -> np.ndarray:
        """What brighter neighbours multiply each one's error by; infinite if it is part of one.

        At a forced position, the one fitted there is the cluster itself.
        """
        variance = np.ones(len(clusters))
        for other in self.found:
            distance = np.hypot(clusters["x"] - other["x"], clusters["y"] - other["y"])
            fainter = (abs(clusters["snr"]) < abs(other["snr"])) & (distance > 0)
            if forced:
                fainter &= ~self._is_near(other, clusters, distance)
            doubt = tuning.PROFILE_ERROR * other["snr"] * self._reach(other, distance)
            variance += fainter * doubt**2
            variance[fainter & self._is_near(other, clusters, 1.5 * distance)] = np.inf
        return np.sqrt(variance)

    def _peaks(self, threshold: float, sign: int) -> np.ndarray:
        parts, closed = [], self.image.gaps
        for residual, noise, size, width in zip(
            self.residuals, self.noises, self._bins, self.filters.widths, strict=True
        ):
            scene = Scene(noise, size, 0.0, np.zeros(1), float(width))
            room = int(residual.size / width**2) + 16
            peaks = find_peaks(residual, closed, scene, threshold, 1 - 0.9 / width**2, sign, room)
            climb_all(residual, peaks, float(width))
            parts.append(peaks)
        peaks = np.concatenate(parts)
        x, y = peaks["x"], peaks["y"]
        clusters = self._fitted(x, y, self._seen(self.residuals, x, y), np.sign(peaks["flux"]))
        return clusters[
            (abs(clusters["snr"]) >= threshold) & (clusters["flux"] * clusters["snr"] > 0)
        ]

    def _new(self, threshold: float, sign: int, *, patient: bool) -> np.ndarray:
        """One cluster for each peak. If ``patient``, any that may be another's ring must wait."""
        peaks = self._peaks(threshold, sign)
        open_ = abs(peaks["snr"]) >= threshold * self.distrust(peaks)
        for known in self.found:
            open_ &= ~self._is_near(
                known, peaks, np.hypot(peaks["x"] - known["x"], peaks["y"] - known["y"])
            )
        peaks = peaks[open_]
        peaks = peaks[np.argsort(-np.maximum(peaks["snr"], -tuning.NEGATIVE_RANK * peaks["snr"]))]
        heights = abs(peaks["snr"])
        # Stripes and filters carry a little of the brightest one far away.
        waiting, taken = heights >= patient * 0.1 * heights.max(initial=0), []
        for k, peak in enumerate(peaks):
            if waiting[k]:
                taken.append(k)
                distance = np.hypot(peaks["x"] - peak["x"], peaks["y"] - peak["y"])
                waiting &= ~self._is_near(peak, peaks, distance)
                if patient:
                    waiting &= heights > 2 + heights[k] * self._reach(peak, distance)
        return peaks[taken]

    def search(self, threshold: float) -> tuple[np.ndarray, Seen]:
        """The positive clusters down to at least ``threshold``, and what is seen of each."""
        known = self.found[self.found["flux"] > 0]
        faint = self._new(min(threshold, tuning.SECURE), 1, patient=False)
        faint["flux"] = 0  # they have not been taken out
        own = np.concatenate([known, faint])
        seen = self._seen(self.residuals, own["x"], own["y"], own)
        return self._fitted(own["x"], own["y"], seen, np.ones(len(own))), seen

    def forced(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Seen]:
        """As `search`, at fixed positions: the clusters fitted there are left in."""
        distance = distances(self.found, source_records(x, y, x)).min(axis=1, initial=np.inf)
        others = self.found[
            distance > self.filters.widths[np.round(self.found["size"]).astype(int)]
        ]
        seen = self._seen(self._filtered(self._values - self._model(others)), x, y)
        return self._fitted(x, y, seen, np.ones(len(x))), seen

    def everywhere(self, x: np.ndarray, y: np.ndarray) -> Seen:
        """With all the clusters left in."""
        return self._seen(self._filtered(self._values), x, y)

    def _filtered(self, image: np.ndarray) -> list[np.ndarray]:
        modes = self.image.filter.weighted(fft.rfft2(image))
        return [one.image(modes, image.shape) for one in self.filters.matched]
