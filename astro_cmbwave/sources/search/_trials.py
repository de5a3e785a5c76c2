"""How many peaks chance gives in several filtered images of one sky, and which rows to believe."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import erf

from .._rows import Rows
from . import _tuning as tuning

TRIAL = np.dtype(
    [
        ("samples", float),  # the area searched, times the curvature of the filter's response
        ("novelty", float),  # tan(θ/2), where cos θ is the correlation with the likest earlier one
        ("penalty", float),  # what is taken from its S/N²
    ]
)


def trial_records(
    images: Sequence[np.ndarray],
    usable: np.ndarray,
    samples: Any,
    penalties: Sequence[float],
) -> np.ndarray:
    """For filtered images of the same cells."""
    trials = np.empty(len(images), TRIAL)
    trials["samples"], trials["penalty"], trials["novelty"] = samples, penalties, np.inf
    if len(images) > 1 and np.count_nonzero(usable[::2, ::2]) > 9:
        # By signs alone, so that no bright place decides it.
        signs = np.array([np.sign(image[::2, ::2][usable[::2, ::2]]) for image in images])
        angles = np.pi / 2 * (1 - abs(np.einsum("in,jn->ij", signs, signs)) / signs.shape[1])
        trials["novelty"][1:] = [np.tan(angles[k, :k].min() / 2) for k in range(1, len(images))]
    return trials


def expected_peaks(snr: Any, trials: np.ndarray) -> Any:
    """High peaks of one sign in Gaussian fields: area · |R''| · ν exp(-ν²/2) / (2π)^1.5 in each.

    Of those, only the share counts that is not as high in an earlier field too.
    """
    total = np.zeros(np.shape(snr))
    for penalty in np.unique(trials["penalty"]):
        height, own = np.sqrt(np.square(snr) + penalty), trials[trials["penalty"] == penalty]
        novelties, kind = np.unique(np.round(np.minimum(own["novelty"], 9), 2), return_inverse=True)
        new = erf(np.multiply.outer(height, novelties) / np.sqrt(2)) @ np.bincount(
            kind, own["samples"]
        )
        total = total + new * height * np.exp(-(height**2) / 2)
    return total / (2 * np.pi) ** 1.5


def _compact_chances(heights: np.ndarray, pedestals: np.ndarray) -> np.ndarray:
    """The chance that each row is no knot of cirrus, whose share the rows themselves show."""
    pedestals = (pedestals / np.hypot(1, tuning.PEDESTAL_ERROR * heights)).clip(-8, 8)
    mean, scatter = tuning.KNOT_PEDESTAL
    # A knot's likelihood over a point source's. Any pedestal past the mean is as likely for a knot.
    odds = (
        np.exp(0.5 * pedestals**2 - 0.5 * (np.maximum(mean - pedestals, 0) / scatter) ** 2)
        / scatter
    )
    kind = np.digitize(heights, tuning.KNOT_CLASSES)
    knots = np.full(len(heights), 0.1)
    for _ in range(30):
        share = ((np.bincount(kind, knots) + 0.02) / (np.bincount(kind) + 1))[kind]
        knots = share * odds / (share * odds + 1 - share)
    return 1 - knots


def reliabilities(rows: Rows, trials: np.ndarray) -> np.ndarray:
    """The chance that each row, all of one sign, is real: real objects over all peaks as high.

    The real ones are taken to have Euclidean counts, scaled to the rows that chance cannot explain.
    """
    heights, least = np.minimum(abs(rows.snr), 30), tuning.COUNTED
    compact = np.ones(len(rows))
    if rows.pedestal is not None and len(rows):
        compact = _compact_chances(abs(rows.snr), rows.pedestal)
    real = max(compact[heights >= least].sum() - float(expected_peaks(least, trials)), 0) + 0.5
    density = 1.5 * real / least * (np.maximum(heights, 3) / least) ** -2.5
    above = np.maximum(heights, 2)
    false = (expected_peaks(above - 0.01, trials) - expected_peaks(above + 0.01, trials)) / 0.02
    return compact * density / (density + false)
