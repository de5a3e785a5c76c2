"""Haar shrinkage tile by tile, which never holds a whole map's coefficients."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from .._core import Array, fill_parts, over_parts
from ..maps import SkyMap, either, grid_of, values_of
from ..wavelets import HaarTile, SphericalHaar, inverse_variance, part_count, tiles
from ._rules import Magnitudes


def _transformed(levels: int, *arrays: Array) -> Iterator[tuple[Any, ...]]:
    """For each tile of (values, relative σ, bad, ...): its transform, then its other arrays."""
    tile = HaarTile(levels)
    details = None
    for pixels, sigma, bad, *others in tiles(levels, *arrays):
        weights = None if sigma is None else inverse_variance(sigma)
        tile.weigh(len(pixels), weights, bad)
        details = details or tile.new_details()
        means = tile.split(pixels, details)
        if not np.isfinite(means).all():  # NaN written into the map after its scan
            tile.weigh(len(pixels), weights, either(bad, ~np.isfinite(pixels)))
            means = tile.split(pixels, details)
        yield tile, means, details, pixels, *others


def _count_part(gains: np.ndarray, *arrays: Array) -> list[tuple[np.ndarray, np.ndarray]]:
    """The occupied bins of each level, and their counts."""
    from ._shrink_kernels import BIN_CENTRES, count_magnitudes

    counts = np.zeros((len(gains), len(BIN_CENTRES)), np.int32)
    scratch = valid = None
    for tile, _, details, _ in _transformed(len(gains), *arrays):
        if scratch is None or valid is None:
            scratch, valid = np.empty(details[-1].size, np.float32), tile.new_details(bool)
        for level, gain, histogram in zip(details, gains, counts, strict=True):
            count_magnitudes(level.reshape(-1), gain, scratch, histogram)
        if not tile.even:  # the details that gaps remove are 0, and so in the first bin
            tile.mark_valid(valid)
            counts[:, 0] -= [level.size - np.count_nonzero(level) for level in valid]
    return [(np.flatnonzero(row).astype(np.int16), row[row != 0]) for row in counts]


def _shrink_part(thresholds: np.ndarray, rule: str, *arrays: Array) -> None:
    from ._shrink_kernels import shrink_in_place

    for tile, means, details, pixels, out in _transformed(len(thresholds), *arrays):
        for level, limits in zip(details, thresholds, strict=True):
            shrink_in_place(level.reshape(-1), limits, rule == "soft")
        tile.merge(means, details, out)
        if not tile.even:
            np.copyto(out, pixels, where=tile.weights[0] == 0)


class HaarStream:
    """One map under the Haar transform weighted by its relative noise."""

    def __init__(self, transform: SphericalHaar, sky: SkyMap, relative: Array | None) -> None:
        sky = transform._checked(sky)
        grid = self._grid = grid_of(sky)
        values, relative, bad = (
            None if array is None else grid.to_nested(array)
            for array in (values_of(sky), relative, sky.mask)
        )
        self._inputs = [values, relative, transform._nested_gaps(bad, None)]
        self._parts = part_count(grid, transform.levels)

    def magnitudes(self, sigma: np.ndarray) -> list[Magnitudes]:
        """Fine histograms of |detail| / σ, where σ has a row of three for each level."""
        from ._shrink_kernels import BIN_CENTRES

        counts = np.zeros((len(sigma), len(BIN_CENTRES)))
        for part in over_parts(partial(_count_part, 1 / sigma), self._inputs, self._parts):
            for row, (bins, found) in zip(counts, part, strict=True):
                row[bins] += found
        return [Magnitudes(BIN_CENTRES[row > 0], row[row > 0]) for row in counts]

    def shrunk(self, thresholds: np.ndarray, rule: str) -> Array:
        """The map's values after shrinking; pixels that took no part keep theirs."""
        values: Array = self._inputs[0]
        layout = [(values.shape, values.dtype)]
        shrink = partial(_shrink_part, thresholds, rule)
        return self._grid.from_nested(fill_parts(shrink, self._inputs, layout, self._parts)[0])
