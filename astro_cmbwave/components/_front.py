"""The ILC in one call."""

from functools import partial
from typing import Any

from ..maps import as_map, is_list_of_maps, is_list_of_stokes
from ..wavelets import Needlets
from ._fit import fit_ilc
from ._polarised import fit_stokes_ilc
from ._weights import like_bands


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
        fit_ilc,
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
    result, weights = fit(list(map(as_map, bands)))
    result = like_bands(result, bands)
    return (result, weights) if return_weights else result
