"""The chance that each row near a source is its counterpart (Sutherland & Saunders 1992)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._core import thread_map, warn_of_metadata
from ._density import local_density, neighbour_rank
from ._pairs import SHIFTS, Pairs, pairs_within, shifted
from ._prior import Spread, learn_prior

# More sources than this add nothing to what is learnt from them.
MOST_SAMPLED = 20_000
# Strays get one of these multiples of the typical error added to their own.
_WIDENINGS = np.array([0, 0.5, 1.5, 4])


class Errors(NamedTuple):
    """Variances along each axis, in radians², of each source and of each row."""

    source: np.ndarray
    row: np.ndarray

    def of(self, pairs: Pairs) -> np.ndarray:
        return self.source[pairs.source] + self.row[pairs.row]


def sample_of(chosen: np.ndarray) -> np.ndarray:
    """A boolean array like ``chosen``, thinned evenly to at most `MOST_SAMPLED`."""
    index, sample = np.flatnonzero(chosen), np.zeros(len(chosen), bool)
    sample[index[:: len(index) // MOST_SAMPLED + 1]] = True
    return sample


def best_of(source: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Where each source that occurs has its highest score."""
    highest = np.full(source.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, source, score)
    best = np.flatnonzero(score == highest[source])
    return best[np.unique(source[best], return_index=True)[1]]


class Likelihood:
    """The ``pairs`` within the radius, and what is learnt from them to `weigh` each.

    A pair's odds against the source having no counterpart there are Q w f / (n (1 - Q F)). Q is
    the share of sources that have one, w the weight of the row's prior value, f the Gaussian
    density of the offset, n the rows' density, and F the Gaussian's share within the radius.
    If the data call for it, f and F mix in a wider Gaussian, for extended or blended sources.
    """

    def __init__(
        self, vectors: np.ndarray, tree: KDTree, radius: float, errors: Errors, values: np.ndarray
    ) -> None:
        self._vectors, self._tree, self._radius, self._errors = vectors, tree, radius, errors
        self.pairs = pairs = pairs_within(vectors, tree, radius)
        self._typical = np.maximum(errors.source + (np.median(errors.row) if tree.n else 0), 1e-30)
        rank = neighbour_rank(tree, radius)
        self._density, covered = local_density(vectors, tree, rank)
        self._check_spacing()
        if rank > 2:
            warn_of_metadata(
                "The catalogue's rows lie in clumps inside the radius, as repeated detections do, "
                "and share their object's probability; go by probability_any, or keep one row for "
                "each object."
            )
        self._extras = _WIDENINGS**2 * (np.median(self._typical) if len(vectors) else 0)
        sample = sample_of(covered)
        some = pairs.where(sample[pairs.source])
        spreads = [
            Spread(np.exp(self._log_ratio(some, extra)), self._within(extra)[sample])
            for extra in self._extras
        ]
        self.prior = learn_prior(
            np.cumsum(sample)[some.source] - 1, some.row, spreads, values if tree.n else np.zeros(1)
        )

    def _check_spacing(self) -> None:
        counts = np.bincount(self.pairs.source, minlength=len(self._vectors))
        due = (self._density * np.pi * min(self._radius, 2) ** 2)[counts > 0]
        if due.size and np.median(due / (counts[counts > 0] + 5)) > 10:
            raise ValueError(
                "The catalogue's rows lie in clumps far smaller than the radius, so their density "
                "cannot be measured; keep one row for each object, or lower the radius."
            )

    def _log_ratio(self, pairs: Pairs, extra: float) -> np.ndarray:
        """ln(f / n), for errors with an ``extra`` variance."""
        variance = self._errors.of(pairs) + extra
        scale = 2 * np.pi * variance * self._density[pairs.source]
        return -(pairs.separation**2) / (2 * variance) - np.log(scale)

    def _within(self, extra: float) -> np.ndarray:
        return -np.expm1(-(self._radius**2) / (2 * (self._typical + extra)))

    def weigh(self, pairs: Pairs, *, with_strays: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's probability, and which are their sources' likeliest."""
        share, weight, _, strays, wider = self.prior
        logs, within = self._log_ratio(pairs, 0), self._within(0)
        if strays and with_strays:
            wide = self._log_ratio(pairs, self._extras[wider])
            logs = np.logaddexp(logs + np.log1p(-strays), wide + np.log(strays))
            within += strays * (self._within(self._extras[wider]) - within)
        logs += np.log(share * weight)[pairs.row]
        odds = np.exp(logs)
        total = 1 - share * within + np.bincount(pairs.source, odds, len(within))
        return odds / total[pairs.source], best_of(pairs.source, logs)

    def chance_rate(self, least: float) -> float:
        """The share of sources that get a match this probable when they are moved."""
        index = np.flatnonzero(sample_of(np.ones(len(self._vectors), bool)))
        step = len(index) * len(SHIFTS) // (4 * MOST_SAMPLED) + 1
        moved = list(shifted(self._vectors[index], self._radius))

        def counts(turn: int) -> tuple[int, int]:
            some = slice(turn % step, None, step)
            pairs = pairs_within(moved[turn][some], self._tree, self._radius)
            probability, best = self.weigh(Pairs(index[some][pairs.source], *pairs[1:]))
            return int(np.sum(probability[best] >= least)), len(index[some])

        matched, tried = map(sum, zip(*thread_map(counts, range(len(moved))), strict=True))
        return matched / max(tried, 1)
