"""The ILC in one call."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from ..instrument import (
    beam_area,
    beam_fwhm,
    blurred,
    checked_beam,
    is_per_beam,
    is_per_pixel,
    is_tabulated,
)
from ..maps import (
    SkyMap,
    as_map,
    as_one_parameter,
    finest_of,
    grid_of,
    is_list_of_maps,
    is_list_of_stokes,
    map_like,
    observed_bands,
)
from ..wavelets import Needlets
from ._bands import placed
from ._components import responses
from ._fit import fit_placed
from ._panels import fit_panels, panels_for
from ._polarised import fit_stokes_ilc
from ._weights import like_bands

_MOST_BANDS = 62


def _wanted_beam(maps: Sequence[SkyMap], beam: Any, constraints: int) -> dict[str, Any]:
    """By default that of the sharpest band, or the next ones if others are nulled."""
    known = [sky.beam is not None for sky in maps]
    if any(known) and not all(known):
        raise ValueError(
            f"{maps[known.index(False)]!r} has no beam, though others have; give it one."
        )
    if (beam is not None or any(known)) and not grid_of(maps[0]).on_sky:
        raise ValueError("Beams need a celestial WCS to scale them by; give the images one.")
    if beam is not None or not any(known):
        return {"beam": checked_beam(beam), "blur": None}
    ranked = sorted(maps, key=lambda sky: beam_fwhm(blurred(sky.beam, sky.blur)))
    sky = ranked[constraints - 1]
    is_round = is_tabulated(sky.beam) or sky.beam.isscalar
    return {
        "beam": sky.beam if is_round else (beam_fwhm(sky.beam) * u.rad).to(u.arcmin),
        "blur": sky.blur,
    }


def _band_labels(sky: SkyMap) -> dict[str, Any]:
    labels = {name: getattr(sky, name) for name in ("unit", "temperature_scale", "frequency")}
    labels["fwhm"] = None if sky.beam is None else (beam_fwhm(sky.beam) * u.rad).to(u.arcmin)
    return {"shape": list(sky.shape)} | {k: v for k, v in labels.items() if v is not None}


def _fit(
    given: Sequence[SkyMap],
    component: Any,
    deproject: Any,
    beam: Any,
    transform: Needlets | None,
    pixel_window: bool,
    *,
    keeps_weights: bool = True,
) -> tuple[SkyMap, Any]:
    if not 2 <= len(given) <= _MOST_BANDS:
        raise ValueError(f"An ILC takes a list of 2 to {_MOST_BANDS} maps, not {len(given)}.")
    given = observed_bands(as_one_parameter(list(given)))
    matrix, labels = responses(given, component, deproject)
    like = finest_of(given)
    like = map_like(like, np.broadcast_to(np.int8(0), like.shape), mask=None)
    maps, grid = [placed(sky, like) for sky in given], grid_of(like)
    labels |= _wanted_beam(maps, beam, matrix.shape[1])
    # A unit per beam or per pixel was the first map's.
    if is_per_beam(labels["unit"]):
        matrix[:, 0] *= beam_area(given[0].beam) / beam_area(labels["beam"])
    elif is_per_pixel(labels["unit"]):
        matrix[:, 0] *= grid_of(given[0]).pixel_area / grid.pixel_area
    like, bands = like.with_data(like.data, meta={}, **labels), list(map(_band_labels, given))
    options = matrix, transform, pixel_window, bands
    if panels := panels_for(maps, like, transform):
        found = fit_panels(panels, maps, like, *options, keeps_weights=keeps_weights)
    else:
        found = fit_placed(maps, like, *options)
    if found is None:
        raise ValueError(
            "Nowhere do enough bands have data at all the scales that the beam passes; check the "
            "masks, choose a wider beam, or null fewer components."
        )
    return found


def needlet_ilc(
    bands: Any,
    *,
    component: Any = "cmb",
    deproject: Any = None,
    beam: Any = None,
    transform: Needlets | None = None,
    pixel_window: bool = True,
    return_weights: bool = False,
) -> Any:
    """One component of the sky, as the sum of the bands that keeps it with least variance.

    The weights are local in scale and in place. Where some bands are masked, the others work on.
    A large or a wide image is combined in panels, and a lazy one's result is then lazy too.

    Parameters
    ----------
    bands
        A list of maps, each with its own unit, frequency, beam, mask and pixels; or of `StokesMap`,
        whose I, E and pure B are then combined apart.
    component
        ``"cmb"``; ``"sz"``, for Compton y; ``"dust"``; or a spectrum. That is a spectral index of
        the flux density, a function of frequency that gives a brightness, or a value in each map's
        unit. The result is then the component as the first map sees it.
    deproject
        Another such component to null, or a list of them. Each adds noise. ``"dust_index"`` is the
        derivative of dust's spectrum in its index; `dust_spectrum` gives both for other dust.
    beam
        Of the result. By default the sharpest band's, or the next for each component nulled.
    transform
        The `Needlets`. By default there are as many levels as the map holds.
    pixel_window
        Whether pixels are means over their area; it matters for spheres of different resolutions.
    return_weights
        Whether to return the `ILCWeights` too: for Stokes maps, `StokesILCWeights`.

    Returns
    -------
    map
        If all the bands have an uncertainty, its own is what is left of their white noise.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cmb, dust = np.random.default_rng(0).normal(size=(2, 49152))
    >>> bands = [cw.HealpixMap(cmb + k * dust, unit="uK_CMB") for k in (10, 30)]
    >>> print(f"{np.std(cw.needlet_ilc(bands).data - cmb):.1f}")
    0.0
    """
    if not (transform is None or isinstance(transform, Needlets)):
        raise TypeError(f"An ILC's transform must be Needlets, not {transform!r}.")
    fit = partial(
        _fit,
        component=component,
        deproject=deproject,
        beam=beam,
        transform=transform,
        pixel_window=pixel_window,
    )
    if is_list_of_stokes(bands):
        both = fit_stokes_ilc(bands, fit)
        return both if return_weights else both[0]
    if not is_list_of_maps(bands):
        raise TypeError(f"An ILC takes a list of maps, not a {type(bands).__name__}.")
    result, weights = fit(list(map(as_map, bands)), keeps_weights=return_weights)
    result = like_bands(result, bands)
    return (result, weights) if return_weights else result
