"""Denoising with gains that vary by band and by place."""

import numbers
from typing import Any

import numpy as np
from astropy.modeling.parameters import Parameter
from scipy.optimize import lsq_linear

from ..maps import values_of
from ._local_bands import BANDS_PER_LEVEL, TERMS_PER_BAND, LocalBands
from ._model import Denoiser
from ._noise import MapNoise, NoiseSettings

# The fit reads at most this many pixels, evenly spread.
_MOST_FITTED = 2**20
# The step, in σ, of the finite difference that measures how the terms respond to noise.
_NUDGE = 0.01
# The error estimate averages up to this many draws of the noise; large maps need fewer.
_MOST_DRAWS = 4


def _term_matrix(bands: LocalBands, values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """One row for each term, at the given pixels."""
    rows = np.empty((bands.count * TERMS_PER_BAND, len(pixels)))
    for row, term in zip(rows, (t for band in bands.terms(values) for t in band), strict=True):
        row[:] = term.ravel()[pixels]
    return rows


def _response(
    bands: LocalBands, terms: np.ndarray, pixels: np.ndarray, draw: np.ndarray
) -> np.ndarray:
    """The expected product of each term with the noise, by Stein's lemma.

    That is the trace of the noise covariance times the term's Jacobian, for which one draw b of
    the noise gives b · (term(y + εb) - term(y)) / ε (Ramani, Blu & Unser 2008).
    """
    probe = draw.ravel()[pixels]
    total = -(terms @ probe)
    moved = (term for band in bands.terms(bands.values + _NUDGE * draw) for term in band)
    total += [term.ravel()[pixels] @ probe for term in moved]
    return total / _NUDGE


class AdaptiveShrink(Denoiser):
    """Denoising with a gain for each band and place, as an astropy Model.

    The map is split into half-octave bands by compact, translation-invariant filters. From each
    band is taken a share that depends on the local power and noise there, and that falls to 0
    on bright structure. `AdaptiveShrinkFitter` chooses all the shares together, by minimising
    Stein's unbiased estimate of the error in the finished map.

    Parameters
    ----------
    levels
        The number of octaves. Those that a small map lacks are left out.
    weights
        The Parameter: for each band, fine to coarse, how much of each of its terms to remove.
    noise, half_difference, noise_cl
        As for `SureShrink`.
    **options
        ``name``, ``meta``, ``fixed`` and ``bounds``, as for any Model.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(49152), unit="uK", beam=3 * u.deg)
    >>> truth = cw.simulate_sky("lcdm", like=blank, rng=0)
    >>> sky = truth + cw.simulate_noise(50 * u.uK, like=truth, rng=1)
    >>> fitted = cw.AdaptiveShrinkFitter()(cw.AdaptiveShrink(noise=50 * u.uK), sky)
    >>> print(f"{(fitted(sky) - truth).quantity.std():.0f}")
    14 uK
    """

    weights = Parameter(description="Weight of each term in the estimate of the noise")

    def __init__(
        self,
        *,
        levels: int = 5,
        weights: Any = None,
        noise: Any = None,
        half_difference: Any = None,
        noise_cl: Any = None,
        **options: Any,
    ) -> None:
        if not isinstance(levels, numbers.Integral) or not 1 <= levels <= 16:
            raise ValueError(f"levels must be a whole number from 1 to 16, not {levels!r}.")
        self.levels: int = int(levels)
        shape = (BANDS_PER_LEVEL * self.levels, TERMS_PER_BAND)
        weights = np.full(shape, np.nan) if weights is None else np.array(weights, dtype=float)
        if weights.shape != shape:
            raise ValueError(f"The weights must have shape {shape}, not {weights.shape}.")
        super().__init__(
            NoiseSettings(noise, half_difference, noise_cl), weights=weights, **options
        )

    def _settings(self) -> dict[str, Any]:
        return {"levels": self.levels}

    def _bands(self, noise: MapNoise) -> LocalBands:
        bands = LocalBands(noise, self.levels)
        if bands.count < 1:
            raise ValueError(f"{noise.sky!r} is too small to denoise: it needs 4 pixels a side.")
        return bands

    def _denoised(self, noise: MapNoise, parameter: Any) -> np.ndarray:
        bands = self._bands(noise)
        removed = np.zeros(bands.values.shape)
        weights = np.reshape(parameter, (-1, TERMS_PER_BAND))
        for terms, row in zip(bands.terms(bands.values), weights, strict=False):
            for term, weight in zip(terms, row, strict=True):
                removed += weight * term
        values = values_of(noise.sky.compute())
        return (values - bands.scale * bands.faces.unstack(removed)).astype(values.dtype)

    def _solve(self, gram: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Minimise w·Gw - 2 w·r within the bounds.

        A ridge of a few noise variances keeps terms that few pixels excite from fitting noise.
        """
        root = np.linalg.cholesky(gram + np.diag(4 + 4e-6 * np.diag(gram))).T
        low, high = self._bounded(np.array([-np.inf, np.inf]))
        return lsq_linear(root, np.linalg.solve(root.T, response), (low, high), method="bvls").x

    def _fit(self, noise: MapNoise) -> dict[str, Any]:
        bands = self._bands(noise)
        pixels = np.flatnonzero(bands.good)
        pixels = pixels[:: (len(pixels) - 1) // _MOST_FITTED + 1 | 1]
        terms = _term_matrix(bands, bands.values, pixels)
        gram = terms @ terms.T
        response = _response(bands, terms, pixels, bands.noise_draw)
        if self.weights.fixed:
            weights = self.weights.value.ravel()[: len(gram)]
            if np.isnan(weights).any():
                raise ValueError("The weights are fixed but have no values; pass weights=.")
        else:
            weights = self._solve(gram, response)
            padded = np.pad(weights, (0, self.weights.size - len(weights)))
            self.weights.value = padded.reshape(self.weights.shape)

        def risk_by(draw: np.ndarray, response: np.ndarray) -> float:
            # Using the draw's own power cancels most of the chance error in its response.
            power = np.sum(draw.ravel()[pixels] ** 2)
            return (power + weights @ gram @ weights - 2 * weights @ response) / len(pixels)

        if noise.is_one_map:
            risk = risk_by(bands.noise_draw, response)
        else:  # fresh draws, since the weights have fitted the chance errors of the first
            count = np.clip(_MOST_FITTED // bands.values.size, 1, _MOST_DRAWS)
            draws = (bands.stacked(noise.realisation(1 + k)) for k in range(count))
            risk = sum(risk_by(d, _response(bands, terms, pixels, d)) for d in draws) / count
        unit = 1 if noise.sky.unit is None else noise.sky.unit
        rms = np.sqrt(np.mean(bands.noise_draw.ravel()[pixels] ** 2)) * bands.scale
        error = np.sqrt(risk) if risk >= 0 else np.nan  # the map holds less noise than was given
        return {"rms_error": error * bands.scale * unit, "noise": rms * unit}

    def __repr__(self) -> str:
        state = "not fitted" if np.isnan(self.weights.value).any() else "fitted"
        return f"<AdaptiveShrink(levels={self.levels}, {self._describe_noise()}, {state})>"
