"""Spherical harmonics on any grid. The only module that imports ducc0, which is GPL.

Coefficients a_ell,m are stored as healpy stores them: m by m, for m >= 0.
"""

from typing import Any

import ducc0
import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._core import thread_count
from ._grid import Grid
from ._healpix_grid import HealpixGrid

_ACCURACY = 1e-11


def degrees(lmax: int) -> np.ndarray:
    """The ell of each stored coefficient."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def random_alm(cl: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gaussian coefficients of a real field with spectrum ``cl``."""
    ell = degrees(len(cl) - 1)
    alm = rng.standard_normal(2 * len(ell)).view(complex) * np.sqrt(cl / 2)[ell]
    alm[: len(cl)] = np.sqrt(2) * alm[: len(cl)].real
    return alm


def alm_power(alm: np.ndarray, lmax: int) -> np.ndarray:
    """The mean of |a_ell,m|² over m, for each ell."""
    squares = 2 * abs(alm) ** 2
    squares[: lmax + 1] /= 2
    return np.bincount(degrees(lmax), squares) / (2 * np.arange(lmax + 1) + 1)


class Harmonics:
    """Transforms at a grid's pixel centres. Values are flat, in the grid's order."""

    def __init__(self, grid: Grid, lmax: int, *, threads: int | None = None) -> None:
        self._grid = grid
        self.lmax = lmax
        self._options: dict[str, Any] = {
            "lmax": lmax,
            "spin": 0,
            "nthreads": threads or thread_count(),
        }
        if isinstance(grid, HealpixGrid):
            self._options |= ducc0.healpix.Healpix_Base(grid.side, "RING").sht_info()
            self._rings = HealpixGrid(grid.depth, grid.frame_name, "ring")
        else:
            vectors = grid.centres()
            self._on_sky = np.isfinite(vectors).all(axis=-1)
            angles = ducc0.healpix.vec2ang(vectors[self._on_sky])
            self._options |= {"loc": angles, "epsilon": _ACCURACY}

    def synthesis(self, alm: np.ndarray) -> np.ndarray:
        """Σ a_ell,m Y_ell,m at each pixel centre; NaN off the sky."""
        if isinstance(self._grid, HealpixGrid):
            values = ducc0.sht.synthesis(alm=alm[None], **self._options)[0]
            return values if self._grid.order == "ring" else self._rings.to_nested(values)
        values = np.full(self._grid.size, np.nan)
        values[self._on_sky] = ducc0.sht.synthesis_general(alm=alm[None], **self._options)[0]
        return values

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """Σ values · Y*_ell,m over the pixels; times the pixel area, this estimates a_ell,m."""
        values = np.asarray(values, dtype=float)
        if isinstance(self._grid, HealpixGrid):
            values = values if self._grid.order == "ring" else self._rings.from_nested(values)
            return ducc0.sht.adjoint_synthesis(map=values[None], **self._options)[0]
        return ducc0.sht.adjoint_synthesis_general(map=values[None, self._on_sky], **self._options)[
            0
        ]

    def analysis(self, values: np.ndarray) -> np.ndarray:
        """The coefficients that fit the values best, by conjugate gradients."""
        ell = degrees(self.lmax)
        # Each stored m > 0 stands for -m too.
        root = np.sqrt(np.where(np.arange(len(ell)) > self.lmax, 2.0, 1.0))
        scale = np.abs(values).max() or 1.0

        def project(field: np.ndarray) -> np.ndarray:
            return (self.adjoint(field) * root).view(float) * self._grid.pixel_area

        def normal(packed: np.ndarray) -> np.ndarray:
            return project(self.synthesis(packed.view(complex) / root))

        operator = LinearOperator((2 * len(ell),) * 2, normal, dtype=float)
        packed = cg(operator, project(values / scale), rtol=10 * _ACCURACY, maxiter=100)[0]
        return packed.view(complex) / root * scale
