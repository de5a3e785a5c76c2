"""Reading maps and masks from any supported file."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import InverseVariance

from ..geometry import depth_of_nside, frame_name, order_name
from ..instrument import checked_beam, checked_frequency, parse_unit, scale_name
from ..maps import (
    FlatMap,
    HealpixMap,
    SkyMap,
    aligned,
    as_map,
    grid_of,
    map_like,
    regrid,
    sigma_of,
    uncertainty_of,
)
from ._files import PathLike, existing_file, first_bytes, parsing
from ._request import Request, warn_of_contradictions
from .asdf import ASDF_MAGIC, read_asdf_map
from .fits import noise_factor, read_fits
from .tables import read_beam

_IMAGE_FRAMES = {"galactic": ["galactic"], "ecliptic": ["barycentricmeanecliptic"]}
_IMAGE_FRAMES["equatorial"] = ["icrs", "fk5"]


def _relabelled(sky: SkyMap, request: Request) -> SkyMap:
    """A stored map with the caller's word on its unit and frame in place of the file's."""
    changes = {"unit": request.unit}
    changes |= {key: getattr(request, key) for key in ("frame", "order") if hasattr(sky, key)}
    changes = {key: value for key, value in changes.items() if value is not None}
    if not changes:
        return sky
    result = sky.with_data(sky.data, uncertainty=sigma_of(sky), **changes)
    warn_of_contradictions(result, request, **{key: getattr(sky, key) for key in changes})
    return result


def _with_inverse_variance(sky: SkyMap, source: Any, request: Request) -> SkyMap:
    if not isinstance(source, SkyMap):
        frame = getattr(sky, "frame", None)
        source = read_map(source, frame=frame, lazy=request.lazy)
    weights = aligned(source, sky, "inverse-variance map")
    values = weights.filled(0) * noise_factor(weights.unit, sky.unit, -2, "The inverse variance")
    result = sky.with_mask(~(values > 0))
    result.uncertainty = uncertainty_of(InverseVariance, values)
    return result


def read_map(
    path: PathLike,
    *,
    field: int | str | None = None,
    hdu: int | str | None = None,
    frame: str | None = None,
    order: str | None = None,
    nside: int | None = None,
    unit: Any = None,
    temperature_scale: str | None = None,
    beam: Any = None,
    frequency: u.Quantity | None = None,
    mask: Any = None,
    sigma0: Any = None,
    inverse_variance: Any = None,
    lazy: bool = False,
) -> Any:
    """Read a `HealpixMap`, `SkyCubeMap` or `FlatMap` from FITS or ASDF, compressed or not.

    Parameters
    ----------
    path
        A local file.
    field
        A table's column, by name or counted from 0 without the pixel numbers; an image's
        plane; or a key of an ASDF tree.
    hdu
        The FITS extension, by default the first that holds a map.
    frame, order, unit, temperature_scale, beam, frequency
        What the file leaves out or has wrong. They label the values and convert nothing.
        ``beam`` may also be a text file of b_ell, alone or after a column of ell from 0.
    nside
        Bring a HEALPix map to this resolution. A multi-order map is read at it directly.
    mask
        A file or map with 1 where pixels are *good*; see `read_mask`.
    sigma0
        The noise of one observation, to be divided by the root of the ``N_OBS`` column.
    inverse_variance
        A file or map that holds 1/σ².
    lazy
        Leave the values in the file, behind dask arrays.

    Raises
    ------
    FileFormatError
        If the file is damaged, holds no map, or does not say how its pixels are ordered.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cw.HealpixMap(np.zeros(192), unit="mK_CMB").write("sky.fits")
    >>> cw.read_map("sky.fits", frequency=94 * u.GHz)
    <HealpixMap nside 4, nested, galactic, float64, mK_CMB, 94 GHz>
    """
    path = existing_file(path)
    # A mistake in an option should not be blamed on the file.
    parse_unit(unit)
    labels = {
        "beam": checked_beam(read_beam(beam) if isinstance(beam, str | os.PathLike) else beam),
        "frequency": checked_frequency(frequency),
    }
    labels["temperature_scale"] = scale_name(temperature_scale)
    if nside is not None:
        depth_of_nside(nside)
    request = Request(
        field, frame and frame_name(frame), order and order_name(order), nside, unit, sigma0, lazy
    )

    if first_bytes(path).startswith(ASDF_MAGIC):
        sky = _relabelled(read_asdf_map(path, field, lazy=lazy), request)
    else:
        with parsing(path, "a FITS map"):
            sky = read_fits(path, hdu, request, frequency)
    if (
        request.frame
        and isinstance(sky, FlatMap)
        and grid_of(sky).on_sky
        and grid_of(sky).frame.name not in _IMAGE_FRAMES[request.frame]
    ):
        raise ValueError(
            f"The image in {path} has a WCS in {grid_of(sky).frame.name}, which frame= cannot "
            "relabel; "
            "leave that out, or use reproject."
        )
    for name, value in labels.items():
        if value is not None:
            setattr(sky, name, value)
    if inverse_variance is not None:
        sky = _with_inverse_variance(sky, inverse_variance, request)
    if nside is not None:
        if not isinstance(sky, HealpixMap):
            raise ValueError(
                f"nside applies to HEALPix files, but {path} holds {sky!r}; use to_healpix."
            )
        sky = sky if sky.nside == nside else sky.to_healpix(nside)
    return sky if mask is None else sky.with_mask(read_mask(mask, like=sky))


def read_mask(source: Any, *, like: Any, threshold: float = 0.5, **options: Any) -> np.ndarray:
    """A mask in the CMB convention (1 = good), as an array that is True where pixels are *bad*.

    Parameters
    ----------
    source
        A file or a map, at any resolution, in any order and frame. If it names no frame, it
        is taken as Galactic, with a warning.
    like
        The map whose pixels the result has.
    threshold
        A pixel is good if the mask's mean over it reaches this.
    **options
        For `read_map`, such as ``field``.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cw.HealpixMap(np.arange(768) >= 192).write("mask.fits")
    >>> sky = cw.HealpixMap(np.zeros(48))
    >>> sky.with_mask(cw.read_mask("mask.fits", like=sky))
    <HealpixMap nside 2, nested, galactic, float64, 25.0% masked>
    """
    like = as_map(like)
    mask = source if isinstance(source, SkyMap) else read_map(source, **options)
    good = np.asarray(mask.filled(0))
    if good.min() < -1e-3 or good.max() > 1 + 1e-3:
        raise ValueError(
            f"A mask lies between 0 (bad) and 1 (good), but this one runs from {good.min():.3g} to "
            f"{good.max():.3g}; check that it is the right file and column."
        )
    if good.ndim == 1 or good.shape != like.shape or mask.wcs is not None:
        good = regrid(map_like(mask, good, mask=None), grid_of(like))[0].reshape(like.shape)
    return ~(good >= threshold - 1e-6)
