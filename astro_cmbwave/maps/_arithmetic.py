"""Arithmetic on maps. astropy combines the units, masks and uncertainties."""

import copy
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.nddata import NDDataRef, StdDevUncertainty

from .._core import warn_of_metadata
from ..instrument import beams_differ, is_per_beam, split_scale
from ._arrays import float_type
from ._brightness import in_map_unit
from ._labels import STOKES_CARD, without_mark
from .gaps import either, unusable


def _plain(sky: Any) -> NDDataRef:
    sky = sky.compute()
    sigma = sky._sigma()
    uncertainty = None if sigma is None else StdDevUncertainty(sigma.astype(float))
    # Errors are propagated through squares, which may not fit single precision.
    values = sky.filled() if sigma is None else sky.filled().astype(float)
    return NDDataRef(values, unit=sky.unit, mask=sky.mask, uncertainty=uncertainty)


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
        scale, other = scale or other.temperature_scale, _plain(other)
    else:
        if additive and split_scale(other)[1]:
            other = in_map_unit(other, sky, "value") * sky.unit
        other = NDDataRef(other)
        if np.ndim(other.data) and (blank := unusable(other.data)) is not None:
            other.mask = either(other.mask, blank)
    operands = [other, _plain(sky)] if reflected else [_plain(sky), other]
    with np.errstate(divide="ignore", invalid="ignore"):  # such pixels end up masked
        result = getattr(NDDataRef, operation)(*operands)
    sigma = result.uncertainty
    if sigma is not None and sigma.array is not None:
        sigma = StdDevUncertainty(np.broadcast_to(sigma.array, sky.shape).copy(), unit=sigma.unit)
    else:
        sigma = None
    mask = None if result.mask is None else np.broadcast_to(result.mask, sky.shape).copy()
    return sky.with_data(
        result.data.astype(dtype),
        unit=result.unit,
        mask=mask,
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
