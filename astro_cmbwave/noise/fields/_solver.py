"""The likeliest Gaussian field, given its spectrum and data of uneven weight.

With S the spectrum and W the weights, its coefficients are √S u, where
(1 + √S YᵀWY √S) u = √S YᵀW d. Conjugate gradients solve that, scaled by the diagonal.
"""

import warnings
from typing import NamedTuple

import numpy as np

from ..._core import NoiseWarning
from .._inpaint import conjugate_gradients
from ._waves import Waves


class Effort(NamedTuple):
    """A solution ends when a step gains less than ``enough`` in χ², and warns after ``most``."""

    enough: float
    most: int
    progress: bool | None = None


def likeliest(
    waves: Waves,
    power: np.ndarray,
    weights: np.ndarray,
    data: np.ndarray,
    effort: Effort,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The coefficients. The weights and the data are the waves' `Waves.own`."""
    from tqdm import tqdm

    strength = power * float(weights.sum(dtype=float) / np.count_nonzero(weights) / waves.area)
    prior = waves.spread(1 / (1 + strength))
    root = np.sqrt(waves.spread(power / (1 + strength)) / (1 + waves.twice))
    hidden = None if effort.progress is None else not effort.progress
    bar = tqdm(desc="Solving", unit="step", leave=False, disable=hidden, delay=not effort.progress)
    steps = 0

    def projected(values: np.ndarray) -> np.ndarray:
        values *= weights
        found = waves.adjoint(values)
        found *= root
        found *= 1 + waves.twice
        return found

    def push(parts: np.ndarray) -> np.ndarray:
        nonlocal steps
        steps += 1
        bar.update()
        trial = waves.as_complex(parts)
        pushed = projected(waves.synthesis(trial * root))
        pushed += prior * trial
        return pushed.view(waves.dtype)

    if start is None:
        residual, start = projected(data.copy()), 0.0  # type: ignore[assignment]
    else:
        residual = projected(data - waves.synthesis(start))
        residual -= start * np.divide(prior, root, out=np.zeros_like(root), where=root > 0)
    with bar:
        change = conjugate_gradients(push, residual.view(waves.dtype), effort.enough, effort.most)
    if steps == effort.most:
        warnings.warn(
            f"The solution has not converged in {steps} steps, so values in and near the gaps may "
            "be off; check that the spectrum and the noise are in the map's unit, or use coarser "
            "pixels.",
            NoiseWarning,
            stacklevel=2,
        )
    return start + waves.as_complex(change) * root
