"""Reading maps and masks from any supported file."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance

from .._exceptions import FileFormatError
from ..maps import HealpixMap, SkyMap
from ..maps._arrays import uncertainty_of
from ..maps._beam import checked_beam
from ..maps._frames import frame_name
from ..maps._healpix_grid import depth_of_nside, order_name
from ..maps._inputs import aligned, as_map
from ..maps._regrid import regrid
from ..maps._units import checked_frequency, parse_unit, scale_name
from ._asdf_files import ASDF_MAGIC, read_asdf_map
from ._files import PathLike, existing_file, first_bytes, parsing
from ._fits_file import BEAM_EXTENSION, META_EXTENSION, merged_header, open_fits, stored_extras
from ._fits_image import read_image
from ._fits_sphere import read_cube, read_healpix
from ._fits_table import PixelTable, Request


def _kind(hdus: fits.HDUList, hdu: Any) -> str | None:
    if hdu.is_image:
        return (
            "image"
            if len(hdu.shape) >= 2 and hdu.name not in (BEAM_EXTENSION, META_EXTENSION)
            else None
        )
    if not isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
        return None
    header = merged_header(hdus, hdu)
    # HEALPix versions of COBE's maps still say COBE, so this comes first.
    if (
        "HEALPIX" in str(header.get("PIXTYPE", "")).upper()
        or "NSIDE" in header
        or "ORDERING" in header
    ):
        return "healpix"
    return (
        "cube"
        if "PIXRESOL" in header or "COBE" in str(header.get("TELESCOP", "")).upper()
        else None
    )


def _read_fits(path: Path, which: int | str | None, request: Request) -> SkyMap:
    with open_fits(path) as hdus:
        try:
            candidates = list(hdus) if which is None else [hdus[which]]
        except (KeyError, IndexError):
            names = ", ".join(f"{k} ({hdu.name})" for k, hdu in enumerate(hdus))
            raise FileFormatError(f"it has no HDU {which!r}; choose from {names}.") from None
        hdu = next((hdu for hdu in candidates if _kind(hdus, hdu)), None)
        kind = hdu and _kind(hdus, hdu)
        if hdu is None and request.order and isinstance(candidates[-1], fits.BinTableHDU):
            hdu, kind = candidates[-1], "healpix"
        if hdu is None:
            raise FileFormatError(
                f"{'it' if which is None else f'HDU {which}'} holds no image, HEALPix table or "
                "COBE sky cube; "
                "if it is a HEALPix table with no keywords, pass order=."
            )
        header = merged_header(hdus, hdu)
        sky: SkyMap
        if kind == "image":
            sky = read_image(hdus, hdu, header, request, path)
        elif kind == "healpix":
            sky = read_healpix(PixelTable(hdu, header, request), path)
        else:
            sky = read_cube(PixelTable(hdu, header, request))
        for name, value in stored_extras(hdus, {"meta": sky.meta}).items():
            setattr(sky, name, value)
        return sky


def _relabelled(sky: SkyMap, request: Request) -> SkyMap:
    """A stored map with the caller's word on its unit and frame in place of the file's."""
    changes = {"unit": request.unit}
    changes |= {key: getattr(request, key) for key in ("frame", "order") if key in sky._geometry()}
    changes = {key: value for key, value in changes.items() if value is not None}
    if not changes:
        return sky
    return sky.with_data(sky.data, uncertainty=sky._sigma(), **changes)


def _with_inverse_variance(sky: SkyMap, source: Any, request: Request) -> SkyMap:
    if not isinstance(source, SkyMap):
        frame = getattr(sky, "frame", None)
        source = read_map(source, frame=frame, lazy=request.lazy)
    weights = aligned(source, sky, "inverse-variance map")
    unit = (
        weights.unit
        if sky.unit and weights.unit and weights.unit.is_equivalent(sky.unit**-2)
        else None
    )
    values = weights.filled(0)
    result = sky.with_mask(~(values > 0))
    result.uncertainty = uncertainty_of(InverseVariance, values, unit)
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
    labels = {"beam": checked_beam(beam), "frequency": checked_frequency(frequency)}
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
            sky = _read_fits(path, hdu, request)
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
            f"{good.max():.3g}; pick its column with field=, or pass a boolean array to with_mask."
        )
    if good.ndim == 1 or good.shape != like.shape or mask.wcs is not None:
        good = regrid(mask._replace(good, mask=None), like._grid)[0].reshape(like.shape)
    return ~(good >= threshold - 1e-6)
