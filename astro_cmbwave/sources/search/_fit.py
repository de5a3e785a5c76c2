"""One tile's sources, fitted and taken out until the background no longer depends on them."""

import copy
from typing import Any

import numpy as np
from scipy import ndimage

from . import _fit_kernels as kernels
from . import _tuning as tuning
from ._filter import MatchedFilter
from ._misfits import Paint, crowd_sign
from ._peaks import find_peaks
from ._records import DESCRIPTION, SOURCE, Scene, distances, source_records
from ._stamp_kernels import add_source, sampled
from .background import binned_at, edge_excess, noise_bin


class TileFit:
    """Holds the `SOURCE` records found so far, and the filtered tile with them taken out.

    Inside, fluxes and noises are times the filter's sensitivity; what is returned is not.
    """

    def __init__(
        self, matched: MatchedFilter, image: np.ndarray, gaps: np.ndarray, usable: np.ndarray
    ) -> None:
        self.filter, self.fwhm, self.gaps, self.usable = matched, matched.fwhm, gaps, usable
        self._cleaned, self._bin = image, noise_bin(self.fwhm)
        self._paint, self._is_checked = Paint(gaps, self.fwhm), False
        self._local_noise = matched.noise_meter(usable, self._bin)
        self.sources = np.empty(0, SOURCE)
        self._settle()
        #: The sources so far, and the image without them.
        self.settled = self.sources.copy(), self._background()
        # The rings round filtered sources would pass for a crowd.
        is_ringing = self.filter.transfer is not None and len(self.sources) > tuning.FEW_SOURCES
        if sign := not is_ringing and crowd_sign(self.settled[1], usable, self.fwhm):
            self._try_crowd(sign)

    def _true(self, sources: np.ndarray) -> np.ndarray:
        x, y = sources["x"], sources["y"]
        return source_records(x, y, sources["flux"] / self.filter.point.sensitivity_at(x, y))

    def without(self, points: np.ndarray) -> np.ndarray:
        """The image, its gaps filled, less sources at these points and any misfit of theirs."""
        return self._cleaned - self.filter.draw(points) + self._paint.removed_away_from(points)

    def _background(self) -> np.ndarray:
        """The image less all the sources found so far."""
        return (
            self._cleaned - self.filter.draw(self._true(self.sources))
            if len(self.sources)
            else self._cleaned
        )

    def _refilter(self) -> None:
        """Measure the background with the known sources gone, and filter by it."""
        if not len(self.sources):
            self.residual = self.filter.adapt(self._cleaned, self._paint.holes, self.usable)
        else:
            true, transfer = self._true(self.sources), self.filter.transfer
            self._adapt_without(true)
            if self.filter.transfer is not transfer:  # they were taken out as if unfiltered
                self._adapt_without(true)
            self.sources["flux"] = true["flux"] * self.filter.point.sensitivity_at(
                true["x"], true["y"]
            )
        self.response = self.filter.response()

    def _adapt_without(self, sources: np.ndarray) -> None:
        image = self._cleaned - self.filter.draw(sources)
        before = image[self._paint.holes]
        self.residual = self.filter.adapt(image, self._paint.holes, self.usable, self._cleaned)
        # The next pass starts from this fill.
        self._cleaned[self._paint.holes] += image[self._paint.holes] - before

    def _measure_noise(self, *, hopeful: bool = False) -> None:
        noise = self._local_noise(self.residual, self.response.sample_area, hopeful=hopeful)
        self._highest = float(max(self.residual.max(), -self.residual.min()))
        brightest = abs(self.sources["flux"]).max(initial=self._highest)
        noise = np.maximum(noise, tuning.DYNAMIC_RANGE * brightest + 1e-12)
        typical = float(np.median(noise[::3, ::3]))
        # A guessed transfer leaves tails, which no paint covers.
        is_clean = self._is_checked and not self.filter.is_transfer_guessed
        ceiling = tuning.MOST_MISFIT / tuning.MODEL_ERROR if is_clean else np.inf
        self.scene = Scene(noise, self._bin, typical, self.response.distrust, self.fwhm, ceiling)

    def _polish(self, threshold: float) -> float:
        change = kernels.polish(
            self.residual,
            self.response.stamp,
            self.sources,
            self._paint.covers(self.sources),
            self.scene,
            threshold,
        )
        self.sources = self.sources[self.sources["flux"] != 0]
        return change

    def _extract(
        self, threshold: float, sign: int, *, jointly: bool = True, least: float = 0.0
    ) -> None:
        """Add the sources above ``threshold`` and a ``least`` flux: of either sign if that is 0."""
        residual, scene, count = self.residual, self.scene, len(self.sources)
        room, closed = int(residual.size / self.fwhm**2) + 16, np.zeros(residual.shape, bool)
        sources = np.empty(count + room, SOURCE)
        sources[:count] = self.sources
        slack = 0.95 * float(self.response.at(np.array([0.5, 0.5]), np.array([0.5, -0.5])).min())
        for _ in range(8):
            peaks = find_peaks(residual, closed, scene, threshold, slack, sign, 2 * room)
            before, peaks = count, peaks[abs(peaks["flux"]) > least]
            count = kernels.extract(
                residual,
                self.response.stamp,
                closed,
                peaks,
                sources,
                count,
                scene,
                threshold,
                jointly,
            )
            if count == before:
                break
        self.sources = sources[:count].copy()

    def _extract_secure(self) -> None:
        """The brightest first, each lot taken out before the filter, as stamps leave long tails."""
        for _ in range(tuning.MOST_CYCLES):
            left, known = self.response.leak * self._highest, len(self.sources)
            if left < self.scene.typical:
                break
            self._extract(tuning.SECURE, 0, least=min(3 * left, 0.4 * self._highest))
            if len(self.sources) == known:
                break
            for _ in range(3):
                self.residual = self.filter(self._background())
                if self._polish(tuning.SECURE - 1) < 1:
                    break
            self._measure_noise(hopeful=True)
        self._extract(tuning.SECURE, 0)

    def _paint_over_misfits(self, about: np.ndarray) -> bool:
        """Returns whether there were any."""
        self._is_checked, typical = True, self.scene.typical
        bad = self.sources[
            (about["misfit"] > (tuning.MOST_MISFIT * typical) ** 2)
            & ~self._paint.covers(self.sources)
        ]
        # Amid others as bright, as in the Galactic plane, painting one over would gain nothing.
        ring = tuning.RESPONSE_REACH * self.fwhm * np.exp(0.25j * np.pi * np.arange(8))
        around = self.noise_at(bad["x"][:, None] + ring.real, bad["y"][:, None] + ring.imag)
        level = np.maximum(np.sort(around, axis=1)[:, 5], typical)
        bad = bad[abs(bad["flux"]) > tuning.LEAST_PAINTED * level]
        if len(bad):
            bad["flux"] /= typical
            self._cleaned = self._cleaned - self._paint.add(bad, self._background())
        return bool(len(bad))

    def _needs_another_pass(self, about: np.ndarray, known: int, change: float) -> bool:
        """Whether the sources past the first ``known``, or a refit of those, biased the filter."""
        snr = abs(self.sources["flux"][known:]) / about["noise"][known:]
        secure, at_gap = snr > tuning.SECURE, about["cover"] < tuning.UNDISTURBED_COVER
        # Medians shrug off a few sources, but not a crowd or the far rings of a bright one.
        samples = np.count_nonzero(self.usable) / self.response.sample_area
        crowded = np.sum(snr[secure] ** 2) > tuning.CROWDED * samples
        return bool(crowded or at_gap[known:][secure].any() or (change > 1 and at_gap.any()))

    def _settle(self) -> None:
        for number in range(tuning.MOST_PASSES):
            self._refilter()
            self._measure_noise(hopeful=True)
            change = self._polish(tuning.SECURE - 1) if len(self.sources) else 0.0
            known = len(self.sources)
            self._extract_secure()
            self._measure_noise()
            if not len(self.sources):
                if self.filter.is_provisional:
                    continue
                return
            about = self._describe(self.sources, self.residual)
            again = self.filter.is_provisional or self._needs_another_pass(about, known, change)
            # Only a fit that has settled shows what the beam cannot explain.
            if (not again or number > 1) and number < tuning.MOST_PASSES - 1:
                again |= self._paint_over_misfits(about)
            if not again:
                break
        if abs(self.sources["flux"]).max() > tuning.LEAST_PAINTED * self.scene.typical:
            self._measure_noise()  # for the ceiling
        least = tuning.SECURE * np.minimum(about["noise"], about["error"])
        if np.any(abs(self.sources["flux"]) < least):
            self._polish(tuning.SECURE)
            self._measure_noise()

    def _try_crowd(self, sign: int) -> None:
        """Take every fair peak for a source, and keep that if they then stand well clear."""
        trial = copy.copy(self)
        trial._paint = copy.copy(self._paint)
        # The gaps between a lattice's harmonics would pass for emptied modes.
        trial.filter, trial._cleaned = self.filter.fresh(isotropic=True), self._cleaned.copy()
        trial.sources, trial.residual = self.sources[:0], trial.filter.as_mexican_hat(self._cleaned)
        trial.response, sigma = trial.filter.response(), float(np.std(trial.residual[self.usable]))
        trial.scene = Scene(
            np.full_like(self.scene.noise, sigma),
            self._bin,
            sigma,
            trial.response.distrust,
            self.fwhm,
        )
        trial._extract(tuning.CROWD_PEAK, sign, jointly=False)
        if len(trial.sources) < 1.2 * len(self.sources) + 4:
            return
        trial._refilter()
        trial._measure_noise()
        x, y, flux = (trial.sources[name] for name in ("x", "y", "flux"))
        if (
            np.median(abs(flux + sampled(trial.residual, x, y)) / trial.noise_at(x, y))
            > tuning.CROWD_CLEAR
        ):
            trial._settle()
            trial.settled = trial.sources.copy(), trial._background()
            vars(self).update(vars(trial))

    def search(self, threshold: float, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """The sources down to at least ``threshold``, and the `DESCRIPTION` of each."""
        self._extract(tuning.SECURE, 0)
        for _ in range(2):
            if self._polish(tuning.SECURE - 1) < 0.1:
                break
        secure, whole = self.sources, self._whole_residual()
        # What was painted over holds some of the flux.
        added = sampled(whole, secure["x"], secure["y"]) * self._paint.covers(secure)
        found, about = secure.copy(), self._reported(secure, whole, added)
        found["flux"] += added
        if threshold < tuning.SECURE:
            # Many of these are noise, so they may not change what we say of the secure ones.
            background = self.residual.copy()
            self._extract(threshold, sign, jointly=False)
            faint = self.sources[len(secure) :]
            found = np.concatenate([found, faint])
            about = np.concatenate([about, self._reported(faint, self.residual, 0.0, background)])
            self.sources, self.residual = secure, background
        return self._true(found), about

    def forced(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `search`, for sources at fixed positions."""
        whole = self._whole_residual()
        added = sampled(whole, x, y)
        points = source_records(x, y, added)
        stand_ins = points.copy()
        if len(self.sources) and len(x):
            distance = distances(points, self.sources)
            own = distance.min(axis=1) < 0.75 * self.fwhm
            found = stand_ins[own] = self.sources[distance.argmin(axis=1)[own]]
            points["flux"][own] += found["flux"] * self.response.at(
                x[own] - found["x"], y[own] - found["y"]
            )
        return self._true(points), self._reported(stand_ins, whole, added)

    def _reported(
        self,
        points: np.ndarray,
        residual: np.ndarray,
        added: Any,
        background: np.ndarray | None = None,
    ) -> np.ndarray:
        """Descriptions in true fluxes, with errors raised beside gaps whose edges are noisy.

        The ``residual`` still holds a flux of ``added`` at each point.
        """
        about, area = self._describe(points, residual), self.response.sample_area
        background = self.residual if background is None else background
        least = tuning.EDGE_RANGE * abs(self.sources["flux"]).max(initial=0)
        for k in np.flatnonzero(about["cover"] < tuning.EDGE_COVER):
            x, y, noise = points["x"][k], points["y"][k], about["noise"][k]
            about["error"][k] *= edge_excess(
                background,
                self.gaps,
                self.usable,
                x,
                y,
                self.fwhm,
                area,
                noise,
                self.filter.outreaches_fill,
            )
            about["error"][k] = max(about["error"][k], least)
        about["inner"] -= added * self.response.inner_level
        sensitivity = self.filter.point.sensitivity_at(points["x"], points["y"])
        for name in "noise", "error", "ring", "inner":
            about[name] /= sensitivity
        about["misfit"] /= sensitivity**2
        return about

    def _describe(self, points: np.ndarray, rings: np.ndarray) -> np.ndarray:
        out = np.empty(len(points), DESCRIPTION)
        images = self.residual, self.response.stamp, rings, self.gaps
        kernels.describe(*images, self.sources, points, self.scene, out)
        return out

    def _whole_residual(self) -> np.ndarray:
        """With what was painted over, but only where it was."""
        if self._paint.removed is None:
            return self.residual
        holes = ndimage.maximum_filter(self._paint.holes & ~self.gaps, 5)
        return self.residual + self.filter(self._paint.removed) * holes

    def filtered(self) -> np.ndarray:
        """The filtered tile with its sources put back."""
        image = self._whole_residual().copy()
        for x, y, flux in self.sources.tolist():
            add_source(image, self.response.stamp, x, y, flux)
        return image

    def noise_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The σ of `filtered`."""
        return binned_at(self.scene.noise, self._bin, x, y)

    @property
    def typical_noise(self) -> float:
        """Of a true flux."""
        sensitivity = self.filter.point.sensitivity
        depth = 1.0 if sensitivity is None else np.median(sensitivity[::4, ::4])
        return float(np.median(self.scene.noise) / depth)
