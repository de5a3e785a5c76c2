"""Checks and conversions of a map's data, mask and uncertainty."""

import operator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty
from astropy.utils.masked import Masked

from .._core import Array, is_lazy
from ..geometry import pixelwise
from ..instrument import in_unit

UNSEEN = -1.6375e30


def float_type(dtype: Any) -> np.dtype:
    """The native float that results take: single precision stays so, all else is double."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_floats(values: Array) -> Array:
    """Native, contiguous floats; copied only where needed."""
    if is_lazy(values):
        return values.astype(float_type(values.dtype))
    return np.require(values, float_type(values.dtype), ["C", "A", "E"])


def invalid_values(values: Array) -> Array:
    """Where values are NaN, infinite, or HEALPix's UNSEEN in either precision."""
    invalid = ~np.isfinite(values)
    if values.dtype.kind == "f" and values.dtype.itemsize >= 4:
        invalid |= (values > UNSEEN * (1 + 2e-7)) & (values < UNSEEN * (1 - 2e-7))
    return invalid


def all_valid(values: np.ndarray) -> bool:
    """A quick test, with no temporary arrays, that `invalid_values` would find nothing."""
    if values.dtype.kind != "f":
        return True
    return bool(float(values.min()) > UNSEEN / 2 and values.max() < np.inf)


def either(first: Array, second: Array) -> Array:
    """The union of two masks, of which each may be None."""
    if first is None or second is None:
        return second if first is None else first
    return pixelwise(operator.or_, first, second)


def checked_mask(mask: Any, shape: tuple[int, ...]) -> Array | None:
    if mask is None:
        return None
    if not is_lazy(mask):
        mask = np.asarray(mask)
        if mask.ndim == 0 and mask.dtype == bool:
            return np.full(shape, mask)
    if mask.shape != shape:
        raise ValueError(
            f"The mask has shape {mask.shape} but the data {shape}; "
            "for a mask on another grid, use read_mask or SkyMap.with_mask."
        )
    if mask.dtype.kind not in "biu":
        raise TypeError(
            f"The mask is of type {mask.dtype}; it must be boolean, True where a pixel is bad. "
            "For a mask with 1 where pixels are good, pass mask == 0."
        )
    return mask if mask.dtype == bool else mask != 0


def uncertainty_of(kind: type, array: Array, unit: u.UnitBase | None = None) -> NDUncertainty:
    """An astropy uncertainty that leaves a dask array lazy."""
    if not is_lazy(array):
        return kind(np.asarray(array), unit=unit, copy=False)
    uncertainty = kind(unit=unit)
    uncertainty._array = array
    return uncertainty


def checked_uncertainty(value: Any, shape: tuple[int, ...], unit: Any) -> NDUncertainty | None:
    """An astropy uncertainty of the map's shape. Plain values are standard deviations."""
    if value is None:
        return None
    if isinstance(value, np.ma.MaskedArray | Masked):
        masked: Any = value.astype(float)
        value = masked.filled(np.nan)
    if not isinstance(value, NDUncertainty):
        value = uncertainty_of(StdDevUncertainty, in_unit(value, unit, "uncertainty"))
    if not isinstance(value, StdDevUncertainty | VarianceUncertainty | InverseVariance):
        raise TypeError(
            f"Cannot tell what a {type(value).__name__} measures; "
            "pass a StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
    array = np.full(shape, value.array) if np.ndim(value.array) == 0 else value.array
    if array.shape != shape:
        raise ValueError(f"The uncertainty has shape {array.shape} but the data {shape}.")
    return uncertainty_of(type(value), array, value.unit)


def standard_deviation(uncertainty: NDUncertainty, unit: u.UnitBase | None) -> Array:
    """σ in ``unit``: infinite at zero inverse variance, negative where a variance is."""
    power = {"std": 1, "var": 2, "ivar": -2}[uncertainty.uncertainty_type]
    sigma = as_floats(uncertainty.array)
    if power != 1:
        with np.errstate(divide="ignore"):
            sigma = np.copysign(abs(sigma) ** (1 / power), sigma)
    if uncertainty.unit is None:
        return sigma
    factor = float(in_unit(1.0 * uncertainty.unit ** (1 / power), unit, "uncertainty"))
    return sigma if factor == 1 else sigma * factor
