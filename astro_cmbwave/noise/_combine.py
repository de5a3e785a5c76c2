"""Several frequency bands of a tile as one image of least variance."""

from typing import Any

import numpy as np

from . import _tuning as tuning
from ._plane import Plane
from ._robust import robust_covariance


def least_variance(covariance: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """w = C⁻¹A (AᵀC⁻¹A)⁻¹ e: 1 to the first column of the responses A, and 0 to the others."""
    solved = np.linalg.solve(covariance, responses)
    wanted = np.eye(responses.shape[-1])[:, :1]
    return (solved @ np.linalg.solve(responses.swapaxes(-1, -2) @ solved, wanted))[..., 0]


def _direction_classes(stripes: np.ndarray | None) -> list[Any]:
    """Windows that add up to 1: the quiet modes, those beside a ridge, and those on it."""
    if stripes is None:
        return [np.float32(1)]
    place = np.interp(stripes, tuning.STRIPE_CLASSES, range(len(tuning.STRIPE_CLASSES)))
    windows = (np.maximum(1 - abs(place - k), 0) for k in range(len(tuning.STRIPE_CLASSES)))
    return [window.astype(np.float32) for window in windows]


class Combination:
    """The covariance of some bands, from their ``backgrounds``' modes, by scale and direction.

    ``beams`` are a source's transform in each band over that in the combined image. ``stripes``
    is each mode's power over that of the quiet directions, if they differ.
    """

    def __init__(
        self,
        plane: Plane,
        beams: np.ndarray,
        backgrounds: np.ndarray,
        usable: np.ndarray,
        stripes: np.ndarray | None,
    ) -> None:
        self._plane, self._classes = plane, _direction_classes(stripes)
        self._sharpen = beams.conj() / (abs(beams) ** 2 + tuning.LEAST_BEAM_RATIO**2)
        self._passed, windows = (self._sharpen * beams).real, plane.bands.windows
        bins, length = plane.bins.ravel(), windows.shape[1]
        totals = np.array([np.bincount(bins, one.ravel(), length) for one in self._passed])
        counts = np.maximum(
            np.einsum("jb,b->j", windows, np.bincount(bins, minlength=length)), 1e-9
        )
        self._responses = (
            np.maximum(np.einsum("jb,mb->jm", windows, totals), 1e-9) / counts[:, None]
        )
        modes = backgrounds * self._sharpen * (1 if stripes is None else stripes**-0.5)
        samples = np.array(
            [[plane.band_samples(one * part, usable) for one in modes] for part in self._classes],
            float,
        )
        found = np.array([list(map(robust_covariance, one)) for one in samples.swapaxes(1, 2)])
        # A class with few modes at some scale leans on the others.
        self._covariances = found + tuning.CLASS_SHRINKAGE * found.sum(axis=0)

    def __call__(self, modes: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """The modes of the image of least variance in which these ``fluxes`` come to 1.

        That cancels much of the CMB, the atmosphere and the Galaxy, as their spectra differ.
        """
        plane, responses = self._plane, self._responses * fluxes
        solved = least_variance(self._covariances, responses[None, ..., None])
        per_bin = np.einsum("cjm,jb->cmb", solved, plane.bands.windows) + 1e-6 * fluxes[:, None]
        weights = sum(
            part * np.array([plane.per_mode(one) for one in rows])
            for part, rows in zip(self._classes, per_bin, strict=True)
        )
        total = np.einsum("m,myx->yx", fluxes.astype(np.float32), weights * self._passed)
        modes = np.sum(weights * self._sharpen * modes, axis=0)
        return modes / np.where(abs(total) > 1e-9, total, 1)
