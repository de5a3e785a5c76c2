"""Legendre polynomials summed over angles."""

import numpy as np


def mean_legendre(angles: np.ndarray, shares: np.ndarray, lmax: int) -> np.ndarray:
    """Σ share · P_ell(cos angle), for each ell from 0."""
    x, means = np.cos(angles), np.empty(lmax + 1)
    before, now = np.zeros_like(x), np.ones_like(x)
    for ell in range(lmax + 1):
        means[ell] = np.einsum("i,i->", shares, now)
        before, now = now, ((2 * ell + 1) * x * now - ell * before) / (ell + 1)
    return means
