"""The Wiener filter for a known spectrum."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ..geometry import flat_variance
from ..maps import FlatMap, SkyMap, as_map, bad_pixels, grid_of, like_input, map_like, values_of
from ..simulation import observed_spectrum
from ._noise import MapNoise, NoiseSettings

_TOLERANCE = 1e-7
_MOST_ITERATIONS = 5000

Operator = Callable[[np.ndarray], np.ndarray]


def _sphere_modes(sky: SkyMap, power: np.ndarray) -> tuple[Operator, Operator, np.ndarray]:
    """R and its transpose, with R Rᵀ the signal's covariance, and about the diagonal of RᵀR."""
    from ..geometry import Harmonics, degrees

    lmax = len(power) - 1
    harmonics, ell = Harmonics(grid_of(sky), lmax), degrees(lmax)
    twice = np.where(np.arange(len(ell)) > lmax, 2.0, 1.0)  # each m > 0 stands for -m too
    root = np.sqrt(power[ell] / twice)
    return (
        lambda modes: harmonics.synthesis(modes.view(complex) * root),
        lambda values: (harmonics.adjoint(values) * root * twice).view(float),
        np.repeat(power[ell], 2) / grid_of(sky).pixel_area,
    )


def _solve(matvec: Operator, precondition: Operator, right: np.ndarray) -> np.ndarray:
    shape = (right.size,) * 2
    matrix, inverse = (LinearOperator(shape, f, dtype=float) for f in (matvec, precondition))
    solution, failed = cg(matrix, right, rtol=_TOLERANCE, maxiter=_MOST_ITERATIONS, M=inverse)
    if failed:
        raise ValueError(
            f"The Wiener filter did not converge in {_MOST_ITERATIONS} steps; "
            "check that the spectrum and the noise are in the map's unit."
        )
    return solution


def _on_sphere(sky: SkyMap, power: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    expand, project, strength = _sphere_modes(sky, power)
    diagonal = 1 + strength * weights.mean()
    right = project(weights * data)
    return expand(_solve(lambda m: m + project(weights * expand(m)), lambda m: m / diagonal, right))


def _on_image(sky: Any, power: np.ndarray, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shape, variance = flat_variance(grid_of(sky), power)
    variance[0, 0] = variance.max()  # modes longer than the image
    padding = [(0, total - n) for total, n in zip(shape, sky.shape, strict=True)]
    data, padded_weights = np.pad(data, padding).ravel(), np.pad(weights, padding).ravel()

    def filtered(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(values.reshape(shape)) * gain, shape).ravel()

    root, inverse = np.sqrt(variance), 1 / (1 + variance * weights.mean())
    modes = _solve(
        lambda m: m + filtered(padded_weights * filtered(m, root), root),
        lambda m: filtered(m, inverse),
        filtered(padded_weights * data, root),
    )
    return filtered(modes, root).reshape(shape)[: sky.shape[0], : sky.shape[1]]


def wiener_filter(
    sky: Any, cl: Any, *, noise: Any = None, beam: Any = None, pixel_window: bool = False
) -> Any:
    """The posterior mean S (S + N)⁻¹ d of a Gaussian sky with a known spectrum.

    It is found by conjugate gradients. Their first step is the direct filter
    C_ell / (C_ell + N_ell), which on a full sky with even noise leaves only the small effects
    of pixelisation to the rest. An image is treated as flat.

    Parameters
    ----------
    sky
        A map, or an image with a celestial WCS. Remove any monopole and dipole that the
        spectrum lacks, or the filter will.
    cl, beam, pixel_window
        The signal, as for `simulate_sky`. The result is still smoothed by the beam.
    noise
        σ of white noise, as for `denoise`.

    Returns
    -------
    The filtered map. It keeps the mask, under which lies the best guess at the missing sky.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(3072), unit="uK", beam=7 * u.deg)
    >>> sky = cw.simulate_sky("lcdm", like=blank, noise=50 * u.uK, rng=0)
    >>> bool(cw.wiener_filter(sky, "lcdm").data.std() < sky.data.std())
    True
    """
    original = as_map(sky).compute()
    model = MapNoise(NoiseSettings(noise), original)
    sigma = model.sigma
    if sigma == 0:
        raise ValueError("The map shows no noise to measure; pass noise=.")
    power = observed_spectrum(cl, original, beam=beam, pixel_window=pixel_window) / sigma**2
    weights = (~bad_pixels(model.sky)) / (1.0 if model.relative is None else model.relative**2)
    solve = _on_image if isinstance(original, FlatMap) else _on_sphere
    values = solve(original, power, model.sky.filled(0).astype(float) / sigma, weights) * sigma
    return like_input(map_like(original, values.astype(values_of(original).dtype)), sky)
