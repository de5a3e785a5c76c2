"""The default method: the tiles' results joined into one table, or into maps."""

from collections.abc import Iterable, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from scipy.spatial import KDTree

from ..geometry import SphereGrid
from ..maps import Optics, SkyMap, values_of
from ._run import run_job
from ._table import SourceFlags
from ._tile_jobs import Detect, Measure, Rows, Significance

_BRIGHT_BACKGROUND = 3.0
# A search by false-discovery rate goes no lower than this S/N.
LOWEST_SNR = 3.0
_FLUX_COLUMNS = ("snr", "flux", "flux_err", "position_err", "noise")


def relative_fluxes(maps: Sequence[SkyMap], optics: Sequence[Optics], index: float) -> list[float]:
    """A source's flux in each map's own unit, over that in the first, for S ∝ ν^index."""
    if len(maps) == 1:
        return [1.0]
    fluxes = []
    for k, (sky, one) in enumerate(zip(maps, optics, strict=True)):
        if one.jansky is None or sky.frequency is None:
            raise ValueError(
                "To combine bands, each map needs a frequency and a unit that converts to "
                "janskys; "
                f"give them to map {k}, {sky!r}."
            )
        fluxes.append(sky.frequency.to_value(u.GHz) ** index / one.jansky)
    return [flux / fluxes[0] for flux in fluxes]


def _joined(results: Iterable[Rows]) -> tuple[Rows, np.ndarray]:
    """All tiles' rows, flagged for bright backgrounds, and each tile's (area, curvature, noise)."""
    results = list(results)
    if not results:
        raise ValueError(
            "The map has too few good pixels to measure its background; check the mask and the "
            "beam."
        )
    rows = {key: np.concatenate([result[key] for result in results]) for key in results[0]}
    tiles = rows.pop("tile")
    order = np.argsort(tiles[:, 2])
    typical = tiles[order[np.searchsorted(np.cumsum(tiles[order, 0]), tiles[:, 0].sum() / 2)], 2]
    rows["flags"] |= SourceFlags.BRIGHT_BACKGROUND * (rows["noise"] > _BRIGHT_BACKGROUND * typical)
    return rows, tiles


def _once_each(rows: Rows, fwhm: float) -> np.ndarray:
    """Where two tiles report one source, prefer the tile that holds it more deeply."""
    keep = np.ones(len(rows["snr"]), bool)
    pairs = KDTree(rows["vectors"]).query_pairs(0.45 * fwhm, output_type="ndarray")
    keep[np.where(rows["depth"][pairs[:, 0]] < rows["depth"][pairs[:, 1]], *pairs.T)] = False
    return keep


def expected_peaks(snr: Any, tiles: np.ndarray) -> Any:
    """High peaks of one sign in a Gaussian field: area · |R''| · ν exp(-ν²/2) / (2π)^1.5."""
    return tiles[:, 0] @ tiles[:, 1] * snr * np.exp(-(snr**2) / 2) / (2 * np.pi) ** 1.5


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
    job = Detect(optics, fluxes, snr if fdr is None else LOWEST_SNR, sign)
    rows, tiles = _joined(run_job(job, maps, progress=progress))
    keep = _once_each(rows, job.reference.fwhm)
    if keep.any():
        keep &= optics[0].grid.nearest(rows["vectors"]) >= 0
    order = np.flatnonzero(keep)[np.argsort(-abs(rows["snr"][keep]), kind="stable")]
    signs = 1 if sign else 2
    if fdr is not None:  # Benjamini & Hochberg's rule, on peaks
        heights = abs(rows["snr"][order])
        passing = np.flatnonzero(
            signs * expected_peaks(heights, tiles) <= fdr * np.arange(1, len(order) + 1)
        )
        order = order[: passing.max(initial=-1) + 1]
        snr = float(heights[len(order) - 1]) if len(order) else np.inf
    about = {"snr": snr, "expected_false": float(signs * expected_peaks(min(snr, 40.0), tiles))}
    return {key: values[order] for key, values in rows.items()}, about


def measure(
    maps: Sequence[SkyMap],
    optics: Sequence[Optics],
    fluxes: Sequence[float],
    vectors: np.ndarray,
    progress: bool | None,
) -> Rows:
    """A row for each position, NaN and flagged where the map has no data."""
    found, _ = _joined(run_job(Measure(optics, fluxes, vectors), maps, progress=progress))
    rows = {"vectors": vectors, "flags": np.full(len(vectors), int(SourceFlags.EDGE))}
    rows["flags"][found["index"]] = found["flags"]
    found["position_err"][:] = np.nan  # the positions were given
    for key in found:
        if key in _FLUX_COLUMNS or key.startswith("band"):
            rows[key] = np.full(len(vectors), np.nan)
            rows[key][found["index"]] = found[key]
    return rows


def significance(
    maps: Sequence[SkyMap], optics: Sequence[Optics], fluxes: Sequence[float], progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """S/N, and the flux error summed over pixels, at each pixel centre."""
    grid, dtype = optics[0].grid, values_of(maps[0]).dtype
    snr, noise = np.full((2, grid.size), np.nan, dtype)
    for result in run_job(Significance(optics, fluxes), maps, progress=progress):
        snr[result["index"]], noise[result["index"]] = (
            result["snr"],
            result["noise"] / grid.pixel_area,
        )
    if isinstance(grid, SphereGrid):
        return grid.from_nested(snr), grid.from_nested(noise)
    return snr.reshape(grid.face_shape), noise.reshape(grid.face_shape)
