"""Gaussians as ellipses (two FWHMs and an angle east of north) and as covariances."""

from typing import Any

import numpy as np

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def covariance_of(major: Any, minor: Any, angle: Any) -> np.ndarray:
    """Matrices along (east, north), in the last two axes. The angle is in radians."""
    long, short = (np.square(width / FWHM_PER_SIGMA) for width in (major, minor))
    sine, cosine, gap = np.sin(angle), np.cos(angle), long - short
    cross = gap * sine * cosine
    rows = [[short + gap * sine**2, cross], [cross, short + gap * cosine**2]]
    return np.moveaxis(np.array(rows, float), (0, 1), (-2, -1))


def ellipse_of(covariance: np.ndarray) -> np.ndarray:
    """The reverse of `covariance_of`, along the first axis, with an angle from 0 to π."""
    east, cross, north = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    mean, gap = (east + north) / 2, np.hypot((north - east) / 2, cross)
    widths = FWHM_PER_SIGMA * np.sqrt([mean + gap, np.maximum(mean - gap, 0)])
    return np.array([*widths, np.arctan2(2 * cross, north - east) / 2 % np.pi])


def quadratic(matrix: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """kᵀ M k for one symmetric matrix, in the precision of k."""
    (a, b), (_, c) = matrix.tolist()
    return a * east**2 + 2 * b * east * north + c * north**2
