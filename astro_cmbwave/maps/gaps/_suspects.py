"""Values that look like a mark for missing data. They are left as they are, and reported."""

from typing import Any

import numpy as np

from ..._core import Array, is_lazy, warn_of_metadata

_USUAL = (99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 32768, 65535, 1e10, 1e20, 1e30)
# Any other value must be held by this many pixels.
_FEWEST = 16


def _is_usual(value: Any) -> bool:
    size = abs(float(value))
    return size > 1e30 or any(abs(size - usual) < 1e-6 * usual for usual in _USUAL)


def _stands_apart(extreme: float, others: np.ndarray) -> bool:
    low, high = float(others.min()), float(others.max())
    gap = max(low - extreme, extreme - high)
    if not _is_usual(extreme):
        return low < high and gap > 5 * (high - low)
    if low == high:  # a mask or a lone spike, unless it is below all
        return extreme < 0
    # A bright source on one side must not hide a usual mark on the other.
    middle = float(np.median(others[:: len(others) // 10_000 + 1]))
    tail = middle - low if extreme < low else high - middle
    return gap > min(0.2 * (high - low), 2 * tail or np.inf)


def sentinel_in(data: Array, mask: Array | None, *, is_file: bool = False) -> list[Any]:
    """The least and greatest good values that stand apart from the rest and are usual marks.

    In a file, any that is repeated counts. In memory a lone bright pixel does not.
    """
    if is_lazy(data) or is_lazy(mask) or data.dtype.kind == "b":
        return []
    values, found = data if mask is None else data[~mask], []
    for extreme_of in (np.min, np.max) if values.size else ():
        while (extreme := extreme_of(values)) and (is_file or _is_usual(extreme)):
            may_be_lone = is_file or -1e30 <= extreme < 0
            fewest = _FEWEST if not _is_usual(extreme) else 1 if may_be_lone else 2
            is_it = values == extreme
            if not fewest <= np.count_nonzero(is_it) < values.size:
                break
            if not _stands_apart(float(extreme), others := values[~is_it]):
                break
            values = others
            found.append(extreme)
    return found


def warn_of_sentinel(
    value: Any, data: np.ndarray, mask: Array | None, *, is_sample: bool = False
) -> None:
    """If any pixel that holds it is still unmasked."""
    is_it = data == value
    if count := np.count_nonzero(is_it if mask is None else is_it & ~mask):
        many = "Some" if is_sample else f"{count:,}"
        warn_of_metadata(
            f"{many} pixel(s) hold {value:g}, far from all the others; if that marks "
            f"missing data, mask them with sky.with_mask(sky.data == {value!s})."
        )
