"""Compiled Haar steps. Children come in rows of four, details in rows of three."""

import math

import numpy as np

from .._core import inline, kernel


@inline
def haar_step(a: float, weight_a: float, b: float, weight_b: float) -> tuple[float, float, float]:
    """Mean, weight and detail of a pair.

    w = w_a + w_b,  mean = (w_a a + w_b b) / w,  detail = (a - b) √(w_a w_b / w).
    """
    weight = weight_a + weight_b
    share = weight_b / weight if weight > 0 else 0.0
    return a + share * (b - a), weight, (a - b) * math.sqrt(weight_a * share)


@inline
def haar_unstep(
    mean: float, detail: float, weight_a: float, weight_b: float
) -> tuple[float, float]:
    """The pair that `haar_step` took; a member of weight 0 gets the other's value."""
    product = weight_a * weight_b * (weight_a + weight_b)
    step = detail / math.sqrt(product) if product > 0 else 0.0
    return mean + weight_b * step, mean - weight_a * step


@kernel
def split_weighted(
    values: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    totals: np.ndarray,
    details: np.ndarray,
) -> None:
    for k in range(means.size):
        w0, w1, w2, w3 = weights[4 * k], weights[4 * k + 1], weights[4 * k + 2], weights[4 * k + 3]
        v0, v1, v2, v3 = values[4 * k], values[4 * k + 1], values[4 * k + 2], values[4 * k + 3]
        outer, outer_weight, d3 = haar_step(v0 if w0 > 0 else 0.0, w0, v3 if w3 > 0 else 0.0, w3)
        inner, inner_weight, d2 = haar_step(v1 if w1 > 0 else 0.0, w1, v2 if w2 > 0 else 0.0, w2)
        means[k], totals[k], d1 = haar_step(outer, outer_weight, inner, inner_weight)
        details[3 * k], details[3 * k + 1], details[3 * k + 2] = d1, d2, d3


@kernel
def merge_weighted(
    means: np.ndarray, details: np.ndarray, weights: np.ndarray, values: np.ndarray
) -> None:
    for k in range(means.size):
        w0, w1, w2, w3 = weights[4 * k], weights[4 * k + 1], weights[4 * k + 2], weights[4 * k + 3]
        outer, inner = haar_unstep(means[k], details[3 * k], w0 + w3, w1 + w2)
        values[4 * k], values[4 * k + 3] = haar_unstep(outer, details[3 * k + 2], w0, w3)
        values[4 * k + 1], values[4 * k + 2] = haar_unstep(inner, details[3 * k + 1], w1, w2)


@kernel
def split_even(values: np.ndarray, weight: float, means: np.ndarray, details: np.ndarray) -> None:
    """`split_weighted` where every child has the same weight."""
    quad, pair = math.sqrt(weight / 4), math.sqrt(weight / 2)
    for k in range(means.size):
        v0, v1 = np.float64(values[4 * k]), np.float64(values[4 * k + 1])
        v2, v3 = np.float64(values[4 * k + 2]), np.float64(values[4 * k + 3])
        means[k] = 0.25 * ((v0 + v3) + (v1 + v2))
        details[3 * k] = quad * ((v0 + v3) - (v1 + v2))
        details[3 * k + 1] = pair * (v1 - v2)
        details[3 * k + 2] = pair * (v0 - v3)


@kernel
def merge_even(means: np.ndarray, details: np.ndarray, weight: float, values: np.ndarray) -> None:
    quad, pair = 1 / math.sqrt(4 * weight), 1 / math.sqrt(2 * weight)
    for k in range(means.size):
        outer, inner = means[k] + quad * details[3 * k], means[k] - quad * details[3 * k]
        values[4 * k] = outer + pair * details[3 * k + 2]
        values[4 * k + 1] = inner + pair * details[3 * k + 1]
        values[4 * k + 2] = inner - pair * details[3 * k + 1]
        values[4 * k + 3] = outer - pair * details[3 * k + 2]


@kernel
def sum_siblings(weights: np.ndarray, totals: np.ndarray) -> None:
    for k in range(totals.size):
        totals[k] = (weights[4 * k] + weights[4 * k + 3]) + (
            weights[4 * k + 1] + weights[4 * k + 2]
        )


@kernel
def mask_weights(weights: np.ndarray | None, bad: np.ndarray | None, out: np.ndarray) -> None:
    """Write the weights (1 if None), with 0 where a pixel is bad."""
    for k in range(out.size):
        weight = 1.0 if weights is None else np.float64(weights[k])
        out[k] = weight if bad is None or not bad[k] else 0.0


@kernel
def count_unusable(weights: np.ndarray) -> tuple[int, int]:
    """How many weights are negative or not finite, and how many are zero."""
    wrong = zero = 0
    for k in range(weights.size):
        wrong += not ((weights[k] >= 0) & (weights[k] < np.inf))
        zero += weights[k] == 0
    return wrong, zero


@kernel
def mark_valid(weights: np.ndarray, valid: np.ndarray) -> None:
    """A detail exists where both sides of its pair have weight."""
    for k in range(weights.size // 4):
        g0, g1 = weights[4 * k] > 0, weights[4 * k + 1] > 0
        g2, g3 = weights[4 * k + 2] > 0, weights[4 * k + 3] > 0
        valid[3 * k], valid[3 * k + 1], valid[3 * k + 2] = (g0 | g3) & (g1 | g2), g1 & g2, g0 & g3
