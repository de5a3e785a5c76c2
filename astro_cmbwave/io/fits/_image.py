"""Maps from FITS images: flat ones, and sky cubes stored as six planes or a sideways T."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

from ..._core import Array, FileFormatError, is_lazy
from ...geometry import FRAMES, CubeGrid, FaceStack, change_frame, over_pixels
from ...maps import FlatMap, SkyCubeMap, SkyMap, either, grid_of, map_like, uncertainty_of
from .._file_array import FileArray
from .._request import Request
from ._file import check_pixel_count, native
from ._header import header_options, header_wcs, marked_missing

# Extensions as CCDData writes them.
MASK_EXTENSION, UNCERTAINTY_EXTENSION = "MASK", "UNCERT"
_UNCERTAINTIES = {k.__name__: k for k in (StdDevUncertainty, VarianceUncertainty, InverseVariance)}


def _plane(shape: tuple[int, ...], field: Any) -> tuple[int, ...]:
    """The index of the chosen plane along an image's leading axes."""
    planes = math.prod(shape[:-2])
    if field is None and planes > 1:
        raise FileFormatError(
            f"its image has {planes} planes; pick one with field=0 to {planes - 1}."
        )
    if (field or 0) not in range(planes):
        raise FileFormatError(f"it has no plane {field!r}; field must be from 0 to {planes - 1}.")
    return tuple(map(int, np.unravel_index(field or 0, shape[:-2])))


def _off_sky(image: FlatMap) -> np.ndarray | None:
    """The corners that an all-sky projection leaves blank, whatever they were filled with."""
    grid = grid_of(image)
    rows, columns = image.shape
    y, x = np.meshgrid(np.linspace(0, rows - 1, 17), np.linspace(0, columns - 1, 17))
    if not grid.on_sky or np.isfinite(grid.face_to_vectors(0, x, y)).all():
        return None
    return over_pixels(lambda index: np.isnan(grid.centres(index)[:, 0]), grid).reshape(image.shape)


def _frame_of_axes(header: fits.Header, request: Request) -> str:
    axis = str(header.get("CTYPE1", ""))[:2].upper()
    return request.frame or {"GL": "galactic", "RA": "equatorial"}.get(axis, "ecliptic")


def _from_six_planes(data: np.ndarray, header: fits.Header) -> np.ndarray:
    """Planes on a CUBEFACE axis, in COBE's pixel order."""
    side = data.shape[-1]
    wcs = header_wcs(header)
    if data.size != 6 * side**2 or data.shape[-2] != side or side & (side - 1) or wcs is None:
        raise FileFormatError(
            f"its CUBEFACE image has shape {data.shape}, not six squares of side 2**k."
        )
    # On such an axis, each plane's x and y are reckoned from its own face's centre.
    steps = wcs.pixel_scale_matrix * side / 90
    centred = np.allclose(wcs.wcs.crpix, (side + 1) / 2) and not wcs.wcs.crval.any()
    first = header.get("CRVAL3", 0) + header.get("CDELT3", 1) * (1 - header.get("CRPIX3", 1))
    if (
        not (
            wcs.wcs.ctype[0].endswith("CSC")
            and centred
            and np.allclose(abs(steps), np.eye(2), atol=1e-4)
        )
        or first
    ):
        raise FileFormatError(
            "its six faces are not COBE's (CSC, CRVAL 0, centred); reproject them first."
        )
    faces = data.reshape(6, side, side)[:, :: round(steps[1, 1]), :: round(steps[0, 0])]
    return FaceStack(CubeGrid(side.bit_length() - 1, "ecliptic")).unstack(faces)


def _folded(image: FlatMap, header: fits.Header, request: Request) -> SkyMap:
    """The cube that a sideways T shows, or else the image as it is."""
    side, grid = image.shape[0] // 3, grid_of(image)
    if (
        image.shape != (3 * side, 4 * side)
        or side & (side - 1)
        or not str(header.get("CTYPE1")).endswith("CSC")
    ):
        return image
    for frame in dict.fromkeys([_frame_of_axes(header, request), *FRAMES]):
        cube = CubeGrid(side.bit_length() - 1, frame)
        centres = change_frame(cube.centres(), cube.frame, grid.frame)
        index = grid.nearest(centres)
        if index.min() >= 0 and np.allclose(
            grid.centres(index), centres, atol=0.01 * cube.pixel_size
        ):
            mask, noise = image.mask, image.uncertainty
            return map_like(
                image,
                image.data.ravel()[index],
                grid=cube,
                mask=mask.ravel()[index]
                if mask is not None and mask.ravel()[index].any()
                else None,
                uncertainty=noise
                and uncertainty_of(type(noise), noise.array.ravel()[index], noise.unit),
            )
    return image


def _companions(hdus: fits.HDUList, hdu: Any, load: Any) -> dict[str, Any]:
    """The mask and uncertainty that extensions hold for the primary image."""
    found = (
        {h.name: h for h in hdus[1:] if h.is_image and h.shape == hdu.shape}
        if hdu is hdus[0]
        else {}
    )
    result: dict[str, Any] = {"mask": None}
    if MASK_EXTENSION in found:
        result["mask"] = load(found[MASK_EXTENSION]) != 0
    if UNCERTAINTY_EXTENSION in found:
        extension = found[UNCERTAINTY_EXTENSION]
        kind = _UNCERTAINTIES[extension.header.get("UTYPE", "StdDevUncertainty")]
        result["uncertainty"] = uncertainty_of(kind, load(extension), extension.header.get("BUNIT"))
    return result


def _without_marks(data: Array, header: fits.Header) -> tuple[Array, Array | None]:
    """The data with NaN for what is missing; whole numbers stay so, and get a mask instead."""
    missing = marked_missing(data, header)
    if data.dtype.kind == "f":
        return np.where(missing, np.nan, data), None
    return data, missing if is_lazy(data) or missing.any() else None


def read_image(
    hdus: fits.HDUList, hdu: Any, header: fits.Header, request: Request, path: Path
) -> SkyMap:
    if not request.lazy:
        check_pixel_count(math.prod(hdu.shape), "read it with lazy=True")
    if request.sigma0 is not None:
        raise FileFormatError(
            "sigma0 needs a table's N_OBS column, but this is an image; leave it out."
        )
    unit = request.unit or header.get("BUNIT")
    if any(str(header.get(f"CTYPE{axis}", "")).upper() == "CUBEFACE" for axis in (3, 4)):
        values, mask = _without_marks(_from_six_planes(native(hdu.data), header), header)
        frame = _frame_of_axes(header, request)
        return SkyCubeMap(values, mask=mask, frame=frame, **header_options(header, unit))
    plane = _plane(hdu.shape, request.field)

    def load(extension: Any) -> Any:
        if not request.lazy:
            return native(extension.data[plane])
        source = FileArray.behind(extension.data[plane], path)
        if source is None:
            raise FileFormatError(
                "it is compressed or scaled, so it cannot be read lazily; unpack it."
            )
        return source.as_image()

    (data, mask), arrays = _without_marks(load(hdu), header), _companions(hdus, hdu, load)
    arrays["mask"] = either(arrays["mask"], mask)
    image = FlatMap(data, wcs=header_wcs(header), **arrays, **header_options(header, unit, plane))
    blank = _off_sky(image)
    image = image if blank is None else image.with_mask(blank)
    return image if request.lazy else _folded(image, header, request)
