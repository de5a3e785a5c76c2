"""Arithmetic on maps. astropy combines the units, masks and uncertainties."""

import copy
from functools import partial
from typing import Any, NamedTuple, Self

import astropy.units as u
import numpy as np
from astropy.nddata import NDDataRef, StdDevUncertainty

from .._core import Array, is_lazy, warn_of_metadata
from ..instrument import beams_differ, is_per_beam, split_scale
from ._arrays import chunkwise, float_type, standard_deviation
from ._brightness import in_map_unit
from ._labels import STOKES_CARD, without_mark
from .gaps import either, unusable, unwrapped


class _Operand(NamedTuple):
    values: Array
    sigma: Array | None
    mask: Array | None
    unit: u.UnitBase | None

    @classmethod
    def of_map(cls, sky: Any) -> "_Operand":
        sky = sky if is_lazy(sky.data) else sky.compute()
        return cls(sky.filled(), sky._sigma(), sky.mask, sky.unit)

    @classmethod
    def of(cls, value: Any) -> "_Operand":
        if is_lazy(value):
            values, blank = unwrapped(value)
            return cls(values, None, either(blank, unusable(values)), None)
        value = NDDataRef(value)
        sigma = value.uncertainty and standard_deviation(value.uncertainty, value.unit)
        blank = unusable(value.data) if np.ndim(value.data) else None
        return cls(value.data, sigma, either(value.mask, blank), value.unit)


def _result(
    operation: str, kinds: list[tuple[Any, bool]], *arrays: np.ndarray, **options: Any
) -> NDDataRef:
    """``kinds`` are each operand's unit, and whether its σ follows its values in the arrays."""
    given, operands = iter(arrays), []
    for unit, has_sigma in kinds:
        values = next(given)
        sigma = StdDevUncertainty(next(given).astype(float), copy=False) if has_sigma else None
        # Errors are propagated through squares, which may not fit single precision.
        values = values.astype(float) if has_sigma else values
        operands.append(NDDataRef(values, unit=unit, uncertainty=sigma))
    with np.errstate(divide="ignore", invalid="ignore"):  # such pixels end up masked
        return getattr(NDDataRef, operation)(*operands, **options)


def _outcome(operation: str, operands: list[_Operand], dtype: Any) -> tuple[Array, Any, Any]:
    """The values, their σ and their unit."""
    work = partial(_result, operation, [(one.unit, one.sigma is not None) for one in operands])
    arrays = [array for one in operands for array in one[:2] if array is not None]

    def values(*own: np.ndarray) -> np.ndarray:
        return work(*own, propagate_uncertainties=None).data.astype(dtype)

    def sigma(*own: np.ndarray) -> np.ndarray:
        result = work(*own)
        found = standard_deviation(result.uncertainty, result.unit)
        return np.broadcast_to(found, result.data.shape).copy()

    noise = chunkwise(sigma, float, *arrays) if len(arrays) > 2 else None
    return chunkwise(values, dtype, *arrays), noise, work(*np.ones((len(arrays), 1))).unit


def _combine(sky: Any, other: Any, operation: str, *, reflected: bool = False) -> Any:
    additive = operation in ("add", "subtract")
    dtype, scale = float_type(sky.data.dtype), sky.temperature_scale
    meta = sky.meta
    if isinstance(other, MapArithmetic):
        from ._inputs import aligned, in_sign_of

        other = in_sign_of(aligned(other, sky, "other map"), sky)
        if additive and is_per_beam(sky.unit) and beams_differ(sky.beam, other.beam):
            warn_of_metadata(
                f"The maps are in {sky.unit} but differ in their beam, so their values are not of "
                "one unit; smooth them to one beam, or convert them to MJy/sr first."
            )
        if other.meta.get(STOKES_CARD) not in (None, sky.meta.get(STOKES_CARD)):
            meta = without_mark(meta)
        scales = {sky.temperature_scale, other.temperature_scale}
        if additive and scales == {"cmb", "rj"}:
            raise u.UnitsError(
                "One map is in thermodynamic and one in Rayleigh-Jeans temperature; "
                "bring them to one scale first."
            )
        dtype = np.promote_types(dtype, float_type(other.data.dtype))
        scale, other = scale or other.temperature_scale, _Operand.of_map(other)
    else:
        if additive and split_scale(other)[1]:
            other = in_map_unit(other, sky, "value") * sky.unit
        other = _Operand.of(other)
    operands = [_Operand.of_map(sky), other][:: -1 if reflected else 1]
    values, sigma, unit = _outcome(operation, operands, dtype)
    mask = either(*(one.mask for one in operands))
    return sky.with_data(
        values,
        unit=unit,
        mask=mask if mask is None or is_lazy(mask) else np.broadcast_to(mask, sky.shape).copy(),
        uncertainty=sigma,
        temperature_scale=scale,
        meta=copy.deepcopy(meta),
    )


class MapArithmetic:
    """``+``, ``-``, ``*`` and ``/`` with numbers, Quantities, arrays and maps of the same grid."""

    # Makes NumPy and Quantity hand mixed operations over to us.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> Self:
        return _combine(self, other, "add")

    def __sub__(self, other: Any) -> Self:
        return _combine(self, other, "subtract")

    def __mul__(self, other: Any) -> Self:
        return _combine(self, 1 * other if isinstance(other, u.UnitBase) else other, "multiply")

    def __truediv__(self, other: Any) -> Self:
        return _combine(self, 1 * other if isinstance(other, u.UnitBase) else other, "divide")

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Self:
        return _combine(self, other, "subtract", reflected=True)

    def __rtruediv__(self, other: Any) -> Self:
        return _combine(self, other, "divide", reflected=True)

    def __neg__(self) -> Self:
        return self * -1
