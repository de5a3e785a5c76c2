"""Checks and conversions of a map's data and uncertainty."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from .._core import Array, is_lazy
from ..geometry import pixelwise
from ..instrument import in_unit
from .gaps import unwrapped


def float_type(dtype: Any) -> np.dtype:
    """The native float that results take: single precision stays so, all else is double."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def as_floats(values: Array) -> Array:
    """Native, contiguous floats; copied only where needed."""
    if is_lazy(values):
        return pixelwise(lambda own: own.astype(float_type(own.dtype)), values)
    return np.require(values, float_type(values.dtype), ["C", "A", "E"])


def blanks_as_nan(array: Any) -> Any:
    """Any masked array as a plain one; anything else as it is."""
    values, blank = unwrapped(array)
    return values if blank is None else pixelwise(np.where, blank, np.nan, values)


def uncertainty_of(kind: type, array: Array, unit: u.UnitBase | None = None) -> NDUncertainty:
    """An astropy uncertainty that leaves a dask array lazy."""
    if not is_lazy(array):
        return kind(np.asarray(array), unit=unit, copy=False)
    uncertainty = kind(unit=unit)
    uncertainty._array = array
    return uncertainty


def checked_uncertainty(value: Any, data: Array, unit: Any) -> NDUncertainty | None:
    """An astropy uncertainty of the data's shape. Plain values are standard deviations."""
    if value is None:
        return None
    if not isinstance(value, NDUncertainty):
        plain = pixelwise(lambda own: in_unit(own, unit, "uncertainty"), blanks_as_nan(value))
        value = uncertainty_of(StdDevUncertainty, plain)
    if not isinstance(value, StdDevUncertainty | VarianceUncertainty | InverseVariance):
        raise TypeError(
            f"Cannot tell what a {type(value).__name__} measures; "
            "pass a StdDevUncertainty, VarianceUncertainty or InverseVariance."
        )
    array = blanks_as_nan(value.array)
    if np.ndim(level := array) == 0:
        array = pixelwise(lambda own: np.full_like(own, level, dtype=level.dtype, order="C"), data)
    if array.shape != data.shape:
        raise ValueError(f"The uncertainty has shape {array.shape} but the data {data.shape}.")
    return uncertainty_of(type(value), array, value.unit)


def chunkwise(function: Callable[..., np.ndarray], dtype: Any, *arrays: Array) -> Array:
    """As `pixelwise`, for a function that takes only arrays in memory."""

    def lazily(*own: Array) -> Array:
        import dask.array as da

        own = tuple(da.broadcast_arrays(*own))
        return da.map_blocks(function, *own, meta=np.empty((0,) * own[0].ndim, dtype))

    return pixelwise(lazily, *arrays) if any(map(is_lazy, arrays)) else function(*arrays)


def _root(power: int, values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.copysign(abs(values) ** (1 / power), values)


def standard_deviation(uncertainty: NDUncertainty, unit: u.UnitBase | None) -> Array:
    """σ in ``unit``: infinite at zero inverse variance, negative where a variance is."""
    power = {"std": 1, "var": 2, "ivar": -2}[uncertainty.uncertainty_type]
    sigma = as_floats(uncertainty.array)
    if power != 1:
        sigma = chunkwise(partial(_root, power), sigma.dtype, sigma)
    if uncertainty.unit is None:
        return sigma
    factor = float(in_unit(1.0 * uncertainty.unit ** (1 / power), unit, "uncertainty"))
    return sigma if factor == 1 else pixelwise(operator.mul, sigma, factor)
