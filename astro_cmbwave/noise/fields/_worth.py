"""How far the mean in a gap may lie from the truth."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import j0, jv

from ...geometry import rim_of, tangent_basis
from ._power import Observed
from ._waves import Waves, places_of

# The gaps' pixels that are worked out, and of those how many share a mean.
_SAMPLES, _SHARING = 160, 8
# Which of a pixel's nearest good ones, by rank, it is predicted from.
_RANKS = np.unique(np.geomspace(1, 500, 110).round().astype(int))
# Pixels. The depth of the shore from which those are taken.
_SHORE = 3
# Share of the variance, by which the tabulated correlations may be off.
_TABLE_ERROR = 3e-4


def _offsets(targets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of each target's ``others``, in a plane in which their distances from it are true."""
    if targets.shape[1] == 2:
        return others - targets[:, None]
    flat = np.einsum("atv,tov->toa", np.array(tangent_basis(targets)), others)
    sines = np.linalg.norm(flat, axis=-1)
    angles = np.arctan2(sines, np.einsum("tv,tov->to", targets, others))
    return flat * (angles / np.maximum(sines, 1e-30))[..., None]


def _correlation(waves: Waves, power: np.ndarray, order: int, roots: np.ndarray) -> np.ndarray:
    """Σ C J(ell θ) over the waves, at the squares of these ``roots``."""
    # Neighbouring multipoles share a term.
    steps = np.round(150 * np.log1p(np.arange(len(waves.ell)) / 150))
    groups, counts = np.unique(steps, return_inverse=True)[1], waves.counts + 1e-30
    ell = np.bincount(groups, counts * waves.ell) / np.bincount(groups, counts)
    phases = np.outer(roots**2, ell)
    terms = np.bincount(groups, power * counts) / waves.total_area
    return (jv(order, phases) if order else j0(phases)) @ terms


def _covariances(waves: Waves, power: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Between all the planes at each set of points in a plane: (set, point and plane, the same)."""
    steps = points[:, :, None] - points[:, None]
    steps = steps[..., 0] + 1j * steps[..., 1]
    apart = np.sqrt(abs(steps))
    roots = np.linspace(0, apart.max(), 500)
    even = np.interp(apart, roots, _correlation(waves, power.mean(axis=0), 0, roots))
    if len(power) == 1:
        return even
    odd = np.interp(apart, roots, _correlation(waves, (power[0] - power[1]) / 2, 4, roots))
    odd = odd * np.exp(4j * np.angle(steps))
    blocks = np.array([[even + odd.real, odd.imag], [odd.imag, even - odd.real]])
    return blocks.transpose(2, 3, 0, 4, 1).reshape(len(points), 2 * points.shape[1], -1)


def fill_variances(waves: Waves, power: np.ndarray, noise: float, observed: Observed) -> np.ndarray:
    """For each pixel of the gaps: that of kriging from the good ones near it, at its depth."""
    grid, rng, planes = waves.grid, np.random.default_rng(0), len(power)
    shore = places_of(grid, np.flatnonzero(rim_of(grid, ~observed.gaps, _SHORE)))
    tree, places = KDTree(shore), places_of(grid, np.flatnonzero(observed.gaps))
    depths = tree.query(places, eps=0.05)[0]
    # Half by chance, and half evenly in depth, so that the few deepest are among them.
    order = np.argsort(depths, kind="stable")
    even = np.searchsorted(depths[order], np.linspace(depths.min(), depths.max(), _SAMPLES // 2))
    chosen = order[np.unique(np.append(even, rng.integers(len(order), size=_SAMPLES // 2)))]
    near = tree.query(places[chosen], _RANKS[len(shore) >= _RANKS])[1]
    points = np.pad(_offsets(places[chosen], shore[near]), [(0, 0), (1, 0), (0, 0)])
    matrix = _covariances(waves, power, points)
    whole, pull, matrix = matrix[0, 0, 0], matrix[:, planes:, :planes], matrix[:, planes:, planes:]
    matrix += (noise + _TABLE_ERROR * whole) * np.eye(matrix.shape[1])
    left = whole - np.sum(pull * np.linalg.solve(matrix, pull), axis=1).mean(axis=1)
    parts = np.array_split(np.arange(len(chosen)), -(-len(chosen) // _SHARING))
    nodes = np.array([[depths[chosen[one]].mean(), left[one].mean()] for one in parts])
    return np.interp(depths, *nodes.T).clip(1e-3 * noise)
