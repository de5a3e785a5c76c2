"""Checks and conversions of a map's data and uncertainty."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from .._core import Array, is_lazy
from ..instrument import in_unit
from .gaps import unwrapped


def float_type(dtype: Any) -> np.dtype:
    """The native float that results take: single precision stays so, all else is double."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_floats(values: Array) -> Array:
    """Native, contiguous floats; copied only where needed."""
    if is_lazy(values):
        return values.astype(float_type(values.dtype))
    return np.require(values, float_type(values.dtype), ["C", "A", "E"])


def blanks_as_nan(array: Any) -> Any:
    """Any masked array as a plain one; anything else as it is."""
    values, blank = unwrapped(array)
    return values if blank is None else np.where(blank, np.nan, values)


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
    if not isinstance(value, NDUncertainty):
        value = uncertainty_of(
            StdDevUncertainty, in_unit(blanks_as_nan(value), unit, "uncertainty")
        )
    if not isinstance(value, StdDevUncertainty | VarianceUncertainty | InverseVariance):
        raise TypeError(
            f"Cannot tell what a {type(value).__name__} measures; "
            "pass a StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
    array = np.full(shape, value.array) if np.ndim(value.array) == 0 else blanks_as_nan(value.array)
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
