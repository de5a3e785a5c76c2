"""A map, or Q and U, as the solver in ``noise.fields`` takes it, and its answer as maps again."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..maps import (
    SkyMap,
    StokesMap,
    as_brightness,
    bad_pixels,
    from_brightness,
    grid_of,
    values_of,
)
from ..noise import Observed
from ..simulation import observed_spectrum, polarised_spectra, stokes_noises


def solved_stokes(
    stokes: StokesMap, cl: Any, noise: Any, solve: Callable[..., list[SkyMap]]
) -> StokesMap:
    """``solve(maps, spectra, noises)`` for I, and for Q with COSMO's U. ``cl`` may be None."""
    cosmo, noises = stokes.to_convention("cosmo").compute(), stokes_noises(noise)
    spectra = None if cl is None else polarised_spectra(cl)
    i = None if cosmo.i is None else solve([cosmo.i], spectra and spectra[:1], noises[:1])[0]
    both = solve([cosmo.q, cosmo.u], spectra and spectra[1:3], noises[1:])
    return StokesMap(i, *both, convention="cosmo").to_convention(stokes.convention)


def observed_of(maps: Sequence[SkyMap], sigmas: Sequence[Any] | None) -> Observed:
    """``sigmas`` are in each map's unit: a number, or one for each pixel."""
    gaps = np.logical_or.reduce([bad_pixels(sky) for sky in maps])
    values, variances = [values_of(as_brightness(sky)) for sky in maps], None
    if sigmas is not None:
        scale = from_brightness(
            maps[0],
            np.ones(gaps.shape if as_brightness(maps[0]) is not maps[0] else (1,) * gaps.ndim),
        )
        variances = np.array(
            np.broadcast_arrays(*(np.square(one / scale, dtype=float) for one in sigmas))
        )
    if gaps.all():
        raise ValueError("Every pixel is masked or of unknown noise; there is nothing to work on.")
    return Observed(
        grid_of(maps[0]), np.array(values) if values[1:] else values[0][None], gaps, variances
    )


def spectra_of(spectra: Sequence[Any], sky: SkyMap, **options: Any) -> np.ndarray:
    """As observed, a row for each."""
    rows = [observed_spectrum(cl, sky, **options) for cl in spectra]
    return np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
