"""Learning the share of sources that have a counterpart, and what counterparts are like.

Only the ranks of the prior's column are used, so a flux serves as well as its logarithm.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special, stats
from scipy.linalg import helmert

# Ranks are turned into the σ of a normal distribution, which spreads out the tails, and binned.
_BIN_WIDTH = 0.125
# The logarithm of the weight is linear between this many knots, whichever the data prefer.
_KNOTS = (2, 3, 5, 9)
# It may differ from 0 by about this much. That only steadies the knots that no candidate is near.
_KNOT_SIGMA = 5.0


class Prior(NamedTuple):
    """``weight`` is how much commoner each row's value is among counterparts than among all."""

    share: float
    weight: np.ndarray
    is_informative: bool


class _Evidence(NamedTuple):
    """For each source: its candidates' likelihood ratios summed in each bin, and the chance that
    a counterpart lies ``within`` the radius. ``catalogue`` is the share of all rows in each bin.
    """

    ratios: sparse.csr_array
    within: np.ndarray
    catalogue: np.ndarray

    def shares(self, logits: np.ndarray) -> np.ndarray:
        """The chance that a source has a counterpart in each bin."""
        return special.softmax(np.append(logits + np.log(self.catalogue), 0))[:-1]

    def fit(self, shapes: np.ndarray) -> tuple[float, np.ndarray]:
        """The least cost, by Schwarz's criterion, for log weights made of these ``shapes``."""
        basis = np.c_[np.ones(len(self.catalogue)), shapes]
        stiffness = np.append(0, np.full(shapes.shape[1], _KNOT_SIGMA**-2))

        def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
            shares = self.shares(basis @ parameters)
            total = min(shares.sum(), 1 - 1e-12)
            likelihood = 1 - total * self.within + self.ratios @ (shares / self.catalogue)
            # One made-up source with a counterpart and one without keep a short list modest.
            value = np.log(likelihood).sum() + np.log(total * (1 - total))
            slope = (1 / likelihood) @ self.ratios / self.catalogue
            slope += 1 / total - 1 / (1 - total) - np.sum(self.within / likelihood)
            pull = stiffness * parameters
            return pull @ parameters / 2 - value, pull - shares * (slope - shares @ slope) @ basis

        start, bounds = np.zeros(basis.shape[1]), [(-25, 25)] * basis.shape[1]
        best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds)
        price = shapes.shape[1] * np.log(max(len(self.within), 100)) / 2
        return best.fun + price, self.shares(basis @ best.x)


def _binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin, and each bin's place in σ. Blanks have a bin of their own, at NaN."""
    known, scores = ~np.isnan(values), np.full(len(values), np.nan)
    scores[known] = special.ndtri((stats.rankdata(values[known]) - 0.5) / max(known.sum(), 1))
    steps = np.round(scores / _BIN_WIDTH)
    places = np.unique(steps)
    return np.searchsorted(places, steps), places * _BIN_WIDTH


def _shapes(places: np.ndarray) -> list[np.ndarray]:
    """Ever richer sets of functions of the bins; the first is empty."""
    blank = np.isnan(places)
    known, extra = places[~blank], [blank] if 0 < blank.sum() < len(blank) else []
    sets = [[], extra] if extra else [[]]
    for count in _KNOTS:
        if count <= len(known):
            knots = np.linspace(known[0], known[-1], count)
            tents = [np.interp(places, knots, one) for one in helmert(count)]
            sets.append([*np.nan_to_num(tents), *extra])
    return [np.reshape(one, (-1, len(places))).T for one in sets]


def learn_prior(
    source: np.ndarray, row: np.ndarray, ratio: np.ndarray, within: np.ndarray, values: np.ndarray
) -> Prior:
    """The likeliest prior, from candidates with a likelihood ``ratio`` by position alone.

    ``within`` has an entry for each source, and ``values`` for each row.
    """
    bins, places = _binned(values)
    ratios = sparse.csr_array((ratio, (source, bins[row])), (len(within), len(places)))
    evidence = _Evidence(ratios, within, np.bincount(bins) / len(bins))
    fits = [evidence.fit(shapes) for shapes in _shapes(places)]
    best = int(np.argmin([cost for cost, _ in fits]))
    shares = fits[best][1]
    weight = shares / shares.sum() / evidence.catalogue if best else np.ones(len(places))
    return Prior(float(shares.sum()), weight[bins], best > 0)
