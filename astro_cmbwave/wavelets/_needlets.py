"""Needlets: smooth wavelets on the sphere, defined by windows in ell."""

import copy
import math
from typing import Any

import numpy as np
from scipy.special import expit

from ..geometry import SphereGrid
from ..maps import SkyMap, SphericalMap, as_sphere, bad_pixels, grid_of, map_like, values_of
from ._haar import SphericalHaar
from ._transform import Layout, WaveletCoefficients, WaveletTransform


def band_limit(grid: SphereGrid) -> int:
    """The ell up to which the harmonics are well told apart on these pixels: 2 nside."""
    return int(math.sqrt(grid.size / 3))


def _low_pass(ratio: np.ndarray, width: float) -> np.ndarray:
    """1 up to ``1 / width``, 0 from 1 on, and infinitely smooth between."""
    t = np.clip((ratio - 1 / width) / (1 - 1 / width), 1e-9, 1 - 1e-9)
    return expit(1 / t - 1 / (1 - t))


def filled_sphere(sky: SphericalMap) -> np.ndarray:
    """The values, each gap holding the mean of the smallest coarser pixel with data."""
    bad = bad_pixels(sky)
    if not bad.any() or grid_of(sky).depth == 0:
        return sky.filled(0).astype(float)
    means = SphericalHaar(grid_of(sky).depth, weights="uniform").forward(sky).inverse().data
    return np.where(bad, means, sky.data).astype(float)


class Needlets(WaveletTransform):
    """A tight frame of smooth, round wavelets on the COBE cube or on HEALPix.

    The approximation and each level's details are filtered copies of the map, on its own
    pixels, whose sums of squares add up to the map's. The finest level also holds all that
    lies above the band limit, so the inverse is exact to 1e-9 of the RMS (in double
    precision). Gaps are filled with local means and stay masked.

    Parameters
    ----------
    levels
        The number of detail levels.
    width
        The ratio in ell of one level to the next.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(size=3072))
    >>> coeffs = cw.Needlets(levels=3).forward(sky)
    >>> np.allclose(coeffs.inverse().data, sky.data)
    True
    """

    def __init__(self, levels: int = 3, *, width: float = 2.0) -> None:
        super().__init__(levels)
        if not 1 < width < np.inf:
            raise ValueError(f"width is a ratio of scales and must exceed 1, not {width!r}.")
        self._width = float(width)

    @property
    def width(self) -> float:
        """The ratio in ell of one level to the next."""
        return self._width

    def _settings(self) -> dict[str, Any]:
        return {"levels": self.levels, "width": self.width}

    def windows(self, like: Any) -> np.ndarray:
        """b(ell) of the approximation and of each level, up to this map's band limit.

        The squares add up to 1. Beyond the last column, the finest window stays at 1.
        """
        sky = as_sphere(like, "Needlets")
        lmax = band_limit(grid_of(sky))
        self._check_levels(int(math.log(lmax, self.width) + 1e-9), sky)
        ends = lmax / self.width ** np.arange(self.levels)[::-1, None]
        passed = _low_pass(np.arange(lmax + 1) / ends, self.width)
        return np.sqrt(np.maximum(np.diff(passed, axis=0, prepend=0, append=1), 0))

    def forward(self, sky: Any) -> WaveletCoefficients:
        """Transform a spherical map."""
        from ..geometry import Harmonics, degrees

        windows = self.windows(sky)
        sky = sky.compute()
        lmax = windows.shape[1] - 1
        harmonics, ell = Harmonics(grid_of(sky), lmax), degrees(lmax)
        values = filled_sphere(sky)
        alm = harmonics.analysis(values)
        bands = [harmonics.synthesis(alm * window[ell]) for window in windows[:-1]]
        bands.append(values - harmonics.synthesis(alm * (1 - windows[-1][ell])))
        smooth, *details = (band.astype(values_of(sky).dtype) for band in bands)
        bad = bad_pixels(sky)
        layout = Layout(sky.shape, bad if sky.mask is not None or bad.any() else None)
        return WaveletCoefficients(self, map_like(sky, smooth, mask=None), details, layout)

    def _inverse(self, coefficients: WaveletCoefficients) -> SkyMap:
        from ..geometry import Harmonics, degrees

        smooth = coefficients.approximation
        windows = self.windows(smooth)
        windows[-1] -= 1
        lmax = windows.shape[1] - 1
        harmonics, ell = Harmonics(grid_of(smooth), lmax), degrees(lmax)
        bands = [smooth.data, *coefficients.details]
        alm = np.sum(
            [harmonics.analysis(b) * w[ell] for b, w in zip(bands, windows, strict=True)], 0
        )
        values = (bands[-1] + harmonics.synthesis(alm)).astype(smooth.data.dtype)
        return map_like(smooth, values, mask=copy.copy(coefficients._layout.mask))

    def _valid(self, coefficients: WaveletCoefficients) -> list[np.ndarray]:
        mask = coefficients._layout.mask
        good = np.broadcast_to(True, coefficients._layout.shape) if mask is None else ~mask
        return [good] * self.levels

    def _with_noise(
        self, sky: SkyMap, sigma: np.ndarray | None
    ) -> tuple[WaveletCoefficients, list[Any]]:
        from ..geometry import Harmonics, degrees

        coefficients, windows = self.forward(sky), self.windows(sky)
        lmax = windows.shape[1] - 1
        ell = np.arange(lmax + 1)
        shares = windows**2 @ (2 * ell + 1) / sky.data.size
        shares[-1] = 1 - shares[:-1].sum()
        if sigma is None:
            return coefficients, list(np.sqrt(shares[1:]))
        # A level sees the variance smoothed by its squared kernel, which is near a Gaussian.
        variance = filled_sphere(as_sphere(sky, "Needlets").with_data(sigma**2))
        harmonics = Harmonics(grid_of(sky), lmax)
        alm, ell = harmonics.analysis(variance), degrees(lmax)
        ends = lmax / self.width ** np.arange(self.levels - 1)[::-1]
        local = [harmonics.synthesis(alm * np.exp(-4 * (ell / end) ** 2)) for end in ends]
        local = [np.maximum(level, variance.min()) for level in (*local, variance)]
        return coefficients, [np.sqrt(s * v) for s, v in zip(shares[1:], local, strict=True)]
