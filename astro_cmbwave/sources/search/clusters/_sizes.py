"""The matched filters for one profile at several sizes, and the likelihood between them."""

from typing import NamedTuple

import numpy as np
from scipy.special import j0

from ....instrument import FWHM_PER_SIGMA
from .. import _tuning as tuning
from .._filter import MatchedFilter
from ..background import WAVENUMBERS


class SizeFit(NamedTuple):
    """For each object, at each of the finer sizes: its flux, and that over its nominal error."""

    flux: np.ndarray
    height: np.ndarray


class SizeFilters:
    """``profiles`` has each size's transform, in each bin of wavenumber.

    Sizes are counted from 0, and one in between is a mix of its two neighbours.
    """

    def __init__(self, matched: MatchedFilter, profiles: np.ndarray) -> None:
        plane, count = matched.plane, len(profiles)
        self.matched = [matched.matched(plane.per_mode(one)) for one in profiles]
        point = np.bincount(
            plane.bins.ravel(), (matched.point.gain * matched.source).ravel(), len(WAVENUMBERS)
        )
        self._overlaps = np.einsum("sb,tb,b->st", profiles, profiles, point)
        spectra = profiles**2 * point / np.diag(self._overlaps)[:, None]
        wavenumbers = WAVENUMBERS * FWHM_PER_SIGMA / matched.fwhm
        #: Of each response's peak, per cell squared, and the FWHM of a source that has the same.
        self.curvatures = np.einsum("sb,b->s", spectra, wavenumbers**2) / 2
        self.widths = FWHM_PER_SIGMA / np.sqrt(2 * self.curvatures)
        self.sample_areas = [
            plane.mean((one.gain * matched.source * plane.per_mode(profile)) ** 2)
            for one, profile in zip(self.matched, profiles, strict=True)
        ]
        self._distances = np.linspace(0, 1, 128) ** 2 * min(plane.shape) / 2
        rings = abs(np.einsum("sb,db->sd", spectra, j0(self._distances[:, None] * wavenumbers)))
        self._envelopes = np.maximum.accumulate(rings[:, ::-1], axis=1)[:, ::-1]
        self.fine = np.linspace(0, count - 1, (count - 1) * tuning.FINE_SIZES + 1)
        mixes = self.mixes(self.fine)
        #: The flux error at each of the `fine` sizes, up to a factor.
        self.nominal = np.einsum("fs,st,ft->f", mixes, self._overlaps, mixes) ** -0.5

    def mixes(self, size: np.ndarray) -> np.ndarray:
        """The share of each profile in objects of these sizes."""
        return np.maximum(1 - abs(size[:, None] - np.arange(len(self.matched))), 0)

    def seen(self, size: np.ndarray) -> np.ndarray:
        """The flux that each filter finds in objects of flux 1."""
        return self.mixes(size) @ self._overlaps / np.diag(self._overlaps)

    def envelope(self, size: float, distance: np.ndarray) -> np.ndarray:
        """The most that an object's response holds at or beyond these distances."""
        return np.interp(distance, self._distances, self._envelopes[round(size)], right=0)

    def fit(self, fluxes: np.ndarray) -> SizeFit:
        """From what each filter finds. The measured noises play no part: their scatter from size
        to size would swamp a bright object's likelihood."""
        flux = (fluxes * np.diag(self._overlaps)) @ self.mixes(self.fine).T * self.nominal**2
        return SizeFit(flux, flux / self.nominal)
