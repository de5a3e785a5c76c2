"""Denoising in one call."""

from typing import Any

import numpy as np

from ..maps import FlatMap, SkyMap, as_map, grid_of, is_list_of_maps
from ..wavelets import PlanarWavelet, SphericalHaar, WaveletTransform
from ._adaptive import AdaptiveShrink
from ._model import Denoiser
from ._sureshrink import SureShrink

_DEFAULT_LEVELS = 3
_NOISE_OPTIONS = ("noise", "half_difference", "noise_cl")


def _default_transform(sky: SkyMap, levels: int | None) -> WaveletTransform:
    if levels is None:
        levels = max(min(_DEFAULT_LEVELS, min(grid_of(sky).face_shape).bit_length() - 1), 1)
    return (
        PlanarWavelet("db4", levels=levels) if isinstance(sky, FlatMap) else SphericalHaar(levels)
    )


def _model_for(
    sky: SkyMap,
    *,
    method: str = "sureshrink",
    levels: int | None = None,
    transform: WaveletTransform | None = None,
    **options: Any,
) -> Denoiser:
    if method not in ("sureshrink", "adaptive"):
        raise ValueError(f"method must be 'sureshrink' or 'adaptive', not {method!r}.")
    if transform is not None and (method == "adaptive" or levels is not None):
        raise ValueError("transform= goes with method='sureshrink' and sets the levels itself.")
    if method == "adaptive":
        return AdaptiveShrink(**options, **({} if levels is None else {"levels": levels}))
    return SureShrink(transform or _default_transform(sky, levels), **options)


def fit_denoiser(sky: SkyMap, **options: Any) -> tuple[Denoiser, Any]:
    """The fitted model that `denoise` would apply, and the fit's diagnostics."""
    return _model_for(sky, **options)._fitted(sky)


def denoise(sky: Any, *, noise: Any = None, method: str = "sureshrink", **options: Any) -> Any:
    """Fit a denoising model to a map and apply it.

    Parameters
    ----------
    sky
        A map or any image. A list of them (I, Q and U, or bands) gives a list; each is
        treated alone, as a scalar field, and the noise may then be a list too.
    noise
        σ of white noise: a number, an array or a map. By default the map's own uncertainty,
        or else an estimate from the finest level.
    method
        ``"sureshrink"`` is the paper's and is very fast. ``"adaptive"`` leaves less error and
        no blocks.
    **options
        ``levels``, or a ``transform`` in place of Haar (sphere) or db4 (image) with 3 levels;
        and the options of `SureShrink` or `AdaptiveShrink`. Given ``thresholds`` are used as is.

    Returns
    -------
    The denoised map, of the type that came in, with no uncertainty.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(0, 30, 49152), unit="uK")
    >>> print(f"{cw.denoise(sky, noise=30 * u.uK).quantity.std():.0f}")
    4 uK
    """
    options["noise"] = noise
    if is_list_of_maps(sky):
        listed = {k: v for k in _NOISE_OPTIONS if isinstance(v := options.get(k), list | tuple)}
        if any(len(values) != len(sky) for values in listed.values()):
            raise ValueError(
                f"There are {len(sky)} maps; describe the noise once, or once for each."
            )
        return [
            denoise(one, method=method, **options | {key: v[k] for key, v in listed.items()})
            for k, one in enumerate(sky)
        ]
    model = _model_for(as_map(sky), method=method, **options)
    if np.isnan(model.parameters).any():
        model = model._fitted(as_map(sky))[0]
    return model(sky)
