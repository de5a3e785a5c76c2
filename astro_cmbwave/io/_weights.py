"""A file of inverse variances, of which each map takes its own plane or column."""

import math
import re
from collections.abc import Sequence
from typing import Any

import astropy.units as u
from astropy.nddata import InverseVariance

from .._core import FileFormatError
from ..instrument import on_scale
from ..maps import SkyMap, aligned, in_map_unit, uncertainty_of
from .fits import Field, noise_factor


def own_field(field: Field, letter: str | None, others: Sequence[Field]) -> Field:
    """Which of the weights' fields goes with this one of the map's file."""
    names = [other.name.upper() for other in others]
    letter = letter or "I" * (field.number == 0)
    pattern = {"I": "II|TT|I|T|TEMPERATURE"}.get(letter, f"{letter}{letter}?")
    for name, other in zip(names, others, strict=True):
        if name == field.name.upper() != "" and not name.isdecimal():
            return other
        if letter and re.fullmatch(rf"(.*_)?({pattern})(_.*)?", name):
            return other
    count, place = field.total, field.number
    places = {count: place, count**2: place * (count + 1), 1: 0}
    if count > 1:  # the upper triangle of a matrix, by rows
        places.setdefault(math.comb(count + 1, 2), place * count - math.comb(place, 2))
    if len(others) not in places and not (count == 1 and not names[0].isdecimal()):
        raise FileFormatError(
            f"The inverse variance has {len(others)} planes or columns for the map's {count}; read "
            "the right one with read_map, and pass that."
        )
    return others[places.get(len(others), 0)]


def with_inverse_variance(sky: SkyMap, weights: Any) -> SkyMap:
    weights, name = aligned(weights, sky, "inverse-variance map"), "The inverse variance"
    if (
        weights.temperature_scale
        and weights.unit is not None
        and weights.unit.is_equivalent(u.K**-2)
        and sky.unit is not None
    ):
        factor = in_map_unit(on_scale(1.0 * weights.unit, weights.temperature_scale), sky, name, -2)
    else:
        factor = noise_factor(weights.unit, sky.unit, InverseVariance, name)
    values = weights.filled(0) * float(factor)
    result = sky.with_mask(~(values > 0))
    result.uncertainty = uncertainty_of(InverseVariance, values)
    return result
