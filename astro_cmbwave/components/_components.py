"""What a component of the sky reads in each band."""

import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

from ..maps import SkyMap, in_map_unit, is_number, value_of_spectrum, value_per_y
from ._dust import dust_spectrum


class Component(NamedTuple):
    """Its value in each map's unit, for 1 in the unit that these ``labels`` of a map give."""

    response: np.ndarray
    labels: dict[str, Any]


def _labels_of(sky: SkyMap) -> dict[str, Any]:
    return {
        name: getattr(sky, name) for name in ("unit", "temperature_scale", "frequency", "bandpass")
    }


def _is_thermodynamic(sky: SkyMap) -> bool:
    return sky.unit is not None and sky.unit.is_equivalent(u.K) and sky.temperature_scale != "rj"


def _cmb(maps: Sequence[SkyMap]) -> Component:
    labels = {"unit": None, "temperature_scale": "cmb", "frequency": None, "bandpass": None}
    if all(sky.unit is None for sky in maps):
        return Component(np.ones(len(maps)), labels | {"temperature_scale": None})
    unit = maps[0].unit if _is_thermodynamic(maps[0]) else u.uK
    per_kelvin = [
        u.K.to(sky.unit)
        if _is_thermodynamic(sky) and (sky.temperature_scale or sky.frequency is None)
        else value_of_spectrum(sky, lambda band: band.jansky_per_steradian("cmb"))
        for sky in maps
    ]
    return Component(np.array(per_kelvin) * unit.to(u.K), labels | {"unit": unit})


def _brightness(spectrum: Any, ghz: Any) -> Any:
    if isinstance(spectrum, numbers.Real):
        return np.asarray(ghz) ** float(spectrum)
    values = spectrum(ghz * u.GHz)
    if isinstance(values, u.Quantity) and values.unit.is_equivalent(u.K):
        raise u.UnitsError(
            "A spectrum gives a brightness, such as MJy/sr, and not a temperature; or list its "
            "value in each map."
        )
    return getattr(values, "value", values)


def component_in(maps: Sequence[SkyMap], given: Any, *, is_nulled: bool = False) -> Component:
    if isinstance(given, str):
        if given == "cmb":
            return _cmb(maps)
        if given in ("dust", "dust_index"):
            return component_in(
                maps, dust_spectrum(derivative=given != "dust"), is_nulled=is_nulled
            )
        if given != "sz":
            raise ValueError(
                f"A component is 'cmb', 'sz', 'dust', 'dust_index' or a spectrum, not {given!r}."
            )
        labels = {"unit": u.one, "temperature_scale": "y", "frequency": None, "bandpass": None}
        return Component(np.array([value_per_y(sky) for sky in maps]), labels)
    if callable(given) or isinstance(given, numbers.Real):
        values = [
            value_of_spectrum(sky, lambda band: band.average(partial(_brightness, given)))
            for sky in maps
        ]
    elif np.iterable(given) and len(list(given)) == len(maps):
        values = [
            float(in_map_unit(abs(value), sky, "spectrum"))
            * np.sign(getattr(value, "value", value))
            for value, sky in zip(given, maps, strict=True)
        ]
    else:
        raise ValueError(
            "A spectrum is a spectral index, a function of frequency, or a value for each of the "
            f"{len(maps)} maps, not {given!r}."
        )
    unit = values[0] or is_nulled * max(map(abs, values))
    if not (np.isfinite(values).all() and unit):
        raise ValueError(
            f"The spectrum reads {np.array(values)} in the maps; it must be finite, and not 0 in "
            "the first, to which the result refers."
        )
    return Component(np.array(values) / unit, _labels_of(maps[0]))


def responses(
    maps: Sequence[SkyMap], component: Any, deproject: Any
) -> tuple[np.ndarray, dict[str, Any]]:
    """A column for the component and for each that is nulled, and the result's labels."""
    is_list = isinstance(deproject, list | tuple) or np.ndim(deproject) == 2
    is_one = not is_list or (len(deproject) == len(maps) and all(map(is_number, deproject)))
    wanted = component_in(maps, component)
    nulled = [] if deproject is None else [deproject] if is_one else deproject
    matrix = np.transpose(
        [wanted.response, *(component_in(maps, one, is_nulled=True).response for one in nulled)]
    )
    if not can_tell_apart(matrix):
        raise ValueError(
            f"{len(maps)} map(s) cannot tell these {1 + len(nulled)} components apart; add bands "
            "at other frequencies, or null fewer."
        )
    return matrix, wanted.labels


def can_tell_apart(matrix: np.ndarray) -> bool:
    for axis in 0, 1, 0:  # neither the bands' units nor the components' may count
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=axis, keepdims=True), 1e-300)
    return bool(matrix.size and np.linalg.matrix_rank(matrix, 1e-6) == matrix.shape[1])
