"""The ways in which a pixel is marked as bad."""

import operator
from typing import Any

import numpy as np
from astropy.nddata import NDUncertainty
from astropy.utils.masked import Masked

from ..._core import Array, is_lazy, warn_of_metadata
from ...geometry import pixelwise

UNSEEN = -1.6375e30


def either(first: Array, second: Array) -> Array:
    """The union of two masks, of which each may be None."""
    if first is None or second is None:
        return second if first is None else first
    return pixelwise(operator.or_, first, second)


def unwrapped(array: Any) -> tuple[Any, Array | None]:
    """The values and the mask of any masked array, lazy or not; anything else, and None."""
    if isinstance(array, Masked):
        return array.unmasked, array.mask
    if isinstance(array, np.ma.MaskedArray):
        return array.data, np.ma.getmaskarray(array)
    if is_lazy(array) and isinstance(array._meta, np.ma.MaskedArray):
        parts = (np.ma.getdata, array.dtype), (np.ma.getmaskarray, bool)
        empty = (0,) * array.ndim
        values, mask = (array.map_blocks(part, meta=np.empty(empty, kind)) for part, kind in parts)
        return values, mask
    return array, None


def invalid_values(values: Array) -> Array:
    """Where values are NaN, infinite, or HEALPix's UNSEEN in either precision."""
    invalid = ~np.isfinite(values)
    if values.dtype.kind == "f" and values.dtype.itemsize >= 4:
        invalid |= (values > UNSEEN * (1 + 2e-7)) & (values < UNSEEN * (1 - 2e-7))
    return invalid


def unusable(values: Array) -> Array | None:
    """The `invalid_values`; None if they are known to be none."""
    if is_lazy(values):
        return pixelwise(invalid_values, values)
    if values.dtype.kind != "f" or not values.size:
        return None
    # This test needs no temporary arrays.
    if float(values.min()) > UNSEEN / 2 and values.max() < np.inf:
        return None
    return invalid if (invalid := invalid_values(values)).any() else None


def weightless(uncertainty: NDUncertainty | None) -> Array | None:
    """Where the noise is infinite."""
    if uncertainty is None:
        return None
    none = 0 if uncertainty.uncertainty_type == "ivar" else np.inf
    found = pixelwise(lambda values: values == none, uncertainty.array)
    return found if is_lazy(found) or found.any() else None


def with_known_noise(sky: Any) -> Any:
    """The map with the pixels of unknown noise masked too, for whatever weighs or mixes pixels.

    They are not bad: archives give no error for a pixel of one sample, whose value still stands.
    """
    unknown = None if sky.uncertainty is None else unusable(sky.uncertainty.array)
    return sky if unknown is None else sky.with_mask(unknown)


def _warn_if_inverted(mask: np.ndarray, data: Array) -> None:
    """Ones are bad to astropy and good to HEALPix, whose masks keep most of the data."""
    held = True if is_lazy(data) else np.isfinite(data) & (data != 0)
    share = float(np.mean((mask == 1)[held])) if np.any(held) else 0
    if share > 0.5:
        warn_of_metadata(
            f"The mask's ones are taken for bad pixels, and remove {share:.0%} of the data; pass "
            "mask == 0 if they are the good ones, or else mask == 1."
        )


def checked_mask(mask: Any, data: Array) -> Array | None:
    """A boolean array of the data's shape, or None. Its own blanks count as bad."""
    if mask is None:
        return None
    mask, blank = unwrapped(mask)
    if not is_lazy(mask):
        mask = np.asarray(mask)
        if mask.ndim == 0 and mask.dtype == bool:
            return pixelwise(lambda own: np.full_like(own, mask, dtype=bool, order="C"), data)
    if mask.shape != data.shape:
        raise ValueError(
            f"The mask has shape {mask.shape} but the data {data.shape}; "
            "for a mask on another grid, use read_mask or SkyMap.with_mask."
        )
    if mask.dtype.kind not in "biu":
        raise TypeError(
            f"The mask is of type {mask.dtype}; it must be boolean, True where a pixel is bad. "
            "For a mask with 1 where pixels are good, pass mask == 0."
        )
    if mask.dtype != bool and not is_lazy(mask):
        _warn_if_inverted(mask, data)
    return either(mask if mask.dtype == bool else pixelwise(operator.ne, mask, 0), blank)
