"""The ILC in one call."""

import functools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...maps import (
    StokesMap,
    as_map,
    bad_pixels,
    cosmo_rows,
    finest_of,
    from_brightness,
    grid_of,
    is_aligned,
    is_list_of_maps,
    is_list_of_stokes,
    map_like,
    moved_stokes,
    on_pixels_of,
    spin_of,
    with_known_noise,
)
from ...wavelets import Needlets, filled_values
from ._bands import shares_harmonics
from ._fit import fit_ilc
from ._weights import ILCWeights, like_bands


def _polarised(
    bands: Sequence[StokesMap], fit: Callable[..., Any]
) -> tuple[StokesMap, dict[str, ILCWeights]]:
    """A gap mixes E and B, which is harmless only if it does so alike in every band."""
    like = finest_of([stokes.q for stokes in bands]).compute()
    bare = [StokesMap(None, *map(with_known_noise, (one.q, one.u))).compute() for one in bands]
    bare = [
        one
        if shares_harmonics(one.q, grid_of(like)) or is_aligned(one.q, like)
        else moved_stokes(one, partial(on_pixels_of, like=like))
        for one in bare
    ]
    gaps = [map_like(one.q, bad_pixels(one.q), mask=None) for one in bare if one.q.mask is not None]
    gaps = [one for one in gaps if not one.data.all()]  # the fit leaves an empty band out
    parts = []
    for stokes in (functools.reduce(StokesMap.with_mask, gaps, one) for one in bare):
        rows = spin_of(grid_of(stokes.q)).to_eb(cosmo_rows(stokes, filled_values))
        parts.append(
            [map_like(stokes.p, from_brightness(stokes.q, row), mask=None) for row in rows]
        )
    found = dict(zip("eb", map(fit, zip(*parts, strict=True)), strict=True))
    if all(stokes.i is not None for stokes in bands):
        found["i"] = fit([stokes.i for stokes in bands])
    result = StokesMap.from_eb(found["e"][0], found["b"][0], convention=bands[0].convention)
    result = functools.reduce(StokesMap.with_mask, gaps, result)
    i = found["i"][0] if "i" in found else None
    return StokesMap(i, result.q, result.u, convention=result.convention), {
        key: one[1] for key, one in found.items()
    }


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

    Parameters
    ----------
    bands
        A list of maps, each with its own unit, frequency, beam, mask and pixels; or of `StokesMap`,
        whose I, E and B are then combined apart.
    component
        ``"cmb"``; ``"sz"``, for Compton y; or a spectrum. That is a spectral index of the flux
        density, a function of frequency that gives a brightness, or a value in each map's unit.
        The result is then the component as the first map sees it.
    deproject
        Another such component to null, or a list of them. Each adds noise.
    beam
        Of the result. By default the sharpest band's, or the next for each component nulled.
    transform
        The `Needlets`. By default there are as many levels as the map holds.
    pixel_window
        Whether pixels are means over their area; it matters for spheres of different resolutions.
    return_weights
        Whether to return the `ILCWeights` too: for Stokes maps, a dictionary with the keys
        ``"i"``, ``"e"`` and ``"b"``.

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
        fit_ilc,
        component=component,
        deproject=deproject,
        beam=beam,
        transform=transform,
        pixel_window=pixel_window,
    )
    if is_list_of_stokes(bands):
        return _polarised(bands, fit) if return_weights else _polarised(bands, fit)[0]
    if not is_list_of_maps(bands):
        raise TypeError(f"An ILC takes a list of maps, not a {type(bands).__name__}.")
    result, weights = fit(list(map(as_map, bands)))
    result = like_bands(result, bands)
    return (result, weights) if return_weights else result
