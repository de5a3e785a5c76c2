"""Gaussian beams that change over the field."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from astropy.coordinates import BaseCoordinateFrame
from scipy import ndimage

from ..geometry import FlatGrid, change_frame, north_angle
from ._ellipses import covariance_of, ellipse_of


def _areas(covariances: np.ndarray) -> np.ndarray:
    east, cross, north = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    return 2 * np.pi * np.sqrt(east * north - cross**2)


@dataclass(frozen=True, eq=False)
class BeamMap:
    """``planes`` of major, minor and angle on ``grid``, in degrees; NaN where they are unknown.

    Positions, east and north are those of ``frame``, which need not be the grid's. ``blur`` is the
    variance of a Gaussian that has smoothed every beam since.
    """

    planes: np.ndarray
    grid: FlatGrid
    frame: BaseCoordinateFrame
    blur: float = 0.0

    @cached_property
    def _covariances(self) -> np.ndarray:
        major, minor, angle = np.radians(self.planes)
        if not self.frame.is_equivalent_frame(self.grid.frame):
            turn = north_angle(self.grid.centres(), self.grid.frame, self.frame)
            angle = angle + turn.reshape(angle.shape)
        return covariance_of(major, minor, angle) + self.blur * np.eye(2)

    @cached_property
    def _is_known(self) -> np.ndarray:
        return np.isfinite(self._covariances).all(axis=(2, 3))

    @cached_property
    def _filled(self) -> np.ndarray:
        nearest = ndimage.distance_transform_edt(
            ~self._is_known, return_distances=False, return_indices=True
        )
        return self._covariances[tuple(nearest)]

    def covariances(self, vectors: np.ndarray) -> np.ndarray:
        """Interpolated between pixels; in gaps and past the edge, the nearest that is known."""
        if not len(vectors):
            return np.empty((0, 2, 2))
        index, weights = self.grid.stencil(change_frame(vectors, self.frame, self.grid.frame))
        return np.einsum("cn,cnab->nab", weights, self._filled.reshape(-1, 2, 2)[index])

    def areas(self, vectors: np.ndarray) -> np.ndarray:
        return _areas(self.covariances(vectors))

    @cached_property
    def ellipse(self) -> np.ndarray:
        """A typical beam: of the mean shape, and the median solid angle."""
        known = self._covariances[self._is_known]
        mean = known.mean(axis=0)
        return ellipse_of(mean * np.median(_areas(known)) / _areas(mean))

    @cached_property
    def narrowest(self) -> np.ndarray:
        """A covariance that fits inside every beam's: round or typical, whichever is larger."""
        known, fitting = self._covariances[self._is_known], []
        for shape in np.eye(2), covariance_of(*self.ellipse):
            whiten = np.linalg.inv(np.linalg.cholesky(shape))
            fitting.append(shape * np.linalg.eigvalsh(whiten @ known @ whiten.T).min())
        return max(fitting, key=lambda one: float(_areas(one)))
