"""The covariance between bands."""

from functools import cache

import numpy as np
from scipy.special import chdtri


def robust_covariance(samples: np.ndarray) -> np.ndarray:
    """Samples far out in Mahalanobis distance, such as sources, are dropped."""
    count = len(samples)
    kept = np.ones(samples.shape[1], bool)
    for _ in range(3):
        covariance = np.einsum("in,jn->ij", samples * kept, samples)
        covariance += np.diag(1e-6 * np.diag(covariance) + 1e-30)
        distance = np.einsum(
            "in,in->n", samples, np.einsum("ij,jn->in", np.linalg.inv(covariance), samples)
        )
        kept = distance <= np.median(distance[:: len(distance) // 1000 | 1]) * _outlier_factor(
            count
        )
    return covariance


@cache
def _outlier_factor(count: int) -> float:
    return float(chdtri(count, 0.005) / chdtri(count, 0.5))
