"""The decomposition of a map's mean square by scale, and the z statistic."""

import dataclasses
import numbers
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..maps import grid_of, map_on_grid, values_of
from ._sums import Decomposition, Sums


def z_statistic(squares: Any, dof: Any) -> Any:
    """z = (SSQ - k) / √(2k), for k squares of unit variance; NaN where there are none."""
    return np.where(np.asarray(dof) > 0, (squares - dof) / np.sqrt(2 * np.maximum(dof, 1)), np.nan)


def power_table(parts: Decomposition, sums: Sums, *, by_patch: bool) -> QTable:
    sky, rows = parts.sky, parts.levels + 1
    table = QTable({"patch": np.repeat(sums.patches, rows)} if by_patch else None)
    table["resolution"] = np.tile(parts.resolutions, len(sums.patches))
    table["scale"] = sky.pixel_size.to(u.deg) * 2.0 ** (sky.resolution - table["resolution"].value)
    table["power"] = (sums.squares / sums.weight).ravel() * (1 if sky.unit is None else sky.unit**2)
    total = sums.squares.sum(axis=1, keepdims=True)
    table["fraction"] = (sums.squares / np.where(total > 0, total, np.nan)).ravel()
    table["dof"] = sums.dof.ravel()
    table["z"] = z_statistic(sums.squares, sums.dof).ravel() if parts.has_noise else np.nan
    table.meta.update(
        levels=parts.levels,
        gaps=parts.transform.gaps,
        weights="inverse_variance" if parts.has_noise else "area",
    )
    return table


def scale_power(
    sky: Any, *, levels: int = 3, noise: Any = None, patches: Any = None, gaps: str = "adapt"
) -> QTable:
    """A spherical map's mean square, split among the Haar levels, and how far each exceeds noise.

    Parameters
    ----------
    sky
        A `HealpixMap` or `SkyCubeMap`.
    levels, gaps
        As for `SphericalHaar`.
    noise
        σ of white noise: a number, an array or a map; by default the map's uncertainty. Pixels
        are weighted by 1/σ². With no noise known, they are weighted by area and ``z`` is NaN.
    patches
        A resolution, whose pixels become the patches; or a whole-number label for each pixel,
        negative for none.

    Returns
    -------
    QTable
        A row for the approximation, then one for each level, coarse to fine: ``resolution`` and
        ``scale`` (the pixel's size) of the structure that it holds; ``power``, which adds up to
        the weighted mean square; its ``fraction``; ``dof``; and ``z``, which under pure noise has
        mean 0 and variance 1. With patches, there is such a block for each ``patch`` that has
        data; a pixel as a patch goes by its nested number.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.SkyCubeMap(np.random.default_rng(0).normal(size=6144))
    >>> table = cw.scale_power(sky, noise=1.0)
    >>> table["dof"].tolist(), bool(np.all(abs(table["z"]) < 3))
    ([96, 288, 1152, 4608], True)
    """
    parts = Decomposition(sky, levels, noise, patches, gaps, "scale_power")
    return power_table(parts, parts.sums(values_of(sky)), by_patch=patches is not None)


def local_z(
    sky: Any, *, patches: Any, levels: int = 3, noise: Any = None, gaps: str = "adapt"
) -> list[Any]:
    """Maps of z: one for the approximation, then one for each level, coarse to fine.

    The options are those of `scale_power`. The maps have the patches' resolution or, for labels,
    that of ``sky``.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> data = np.random.default_rng(0).normal(size=49152)
    >>> data[:1024] *= 2
    >>> finest = cw.local_z(cw.HealpixMap(data), patches=1, noise=1.0)[-1]
    >>> finest.nside, int(np.argmax(finest.data))
    (2, 0)
    """
    parts = Decomposition(sky, levels, noise, patches, gaps, "local_z")
    if not parts.has_noise or patches is None:
        raise ValueError("A map of z needs patches and the noise; pass patches= and noise=.")
    sums, grid = parts.sums(values_of(sky)), grid_of(parts.sky)
    labels: Any = parts.labels
    if isinstance(patches, numbers.Integral):
        grid = dataclasses.replace(grid, depth=int(patches) - grid.root_resolution)
        labels = np.arange(grid.size)
    row = np.searchsorted(sums.patches, labels).clip(max=len(sums.patches) - 1)
    maps = []
    for resolution, z in zip(parts.resolutions, z_statistic(sums.squares, sums.dof).T, strict=True):
        values = grid.from_nested(np.where(sums.patches[row] == labels, z[row], np.nan))
        meta = {"statistic": "z", "resolution": int(resolution)}
        maps.append(map_on_grid(grid, values, meta=meta))
    return maps
