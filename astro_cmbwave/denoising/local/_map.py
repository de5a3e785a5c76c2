"""A whole map's local bands, patch by patch: sampled for a fit, or weighted and taken off."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core import Array, deferred, is_lazy, lazy_arrays, run_tasks
from ...geometry import Patch, Patches
from ...maps import grid_of, unmasked_count, values_of
from .._noise import MapNoise, random_signs
from ._bands import BANDS_PER_LEVEL, Band, LocalBands, Typical, reach_of

# A fit reads at most this many pixels, evenly spread.
MOST_SAMPLED = 2**20


class Sample(NamedTuple):
    """At some good pixels: the bands, and the draw of the noise with its own bands' power."""

    bands: list[Band]
    draw: np.ndarray
    draw_power: np.ndarray


def _sampled(
    count: int,
    stride: int,
    sigma: float,
    index: int,
    nudge: float,
    numbered: tuple[int, Patch],
    pieces: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the map plus ``nudge`` times a draw, which is made here unless it is among the pieces."""
    number, patch = numbered
    values, relative, given_draw = pieces
    local = LocalBands(patch, count, values, relative)
    chosen = np.zeros(local.good.shape, bool)
    chosen[patch.core] = local.good[patch.core]
    where = np.unravel_index(np.flatnonzero(chosen)[::stride], chosen.shape)
    if given_draw is not None:
        draw = patch.gather(given_draw).astype(float)
    else:
        spread = local.good if local.variance is None else np.sqrt(local.variance)
        draw = sigma * spread * random_signs((index, number), chosen.shape)
    bands = np.zeros((count, 3 + (local.variance is not None), len(where[0])))
    squares = np.zeros(count)
    if len(where[0]):
        for row, band in zip(bands, local.bands(local.values + nudge * draw, where), strict=True):
            row[:] = band[: len(row)]
        if local.variance is not None and not nudge:
            squares[:] = [np.sum(band[where] ** 2) for _, band in local.plain(draw)]
    return bands, draw[where], squares


def _denoised(
    weights: np.ndarray, typical: list[Typical], numbered: tuple[int, Patch], pieces: Any
) -> np.ndarray:
    """The core less its weighted terms."""
    (_, patch), (with_nan, relative, given) = numbered, pieces
    local = LocalBands(patch, len(typical), with_nan, relative)
    values = patch.gather(given)[patch.core]
    removed = np.zeros(values.size)
    if local.good[patch.core].any():
        for band, usual, row in zip(
            local.bands(local.values, patch.core), typical, weights, strict=False
        ):
            usual.add_terms(band, row, removed)
    return patch.scattered((values - removed.reshape(values.shape)).astype(values.dtype))


class LocalMap:
    """Making one samples the map, for the `typical` power in each band."""

    def __init__(self, noise: MapNoise, levels: int, progress: bool | None) -> None:
        sky, self._noise, self._progress = noise.sky, noise, progress
        self.count = BANDS_PER_LEVEL * min(levels, min(grid_of(sky).face_shape).bit_length() - 2)
        if self.count < 1:
            raise ValueError(f"{sky!r} is too small to denoise: it needs 4 pixels a side.")
        self._patches = Patches(grid_of(sky), reach_of(self.count))
        self._values = values_of(sky) if sky.mask is None else sky.filled()
        self._is_lazy = is_lazy(self._values) or is_lazy(noise.relative)
        good = unmasked_count(sky)
        if not good:
            raise ValueError(
                "Every pixel is masked or of unknown noise; there is nothing to work on."
            )
        self._stride = (good - 1) // MOST_SAMPLED + 1 | 1
        self.sample = self.sampled(0, 0.0)
        self.typical = list(self._typical())

    def _tasks(self, last: Array | None) -> list[tuple[Any, Any]]:
        pieces = self._patches.pieces([self._values, self._noise.relative, last])
        return list(zip(enumerate(self._patches.all), pieces, strict=True))

    def _run(self, work: Callable[..., Any], last: Array | None, title: str) -> list[Any]:
        options = {"progress": self._progress, "title": title}
        return list(run_tasks(work, self._tasks(last), lazy=self._is_lazy, **options))  # type: ignore[arg-type]

    def sampled(self, index: int, nudge: float) -> Sample:
        """The bands of the map plus ``nudge`` times the draw of the noise that has this index."""
        noise = self._noise
        is_drawn_whole = noise.correlated or self._patches.is_whole
        sigma = 0.0 if is_drawn_whole else noise.sigma
        work = partial(_sampled, self.count, self._stride, sigma, index, nudge)
        title = "Fitting" if nudge else "Measuring"
        parts, draws, squares = zip(
            *self._run(work, noise.realisation(index) if is_drawn_whole else None, title),
            strict=True,
        )
        rows = (np.concatenate([part[k] for part in parts], axis=1) for k in range(self.count))
        bands = [Band(*[*row, np.empty(0)][:4]) for row in rows]
        draw = np.concatenate(draws)
        return Sample(bands, draw, np.sum(squares, axis=0) / len(draw))

    def _typical(self) -> Iterator[Typical]:
        bands, draw, draw_power = self.sample
        least = 1e-30 * (float(np.mean(draw**2)) or 1)
        for band, power in zip(bands, draw_power, strict=True):
            typical = max(float(np.median(band.wide)), least)
            if not band.variance.size:
                yield Typical(typical, 0.0)
                continue
            noise = power / bands[0].variance.mean()
            yield Typical(
                max(typical - noise * float(np.median(band.variance)), 0.05 * typical), noise
            )

    def terms(self, sample: Sample) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of the sample, each with a row for each term."""
        for start in range(0, len(sample.draw), 2**15):
            run = slice(start, start + 2**15)
            pairs = zip(self.typical, sample.bands, strict=True)
            yield (
                run,
                np.concatenate(
                    [usual.terms(Band(*(one[run] for one in band))) for usual, band in pairs]
                ),
            )

    def denoised(self, weights: np.ndarray) -> Array:
        """A lazy map's result is lazy too."""
        work = partial(_denoised, np.array(weights, float), self.typical)
        values = values_of(self._noise.sky)
        del self.sample
        if not self._is_lazy:
            return self._patches.joined(self._run(work, values, "Denoising"))

        def core(part: Any, pieces: Any) -> Array:
            found = deferred(lambda own: [work(part, own)], pieces)
            return lazy_arrays(found, part[1].shape, [values.dtype])[0]

        return self._patches.joined(list(itertools.starmap(core, self._tasks(values))))
