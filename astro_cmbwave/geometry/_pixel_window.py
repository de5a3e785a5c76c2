"""What taking the mean over each pixel does to a spectrum."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import PchipInterpolator

from ._frames import tangent_basis
from ._grid import Grid, SphereGrid

_PIXELS, _DIRECTIONS = 384, 48
# Wavenumbers times the pixel's size: fine steps over the window's ripples, then its power law.
_NODES = np.concatenate([np.linspace(0, 16, 129), np.geomspace(17, 4096, 48)])
_GOLDEN = (np.sqrt(5) - 1) / 2


def _log_squares(grid: Grid) -> np.ndarray:
    """ln w² at the `_NODES`, as the mean over a spread of pixels and directions.

    A parallelogram of sides a and b passes sinc(k·a / 2) sinc(k·b / 2) of a wave.
    """
    count = np.arange(_PIXELS)
    # One pixel from each of equal runs, at an offset and a first direction that never repeat.
    picks = ((count + count * _GOLDEN % 1) * grid.size / _PIXELS).astype(np.int64)
    face, x, y = grid.unravel(picks)
    # Points inside the pixels too, as large ones change shape from corner to corner.
    x, y = x + (count * np.sqrt(2) % 1 - 0.5) / 2, y + (count * np.sqrt(3) % 1 - 0.5) / 2
    sides = grid.pixel_sides(face, x, y, 0.25) * 4 / grid.pixel_size
    sides = np.einsum(
        "snj,anj->sna", sides, np.array(tangent_basis(grid.face_to_vectors(face, x, y)))
    )
    angles = np.pi * (np.arange(_DIRECTIONS) + count[:, None] * _GOLDEN % 1) / _DIRECTIONS
    along = np.einsum("sna,and->snd", sides, np.array([np.cos(angles), np.sin(angles)]))
    a, b = along[:, np.isfinite(along).all(axis=(0, 2))] / (2 * np.pi)
    return np.log([np.mean((np.sinc(k * a) * np.sinc(k * b)) ** 2) for k in _NODES])


_on_the_sphere = lru_cache(maxsize=16)(_log_squares)


def pixel_window(grid: Grid, lmax: int) -> np.ndarray:
    """w_ell of the mean over a pixel, far past the pixels' own limit too."""
    logs = _on_the_sphere(grid) if isinstance(grid, SphereGrid) else _log_squares(grid)
    ell = np.arange(lmax + 1)
    k = np.minimum(np.sqrt(ell * (ell + 1)) * grid.pixel_size, _NODES[-1])
    return np.exp(PchipInterpolator(_NODES**2, logs)(k**2) / 2)
