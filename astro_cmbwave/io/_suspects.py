"""Masks and values in a file that look like a mistake. They are used as they are, and reported."""

from typing import Any

import numpy as np

from .._core import warn_of_metadata
from ..maps import either, invalid_values, sentinel_in, warn_of_sentinel, weightless
from ..noise import robust_sigma

# A mask that leaves less than this share of the data is more likely wrong than meant.
_LEAST_LEFT = 0.05
# So is one that leaves under half, if that scatters so many times more than what it removes.
_WILDER = 3


def _keeps_the_wild(values: np.ndarray, bad: np.ndarray) -> bool:
    step = values.size // 2**16 | 1
    values, bad = values.ravel()[::step], bad.ravel()[::step]
    kept, removed = (values[np.isfinite(values) & part] for part in (~bad, bad))
    if min(len(kept), len(removed)) < 20:
        return False
    is_padding = removed.any() and not kept.any()
    return bool(is_padding or 0 < _WILDER * robust_sigma(removed) < robust_sigma(kept))


def warn_if_inverted(bad: np.ndarray, values: Any, subject: str, hint: str) -> None:
    """``values`` are NaN where they were bad already; None if they are not at hand."""
    held = np.ones(bad.shape, bool) if values is None else np.isfinite(values)
    left = int(np.count_nonzero(held & ~bad)) / max(int(np.count_nonzero(held)), 1)
    if held.any() and (
        left < _LEAST_LEFT or (left < 0.5 and values is not None and _keeps_the_wild(values, bad))
    ):
        warn_of_metadata(f"{subject} removes {1 - left:.1%} of the data; check it, as {hint}.")


def warn_of_sentinels(data: Any, mask: Any, *, is_sample: bool = False) -> None:
    for value in sentinel_in(data, mask, is_file=True):
        warn_of_sentinel(value, data, mask, is_sample=is_sample)


def warn_of_sampled_sentinels(data: np.ndarray, mask: Any, uncertainty: Any) -> None:
    """For some pixels of a lazy map."""
    bad = either(either(mask, invalid_values(data)), weightless(uncertainty))
    warn_of_sentinels(data, bad, is_sample=True)
