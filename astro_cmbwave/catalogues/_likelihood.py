"""The chance that each row near a source is its counterpart (Sutherland & Saunders 1992)."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ._density import local_density
from ._pairs import SHIFTS, Pairs, pairs_within, shifted
from ._prior import learn_prior

# More sources than this add nothing to what is learnt from them.
MOST_SAMPLED = 20_000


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
    """The ``pairs`` within the radius, and the ``probability`` of each.

    A pair's odds against the source having no counterpart there are Q w f / (n (1 - Q F)). Q is
    the share of sources that have one, w the weight of the row's prior value, f the Gaussian
    density of the offset, n the rows' density, and F the Gaussian's share within the radius.
    """

    def __init__(
        self, vectors: np.ndarray, tree: KDTree, radius: float, errors: Errors, values: np.ndarray
    ) -> None:
        self._vectors, self._tree, self._radius, self._errors = vectors, tree, radius, errors
        self.pairs = pairs = pairs_within(vectors, tree, radius)
        self._density, covered = local_density(vectors, tree)
        self._check_spacing()
        typical = errors.source + (np.median(errors.row) if tree.n else 0)
        self._within = -np.expm1(-(radius**2) / (2 * np.maximum(typical, 1e-300)))
        sample = sample_of(covered)
        some = pairs.where(sample[pairs.source])
        self.prior = learn_prior(
            np.cumsum(sample)[some.source] - 1,
            some.row,
            np.exp(self._log_ratio(some)),
            self._within[sample],
            values if tree.n else np.zeros(1),
        )
        self.probability, self.best = self._weigh(pairs)

    def _check_spacing(self) -> None:
        counts = np.bincount(self.pairs.source, minlength=len(self._vectors))
        due = (self._density * np.pi * min(self._radius, 2) ** 2)[counts > 0]
        if due.size and np.median(due / (counts[counts > 0] + 5)) > 10:
            raise ValueError(
                "The catalogue's rows lie in clumps far smaller than the radius, so their density "
                "cannot be measured; keep one row for each object, or lower the radius."
            )

    def _log_ratio(self, pairs: Pairs) -> np.ndarray:
        """ln(f / n)."""
        variance = self._errors.of(pairs)
        scale = 2 * np.pi * variance * self._density[pairs.source]
        return -(pairs.separation**2) / (2 * variance) - np.log(scale)

    def _weigh(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's probability, and which are their sources' likeliest."""
        share = self.prior.share
        logs = self._log_ratio(pairs) + np.log(share * self.prior.weight)[pairs.row]
        odds = np.exp(logs)
        total = 1 - share * self._within + np.bincount(pairs.source, odds, len(self._within))
        return odds / total[pairs.source], best_of(pairs.source, logs)

    def chance_rate(self, least: float) -> float:
        """The share of sources that get a match this probable when they are moved."""
        index = np.flatnonzero(sample_of(np.ones(len(self._vectors), bool)))
        step, matched, tried = len(index) * len(SHIFTS) // (4 * MOST_SAMPLED) + 1, 0, 0
        for turn, moved in enumerate(shifted(self._vectors[index], self._radius)):
            some = slice(turn % step, None, step)
            pairs = pairs_within(moved[some], self._tree, self._radius)
            probability, best = self._weigh(pairs._replace(source=index[some][pairs.source]))
            matched += int(np.sum(probability[best] >= least))
            tried += len(index[some])
        return matched / max(tried, 1)
