"""Regridding on to an image through the reproject package, which is loaded only here."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..geometry import FaceWCS, FlatGrid, Grid, change_frame, pixel_steps
from ._regrid import probe_pixels

# The σ of reproject's adaptive kernel, in the larger of the old and the new pixels.
_ADAPTIVE_SIGMA = 0.65
# The share of a new pixel that must lie on data. Exact sums need all but rounding's slivers.
_LEAST_COVER = {"exact": 1e-6, "adaptive": 0.5}
# In new pixels. reproject's polygon clipping drops whole overlaps where two edges coincide.
_NUDGE = (3e-7, 2e-7)
# Points along each side at which we look whether two grids meet.
_PROBES = 33


class _Mirrored(FaceWCS):
    """With x running backwards from the pixel at which it starts."""

    def pixel_to_world_values(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        return super().pixel_to_world_values(-x, y)

    def world_to_pixel_values(self, lon: Any, lat: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = super().world_to_pixel_values(lon, lat)
        return -x, y


def _are_mirrored(source: Any, target: FlatGrid) -> bool:
    return bool(np.linalg.det(pixel_steps(source)) * np.linalg.det(pixel_steps(target)) < 0)


def _moved(planes: np.ndarray, source: FaceWCS, target: FlatGrid, method: str) -> np.ndarray:
    """The mean of each plane over each new pixel, counting 0 where the source does not reach."""
    import reproject

    arguments = (planes, source), FaceWCS(target, 0, *_NUDGE * (method == "exact")), target.shape
    if method == "exact":
        means, footprint = reproject.reproject_exact(*arguments)
        return np.nan_to_num(means * footprint)
    return np.nan_to_num(
        reproject.reproject_adaptive(
            *arguments,
            kernel_width=2 * _ADAPTIVE_SIGMA,
            sample_region_width=8 * _ADAPTIVE_SIGMA,
            boundary_mode="grid-constant",
            boundary_fill_value=0,
            return_footprint=False,
        )
    )


def _parts_in_reach(source: Grid, target: FlatGrid) -> Iterator[tuple[int, slice, slice]]:
    """The face, rows and columns of each rectangle of the source that the target may touch."""

    def lattice(grid: Grid, face: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, x = np.meshgrid(*(np.linspace(-0.5, n - 0.5, _PROBES) for n in grid.face_shape))
        return x, y, change_frame(grid.face_to_vectors(face, x, y), grid.frame, source.frame)

    outline = lattice(target, 0)[2]
    middle = outline[_PROBES // 2, _PROBES // 2]
    radius = np.linalg.norm(outline - middle, axis=-1).max()
    step = max(source.face_shape) / (_PROBES - 1)
    radius += 3 * (step * source.pixel_size + max(source.pixel_size, target.pixel_size))
    for face in range(source.n_faces):
        x, y, points = lattice(source, face)
        near = ~(np.linalg.norm(points - middle, axis=-1) > radius)  # NaN may be near
        if near.any():
            rows, columns = (
                slice(max(int(v[near].min()), 0), int(v[near].max()) + 2) for v in (y, x)
            )
            yield face, rows, columns


def reprojected(
    planes: Sequence[np.ndarray], source: Grid, target: FlatGrid, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """The means of flattened planes over each new pixel's good part, and the share that it is.

    The first plane is NaN where pixels are bad.
    """
    if method == "adaptive" and source.n_faces > 1:
        raise ValueError(
            "method='adaptive' cannot cross a spherical map's seams; use 'exact' or 'bilinear'."
        )
    sums = np.zeros((len(planes) + 1, *target.shape))
    for face, rows, columns in _parts_in_reach(source, target):
        y, x = np.ix_(
            *(
                np.arange(n)[part]
                for n, part in zip(source.face_shape, (rows, columns), strict=True)
            )
        )
        index = source.index(face, x, y)
        good = np.isfinite(planes[0][index])
        stack = np.array([good, *(np.where(good, plane[index], 0) for plane in planes)], float)
        wcs = FaceWCS(source, face, columns.start, rows.start)
        if method == "adaptive" and _are_mirrored(source, target):  # which narrows its kernel
            stack, wcs = stack[..., ::-1], _Mirrored(source, face, int(x.max()), rows.start)
        sums += _moved(stack, wcs, target, method)
    sums = sums.reshape(len(sums), -1)
    cover = np.where(sums[0] >= _LEAST_COVER[method], sums[0], np.nan)
    return sums[1:] / cover, cover


def reprojection_variance(source: Grid, target: FlatGrid, method: str) -> float:
    """As `added_variance`, for these methods."""
    if method == "adaptive":
        return _ADAPTIVE_SIGMA**2 * max(source.pixel_area, target.pixel_area)
    face, x, y = probe_pixels(source, target)
    dx, dy = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(x)))
    centres, points = (
        change_frame(target.face_to_vectors(face, *where), target.frame, source.frame)
        for where in ((x, y), (x + dx, y + dy))
    )
    known = np.isfinite(centres + points).all(axis=1)
    index = source.nearest(points[known])
    offsets = source.centres(index[index >= 0]) - centres[known][index >= 0]
    return float(np.nansum(offsets**2)) / max(len(offsets), 1) / 2
