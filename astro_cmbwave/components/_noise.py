"""What an ILC leaves of its bands' white noise."""

from collections.abc import Sequence

import numpy as np

from ..geometry import FaceStack
from ..maps import SkyMap, grid_of, map_like, regrid, sigma_of
from ..wavelets import NeedletBank, fill_gaps
from ._bands import Beams
from ._local import on_pixels


def _overlaps(bank: NeedletBank, beams: Beams, band: int) -> np.ndarray:
    """For two levels, the covariance of what they pass of a band's white noise of variance 1."""
    (ell, counts), size = bank.modes.counts(), bank.modes.grid.size
    ell, counts = (
        np.append(ell, bank.modes.lmax),
        np.append(counts, size - counts.sum()),
    )
    passed = np.array([bank.window(k, ell) ** 2 for k in range(len(bank.levels))])
    return np.einsum("jl,kl,l->jk", passed, passed, counts * beams.gain(band)(ell) ** 2) / size


def noise_variances(
    maps: Sequence[SkyMap],
    members: Sequence[int],
    weights: Sequence[np.ndarray],
    bank: NeedletBank,
    beams: Beams,
) -> np.ndarray | None:
    """In each pixel, if weights and noise change slowly; None if a band has no uncertainty."""
    if any(maps[k].uncertainty is None for k in members):
        return None
    grid = bank.modes.grid
    faces, total = FaceStack(grid), np.zeros(grid.data_shape)
    for place, k in enumerate(members):
        variance, own = np.square(sigma_of(maps[k]), dtype=float), grid_of(maps[k])
        variance = fill_gaps(variance, ~np.isfinite(variance), own)
        if own.size != grid.size:
            coarse = map_like(maps[k], variance * grid.size / own.size, mask=None)
            variance = regrid(coarse, grid)[0]
        overlaps = _overlaps(bank, beams, k)
        share, last = np.zeros((2, 1))
        for level, one in enumerate(weights):  # only neighbouring levels overlap much
            here = on_pixels(one[place].astype(np.float32), faces)
            share = share + here * (
                here * overlaps[level, level] + 2 * last * overlaps[level, level - 1]
            )
            last = here
        total += faces.unstack(np.maximum(share, 0)) * variance
    return total
