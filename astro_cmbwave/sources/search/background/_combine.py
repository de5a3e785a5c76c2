"""Several frequency bands of a tile as one image of least variance."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft
from scipy.special import chdtri

from ....maps import Optics
from .. import _tuning as tuning
from ..tiles import Tile, source_width
from ._plane import WINDOWS, Plane


def _robust_covariance(samples: np.ndarray) -> np.ndarray:
    """Up to a factor; samples far out in Mahalanobis distance, such as sources, are dropped."""
    count = len(samples)
    kept = np.ones(samples.shape[1], bool)
    for _ in range(5):
        covariance = np.einsum("in,jn->ij", samples[:, kept], samples[:, kept])
        covariance += np.diag(1e-6 * np.diag(covariance) + 1e-30)
        distance = np.einsum("in,ij,jn->n", samples, np.linalg.inv(covariance), samples)
        kept = distance <= np.median(distance) * _outlier_factor(count)
    return covariance


@cache
def _outlier_factor(count: int) -> float:
    return float(chdtri(count, 0.005) / chdtri(count, 0.5))


def combine(
    tile: Tile,
    optics: Sequence[Optics],
    reference: Optics,
    images: Sequence[np.ndarray],
    backgrounds: Sequence[np.ndarray],
    usable: np.ndarray,
) -> np.ndarray:
    """One image in which a source has the ``reference`` beam, and its flux in ``images``.

    In every wavelet band the weights minimise the variance of the ``backgrounds``, which cancels
    much of the CMB and of the Galaxy, as their spectra differ from the sources'.
    """
    plane = Plane(tile, source_width(tile, reference), tile.shape)
    wanted = plane.source(reference)
    ratios = [plane.source(one) / np.where(wanted == 0, 1, wanted) for one in optics]
    passed = np.array([ratio**2 / (ratio**2 + tuning.LEAST_BEAM_RATIO**2) for ratio in ratios])
    sharpen = np.array([ratio / (ratio**2 + tuning.LEAST_BEAM_RATIO**2) for ratio in ratios])
    modes, quiet = (fft.rfft2(np.array(stack)) * sharpen for stack in (images, backgrounds))
    samples = np.array([plane.band_samples(one, usable) for one in quiet], dtype=float)
    counts = np.bincount(plane.bins.ravel(), minlength=WINDOWS.shape[1])
    totals = np.array(
        [np.bincount(plane.bins.ravel(), one.ravel(), WINDOWS.shape[1]) for one in passed]
    )
    responses = (
        np.maximum(np.einsum("jb,mb->jm", WINDOWS, totals), 1e-9)
        / np.maximum(WINDOWS @ counts, 1e-9)[:, None]
    )
    weights = np.empty_like(responses)
    for band, response in enumerate(responses):
        solved = np.linalg.solve(_robust_covariance(samples[:, band]), response)
        weights[band] = solved / (solved @ response)
    per_bin = np.einsum("jm,jb->mb", weights, WINDOWS) + 1e-6
    per_mode = np.array([plane.per_mode(one) for one in per_bin])
    total = np.sum(per_mode * passed, axis=0)
    return fft.irfft2(
        np.sum(per_mode * modes, axis=0) / np.where(abs(total) > 1e-9, total, 1), tile.shape
    )
