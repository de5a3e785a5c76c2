"""A field without some sources, its noise measured, and seen through the filters for that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...._core import cached_property
from ....noise import Canvas, LocalSigma, NoiseModel, measure_noise, with_directions
from .. import _tuning as tuning
from ._doubt import doubted
from ._field import Field
from ._filters import Filters, Scan
from ._peaks import distinct, find_peaks
from ._templates import Templates, widths_of


@dataclass(frozen=True, eq=False)
class Scene:
    """A field, with its gaps filled; some ``sources``; the modes ``left`` without them, and a
    ``scan`` of those."""

    field: Field
    sources: np.ndarray
    left: np.ndarray
    scan: Scan

    @property
    def noise(self) -> NoiseModel:
        return self.scan.filters.noise

    @property
    def templates(self) -> Templates:
        return self.scan.filters.templates

    @cached_property
    def residual(self) -> np.ndarray:
        """The images without the sources."""
        return fft.irfft2(self.left, self.field.plane.shape)

    def drawn(self, sources: np.ndarray) -> np.ndarray | float:
        return self.field.drawn(sources, self.templates, self.noise.transfer)

    def blank(self, count: int) -> np.ndarray:
        return np.zeros(count, self.sources.dtype)


class Memory(NamedTuple):
    """What a scene has learnt of a tile, without the tile's own cells."""

    noise: Callable[[Canvas, float], NoiseModel]
    sigmas: list[list[LocalSigma]]
    sources: np.ndarray
    unit: float

    @classmethod
    def of(cls, scene: Scene) -> "Memory":
        return cls(scene.noise.recipe(), scene.scan.sigmas, scene.sources, scene.field.unit)

    def recalled(self, field: Field, templates: Templates) -> Scene:
        """The scene of the same tile, to which something may have been added."""
        scale, sources = self.unit / field.unit, self.sources.copy()
        for name, power in ("flux", 1), ("height", 1), ("noise", 1), ("doubt", 2):
            sources[name] *= scale**power
        sigmas = [
            [LocalSigma(one.sigma * scale, one.broad * scale, one.size) for one in own]
            for own in self.sigmas
        ]
        filters = Filters.of(noise := self.noise(field.canvas, scale), templates)
        field = filled(field, noise, model := field.drawn(sources, templates, noise.transfer))
        return scanned(field, filters, sources, model, sigmas)


def filled(field: Field, noise: NoiseModel, model: np.ndarray | float) -> Field:
    """With the likeliest noise in its gaps, on top of the ``model``'s modes."""
    if not field.canvas.has_gaps:
        return field
    return replace(field, modes=field.modes + noise.filling(field.modes - model))


def _quiet_cells(scene: Scene, sources: np.ndarray) -> np.ndarray:
    """Those in which to measure the noise: the usable ones, less where fits are in doubt."""
    usable, sigma = scene.field.canvas.usable, scene.scan.sigmas[0][0]
    # What a wide source leaves is as diffuse as any background, and may as well count as noise.
    sources = sources[(widths_of(sources) < tuning.SIZE_STEP) | (not scene.templates.has_points)]
    x, y = sources["place"].T / scene.scan.filters.rungs[0].step
    quiet = usable & ~doubted(scene.field, sources, replace(sigma, sigma=sigma.broad).at(x, y))
    return quiet if np.count_nonzero(quiet) > 0.4 * np.count_nonzero(usable) else usable


def scanned(
    field: Field,
    filters: Filters,
    sources: np.ndarray,
    model: np.ndarray | float,
    noise: np.ndarray | list[list[LocalSigma]],
) -> Scene:
    """``noise`` is as in `Scan.of`."""
    brightest = float(abs(sources["height"]).max(initial=0))
    left = field.modes - model
    return Scene(field, sources, left, Scan.of(filters, left, noise, brightest))


def _is_outshone(scene: Scene) -> bool:
    """Whether sources still in a scene would ring through a finer filter, or pass for its noise."""
    scan, every = scene.scan, (slice(None, None, scene.scan.filters.rungs[0].step),) * 2
    heights = scan.heights[0][0][scene.field.canvas.usable[every]]
    if max(scan.heights[0].max(), -scan.heights[0].min()) > tuning.DAZZLING * scan.typical:
        return True
    noise = np.mean(scan.sigmas[0][0].broad ** 2)
    return bool(np.einsum("i,i->", heights, heights) > (1 + tuning.CROWDED) * noise * len(heights))


def observed(
    field: Field, templates: Templates, sources: np.ndarray, last: Scene | None = None
) -> Scene:
    """With the noise measured anew."""
    quiet, before = field.canvas.usable, None
    if last is not None:
        quiet, before = _quiet_cells(last, sources), last.noise
    transfer = (before or field.canvas).transfer
    model = field.drawn(sources, templates, transfer)
    # Sources that were still in may have hidden directions, or made up those or a filter.
    is_trusted = last is not None and len(last.sources) and transfer is field.canvas.transfer
    noise = measure_noise(field.canvas, field.modes - model, quiet, before if is_trusted else None)
    field, scene = filled(field, noise, model), None
    if last is None:
        scene = scanned(field, Filters.of(noise, templates), sources, model, quiet)
        if _is_outshone(scene):
            return scene
    if not noise.is_screened:
        noise = with_directions(
            noise, field.modes - model, field.modes, scene.scan.fluxes if scene else None
        )
        if noise.transfer is not transfer and len(sources):  # they were drawn through another
            model = field.drawn(sources, templates, noise.transfer)
            noise = measure_noise(field.canvas, field.modes - model, quiet, noise)
        elif not noise.is_directional and scene is not None:
            filters = replace(scene.scan.filters, noise=noise)
            return replace(scene, scan=replace(scene.scan, filters=filters))
        if noise.is_directional or noise.transfer is not transfer:
            field = filled(field, noise, model)
    found = scanned(field, Filters.of(noise, templates), sources, model, quiet)
    if scene is not None and noise.transfer is not transfer:
        # Many sources that are still in may themselves have passed for the filter.
        peaks = distinct(found.scan, *find_peaks(found.scan, tuning.SECURE), tuning.SECURE)
        return scene if len(peaks) > tuning.FEW_SOURCES else found
    return found


def rescanned(
    scene: Scene, sources: np.ndarray, *, refill: bool, keep_sigma: bool = False
) -> Scene:
    """Without these sources, under the same noise model."""
    model = scene.drawn(sources)
    field = filled(scene.field, scene.noise, model) if refill else scene.field
    noise = scene.scan.sigmas if keep_sigma else _quiet_cells(scene, sources)
    return scanned(field, scene.scan.filters, sources, model, noise)
