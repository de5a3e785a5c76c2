"""Values that look like a mistake. They are left as they are, and reported."""

from typing import Any

import numpy as np

from .._core import is_lazy, warn_of_metadata
from ..maps import SkyMap

_SENTINELS = (99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 1e10, 1e20, 1e30)
# A mask that leaves less than this share of the data is more likely wrong than meant.
_LEAST_LEFT = 0.05


def warn_if_mostly_masked(bad: np.ndarray, already_bad: Any, subject: str, hint: str) -> None:
    before = bad.size - np.count_nonzero(already_bad)
    left = np.count_nonzero(~(bad | already_bad))
    if left < _LEAST_LEFT * before:
        warn_of_metadata(
            f"{subject} removes {1 - left / before:.1%} of the data; check it, as {hint}."
        )


def _warn_if_sentinel(values: np.ndarray, extreme: Any) -> np.ndarray | None:
    """The other values, if this one was reported."""
    size = abs(float(extreme))
    is_usual = np.isclose(size, _SENTINELS, rtol=1e-6).any() or size > 1e30
    count = np.count_nonzero(values == extreme) if extreme else 0
    if count < (1 if is_usual else 16) or count == values.size:
        return None
    others = values[values != extreme]
    low, high = float(others.min()), float(others.max())
    gap = max(low - float(extreme), float(extreme) - high)
    # A bright source on one side must not hide a usual mark on the other.
    middle = float(np.median(others[:: len(others) // 10_000 + 1]))
    tail = middle - low if extreme < low else high - middle
    if low == high or gap <= (
        min(0.2 * (high - low), 2 * tail or np.inf) if is_usual else 5 * (high - low)
    ):
        return None
    warn_of_metadata(
        f"{count:,} pixel(s) hold {extreme:g}, far from all the others; if that marks "
        f"missing data, mask them with sky.with_mask(sky.data == {extreme!s})."
    )
    return others


def warn_of_sentinels(sky: SkyMap) -> None:
    """Look for a least or greatest value that stands apart, and is a usual mark or is repeated."""
    if is_lazy(sky.data) or sky.data.dtype.kind == "b":
        return
    values = sky.data.ravel() if sky.mask is None else sky.data[~sky.mask]
    for extreme_of in (np.min, np.max) if values.size else ():
        while (others := _warn_if_sentinel(values, extreme_of(values))) is not None:
            values = others
