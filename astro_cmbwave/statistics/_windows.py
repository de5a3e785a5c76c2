"""Each Haar level's window in ell, and the power that a spectrum puts in it."""

import dataclasses
from typing import Any

import numpy as np
from astropy.table import QTable

from ..geometry import SphereGrid, mean_legendre
from ..maps import grid_of, values_of
from ..simulation import observed_spectrum
from ._power import power_table
from ._sums import Decomposition

# Past this many pairs of pixels in a level, a fixed random sample stands for them all.
_MOST_PAIRS = 2**21
_ANGLE_BINS = 8192


def _pair_angles(grid: SphereGrid, weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Angles between pixels i, j of one block of ``size``, each weighing w_i w_j / W_block."""
    blocks = weights.reshape(-1, size)
    totals = blocks.sum(axis=1)
    if np.count_nonzero(totals) * size**2 <= _MOST_PAIRS:
        used = np.flatnonzero(totals)
        points = grid.face_to_vectors(
            *SphereGrid.unravel(grid, used[:, None] * size + np.arange(size))
        )
        chords = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1).ravel()
        shares = (blocks[used, :, None] * blocks[used, None] / totals[used, None, None]).ravel()
    else:
        rng, running = np.random.default_rng(0), np.cumsum(weights)
        count = _MOST_PAIRS // 4
        first = np.searchsorted(running, (np.arange(count) + 0.5) / count * running[-1])
        block = first // size
        second = np.searchsorted(
            running, running[(block + 1) * size - 1] - rng.random(count) * totals[block]
        )
        ends = (grid.face_to_vectors(*SphereGrid.unravel(grid, index)) for index in (first, second))
        chords, shares = np.linalg.norm(next(ends) - next(ends), axis=-1), np.ones(count)
    angles = 2 * np.arcsin(chords / 2)
    total, edges = np.histogram(angles, _ANGLE_BINS, weights=shares)
    moment = np.histogram(angles, edges, weights=shares * angles**2)[0]
    return np.sqrt(moment[total > 0] / total[total > 0]), total[total > 0] / total.sum()


def _windows(parts: Decomposition, lmax: int) -> np.ndarray:
    """Each resolution's means keep the share <P_ell> of the power; levels are differences."""
    weights, grid = parts.nested_weights(), grid_of(parts.sky)
    if not weights.any():
        raise ValueError("No good pixel is left; check the mask, or use gaps='adapt'.")
    weights /= weights.max()
    kept = [
        mean_legendre(*_pair_angles(grid, weights, 4**k), lmax) for k in range(parts.levels, 0, -1)
    ]
    return np.diff(kept, axis=0, prepend=0, append=1)


def level_windows(
    like: Any, lmax: int, *, levels: int = 3, noise: Any = None, gaps: str = "adapt"
) -> np.ndarray:
    """The share of a multipole's power that falls in each row of `scale_power`.

    The result has a row for the approximation and each level, and a column for each ell from 0;
    each column adds up to 1. A row's expected power is Σ (2 ell + 1) C_ell W_ell / 4π, with the
    beam in C_ell. The map's pixels, mask and weights enter; the options are `scale_power`'s.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> windows = cw.level_windows(cw.SkyCubeMap(np.zeros(98304)), 60)
    >>> (100 * windows[:, 20]).round()  # the paper's Table 1
    array([74., 19.,  5.,  1.])
    """
    if lmax < 0:
        raise ValueError(f"lmax must be 0 or more, not {lmax}.")
    return _windows(Decomposition(like, levels, noise, None, gaps, "level_windows"), lmax)


def expected_power(
    cl: Any,
    *,
    like: Any,
    levels: int = 3,
    noise: Any = None,
    gaps: str = "adapt",
    beam: Any = None,
    pixel_window: bool = False,
) -> QTable:
    """The mean of `scale_power`'s table over skies of this spectrum, plus the noise if known.

    ``cl``, ``like``, ``beam`` and ``pixel_window`` are as for `simulate_sky`, and the other
    options as for `scale_power`.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> dmr = cw.SkyCubeMap(np.zeros(6144), unit="uK", beam=7 * u.deg)
    >>> cl = cw.power_law_spectrum(18 * u.uK, n=1, lmax=60)
    >>> cw.expected_power(cl, like=dmr, noise=100 * u.uK)["z"].value.round()
    array([41.,  9.,  3.,  0.])
    """
    parts = Decomposition(like, levels, noise, None, gaps, "expected_power")
    power = observed_spectrum(cl, like, beam=beam, pixel_window=pixel_window)
    signal = _windows(parts, len(power) - 1) @ (
        (2 * np.arange(len(power)) + 1) * power / (4 * np.pi)
    )
    sums = parts.sums(values_of(like))
    squares = signal * sums.weight + sums.dof * parts.has_noise
    return power_table(parts, dataclasses.replace(sums, squares=squares), by_patch=False)
