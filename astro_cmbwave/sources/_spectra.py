"""Power-law spectra across a search's bands."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from ..maps import Optics, SkyMap, band_of
from ._base import SearchedMaps

# What "any" tries: synchrotron and dust; then one between, which is rarer.
ANY_INDICES = (-0.7, 3.5, 1.4)
# Over which a row's own index is fitted.
_FITTED = np.linspace(-5, 8, 261)


def checked_index(index: Any) -> float | str | tuple[float, ...]:
    if isinstance(index, str) and index == "any":
        return index
    values = np.asarray(index)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim > 1
        or not values.size
        or not np.isfinite(values).all()
    ):
        raise ValueError(
            f"spectral_index must be a finite number, a list of them, or 'any', not {index!r}."
        )
    return tuple(map(float, values)) if values.ndim else float(values)


def power_laws(maps: Sequence[SkyMap], optics: Sequence[Optics], indices: Any) -> np.ndarray:
    """For each index of S ∝ ν^index, a row of fluxes in each map's unit, over that in the first."""
    if len(maps) == 1:
        return np.ones((1, 1))
    columns = []
    for k, (sky, one) in enumerate(zip(maps, optics, strict=True)):
        if one.jansky is None or (band := band_of(sky)) is None:
            raise ValueError(
                "To combine bands, each map needs a frequency and a unit that converts to "
                f"janskys; give them to map {k}, {sky!r}."
            )
        columns.append(
            [band.average(partial(pow, exp=index)) / one.jansky for index in np.ravel(indices)]
        )
    return np.transpose(columns) / np.array(columns[0])[:, None]


def fitted_indices(
    searched: SearchedMaps, flux: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's best index and its error; NaN unless two frequencies have data."""
    spectra = power_laws(searched.maps, searched.optics, _FITTED)
    weights = np.nan_to_num(error**-2.0)
    heights = (weights * np.nan_to_num(flux)) @ spectra.T / np.sqrt(weights @ spectra.T**2 + 1e-300)
    rows = np.arange(len(flux))
    heights *= np.sign(heights[rows, np.argmax(abs(heights), axis=1)])[:, None]
    logs = 0.5 * np.maximum(heights, 0) ** 2
    best = np.argmax(logs, axis=1).clip(1, len(_FITTED) - 2)
    # A bright source's index is known to far better than the grid's step.
    before, at, after = (logs[rows, best + k] for k in (-1, 0, 1))
    bend, step = np.maximum(2 * at - before - after, 1e-12), _FITTED[1] - _FITTED[0]
    index = _FITTED[best] + step * ((after - before) / (2 * bend)).clip(-1, 1)
    odds = np.exp(logs - logs.max(axis=1, keepdims=True))
    spread = np.sqrt(np.sum(odds * (_FITTED - index[:, None]) ** 2, axis=1) / odds.sum(axis=1))
    ghz = np.where(
        weights > 0, u.Quantity([sky.frequency for sky in searched.maps], u.GHz).value, np.nan
    )
    known = np.fmax.reduce(ghz, axis=1) > np.fmin.reduce(ghz, axis=1)
    return np.where(known, index, np.nan), np.where(
        known, np.where(bend > 1, step / np.sqrt(bend), spread), np.nan
    )
