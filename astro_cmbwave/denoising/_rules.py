"""Thresholding rules, and the choice of threshold, at unit noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# Half the width over which the hard rule's risk counts magnitudes near the threshold.
_JUMP_WINDOW = 0.1


def shrink(values: np.ndarray, threshold: Any, rule: str) -> np.ndarray:
    """Soft: sign(y) max(|y| - t, 0). Hard: y where |y| > t, else 0."""
    if rule == "soft":
        return values - np.clip(values, -threshold, threshold)
    return np.where(abs(values) > threshold, values, 0)


@dataclass(frozen=True)
class Magnitudes:
    """One level's |y| in rising order, with how often each occurs."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, coefficients: np.ndarray) -> "Magnitudes":
        values = np.sort(abs(coefficients).ravel().astype(float))
        return cls(values, np.ones(len(values)))

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def _sum_up_to(self, terms: np.ndarray, threshold: Any) -> Any:
        running = np.concatenate([[0], np.cumsum(terms)])
        return running[np.searchsorted(self.values, threshold, side="right")]

    def count_up_to(self, threshold: Any) -> Any:
        return self._sum_up_to(self.counts, threshold)

    def squares_up_to(self, threshold: Any) -> Any:
        return self._sum_up_to(self.counts * self.values**2, threshold)


def sure(y: Magnitudes, t: Any, rule: str = "soft") -> Any:
    """Stein's unbiased estimate of the summed squared error at threshold t.

    Soft: n - 2 #{|y| ≤ t} + Σ min(|y|, t)². The hard rule takes nothing off the survivors, but
    its jump at t adds 2t times the density of |y| there.
    """
    below = y.count_up_to(t)
    risk = y.size - 2 * below + y.squares_up_to(t)
    if rule == "soft":
        return risk + (y.size - below) * t**2
    return (
        risk
        + t * (y.count_up_to(t + _JUMP_WINDOW) - y.count_up_to(t - _JUMP_WINDOW)) / _JUMP_WINDOW
    )


def universal_threshold(n: int) -> float:
    """√(2 ln n), which n values of pure noise seldom pass."""
    return float(np.sqrt(2 * np.log(max(n, 1))))


def sure_threshold(y: Magnitudes, rule: str = "soft") -> float:
    """The hybrid rule of Donoho & Johnstone (1995).

    A level with (‖y‖² - n) / n < (log₂ n)^1.5 / √n is too sparse for SURE and gets the universal
    threshold. Any other gets the minimiser of SURE between 0 and that threshold.
    """
    n, universal = y.size, universal_threshold(y.size)
    if n == 0 or (y.squares_up_to(np.inf) - n) / n < np.log2(n) ** 1.5 / np.sqrt(n):
        return universal
    candidates = np.concatenate([[0], y.values[y.values <= universal]])
    return float(candidates[np.argmin(sure(y, candidates, rule))])


def threshold_to_keep(levels: list[Magnitudes], share: float) -> float:
    """The least threshold, common to all levels, that at most this share of details pass."""
    candidates = np.sort(np.concatenate([[0], *(y.values for y in levels)]))
    passing = sum(y.size - y.count_up_to(candidates) for y in levels)
    return float(candidates[np.argmax(passing <= share * sum(y.size for y in levels))])
