"""The tiles' results joined into one table, or into maps."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...geometry import SphereGrid
from ...maps import Optics, SkyMap, band_of, values_of
from .._rows import Rows, SourceFlags
from . import _tuning as tuning
from ._jobs import Detect, Measure, Significance, TileRows
from ._run import run_job


def relative_fluxes(maps: Sequence[SkyMap], optics: Sequence[Optics], index: float) -> list[float]:
    """A source's flux in each map's own unit, over that in the first, for S ∝ ν^index."""
    if len(maps) == 1:
        return [1.0]
    fluxes = []
    for k, (sky, one) in enumerate(zip(maps, optics, strict=True)):
        if one.jansky is None or (band := band_of(sky)) is None:
            raise ValueError(
                "To combine bands, each map needs a frequency and a unit that converts to "
                "janskys; "
                f"give them to map {k}, {sky!r}."
            )
        fluxes.append(band.average(lambda ghz: ghz**index) / one.jansky)
    return [flux / fluxes[0] for flux in fluxes]


def _joined(tiles: Sequence[TileRows]) -> Rows:
    """All the tiles' rows, flagged where their background is bright."""
    if not tiles:
        raise ValueError(
            "The map has too few good pixels to measure its background; check the mask and the "
            "beam."
        )
    by_noise = sorted(tiles, key=lambda tile: tile.typical_noise)
    areas = np.cumsum([tile.area for tile in by_noise])
    typical = by_noise[int(np.searchsorted(areas, areas[-1] / 2))].typical_noise
    rows = Rows.joined([tile.rows for tile in tiles])
    bright = np.concatenate([tile.noise for tile in tiles]) > tuning.BRIGHT_BACKGROUND * typical
    return dataclasses.replace(rows, flags=rows.flags | SourceFlags.BRIGHT_BACKGROUND * bright)


def _once_each(rows: Rows, depth: np.ndarray, fwhm: float) -> np.ndarray:
    """Where two tiles report one source, prefer the tile that holds it more deeply."""
    keep = np.ones(len(rows), bool)
    first, second = (
        KDTree(rows.vectors).query_pairs(tuning.SAME_SOURCE * fwhm, output_type="ndarray").T
    )
    keep[np.where(depth[first] < depth[second], first, second)] = False
    return keep


def expected_peaks(snr: Any, tiles: Sequence[TileRows]) -> Any:
    """High peaks of one sign in a Gaussian field: area · |R''| · ν exp(-ν²/2) / (2π)^1.5."""
    samples = sum(tile.area * tile.curvature for tile in tiles)
    return samples * snr * np.exp(-(snr**2) / 2) / (2 * np.pi) ** 1.5


def detect(
    maps: Sequence[SkyMap],
    optics: Sequence[Optics],
    fluxes: Sequence[float],
    snr: float,
    fdr: float | None,
    sign: int,
    progress: bool | None,
) -> tuple[Rows, dict[str, float]]:
    """Rows, best first, and what the search says of itself."""
    job = Detect(optics, fluxes, snr if fdr is None else tuning.LOWEST_SNR, sign)
    tiles = list(run_job(job, maps, progress=progress))
    rows = _joined(tiles)
    keep = _once_each(rows, np.concatenate([tile.depth for tile in tiles]), job.reference.fwhm)
    if keep.any():
        keep &= optics[0].grid.nearest(rows.vectors) >= 0
    order = np.flatnonzero(keep)[np.argsort(-abs(rows.snr[keep]), kind="stable")]
    signs = 1 if sign else 2
    if fdr is not None:  # Benjamini & Hochberg's rule, on peaks
        heights = abs(rows.snr[order])
        passing = np.flatnonzero(
            signs * expected_peaks(heights, tiles) <= fdr * np.arange(1, len(order) + 1)
        )
        order = order[: passing.max(initial=-1) + 1]
        snr = float(heights[len(order) - 1]) if len(order) else np.inf
    about = {"snr": snr, "expected_false": float(signs * expected_peaks(min(snr, 40.0), tiles))}
    return rows[order], about


def measure(
    maps: Sequence[SkyMap],
    optics: Sequence[Optics],
    fluxes: Sequence[float],
    vectors: np.ndarray,
    progress: bool | None,
) -> Rows:
    """A row for each position, NaN and flagged where the map has no data."""
    tiles = list(run_job(Measure(optics, fluxes, vectors), maps, progress=progress))
    arrays, count = {}, len(vectors)
    for name, found in _joined(tiles).arrays().items():
        blank = int(SourceFlags.EDGE) if name == "flags" else np.nan
        arrays[name] = np.full((count, *found.shape[1:]), blank)
        arrays[name][np.concatenate([tile.position for tile in tiles])] = found
    # The positions were given, and so have no error.
    return Rows(**arrays | {"vectors": vectors, "position_err": np.full(count, np.nan)})


def significance(
    maps: Sequence[SkyMap], optics: Sequence[Optics], fluxes: Sequence[float], progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """S/N, and the flux error summed over pixels, at each pixel centre."""
    grid, dtype = optics[0].grid, values_of(maps[0]).dtype
    snr, noise = np.full((2, grid.size), np.nan, dtype)
    for result in run_job(Significance(optics, fluxes), maps, progress=progress):
        snr[result.pixel], noise[result.pixel] = result.snr, result.noise / grid.pixel_area
    if isinstance(grid, SphereGrid):
        return grid.from_nested(snr), grid.from_nested(noise)
    return snr.reshape(grid.face_shape), noise.reshape(grid.face_shape)
