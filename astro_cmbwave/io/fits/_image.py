"""Maps from FITS images: flat ones, and sky cubes stored as six planes or a sideways T."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._core import Array, FileFormatError, is_lazy
from ...geometry import FRAMES, CubeGrid, FaceStack, change_frame, over_pixels
from ...maps import (
    FlatMap,
    SkyCubeMap,
    SkyMap,
    either,
    grid_of,
    map_like,
    uncertainty_of,
)
from .._file_array import FileArray
from .._request import Request
from .._suspects import warn_if_inverted, warn_of_sampled_sentinels
from ._companions import plane_beam, read_companions, unused_noise
from ._file import check_pixel_count, native
from ._header import header_options, known_unit, marked_missing, stated_unit_text
from ._roles import sampled, warn_of_unused_noise
from ._wcs import ImageAxes, header_wcs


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
        check_pixel_count(math.prod(sorted(hdu.shape)[-2:]), "read it with lazy=True")
    if request.sigma0 is not None:
        raise FileFormatError(
            "sigma0 needs a table's N_OBS column, but this is an image; leave it out."
        )
    text = request.unit or stated_unit_text(header)
    if has_cube_faces(header):
        values, mask = _without_marks(_from_six_planes(native(hdu.data), header), header)
        options = header_options(header, text, frequency=request.frequency)
        return SkyCubeMap(values, mask=mask, frame=_frame_of_axes(header, request), **options)
    axes = ImageAxes.of(header, hdu.shape)
    plane = axes.plane(request.field)
    options = header_options(header, text, plane, request.frequency)
    if (beam := plane_beam(hdus, header, plane)) is not None:
        options["beam"] = beam

    def plane_of(extension: Any) -> np.ndarray:
        return extension.data[axes.index(plane) if extension.shape == hdu.shape else ...]

    def lazily(values: np.ndarray) -> Array:
        if (source := FileArray.behind(values, path)) is None:
            raise FileFormatError(
                "it is compressed or scaled, so it cannot be read lazily; unpack it."
            )
        return source.as_image()

    def arrays_by(load: Callable[[np.ndarray], Array]) -> tuple[Array, dict[str, Any]]:
        data, mask = _without_marks(load(plane_of(hdu)), header)
        units = options["unit"], known_unit(stated_unit_text(header))[0]
        arrays = read_companions(hdus, hdu, axes.plane_shape, plane_of, load, *units)
        if arrays["mask"] is not None and not is_lazy(data) and not request.for_mask:
            values = np.where(mask, np.nan, data) if mask is not None else data
            warn_if_inverted(arrays["mask"], values, "The file's mask", "here 0 means good")
        return data, arrays | {"mask": either(arrays["mask"], mask)}

    data, arrays = arrays_by(lazily if request.lazy else native)
    if request.lazy and not request.for_mask:
        sample, known = arrays_by(sampled)
        warn_of_sampled_sentinels(sample, **known)
    if arrays["uncertainty"] is None and not request.every and (name := unused_noise(hdus, hdu)):
        warn_of_unused_noise(f"Extension {name}", "hdu")
    image = FlatMap(data, wcs=header_wcs(header, hdus), **arrays, **options)
    blank = _off_sky(image)
    image = image if blank is None else image.with_mask(blank)
    return image if request.lazy else _folded(image, header, request)


def has_cube_faces(header: fits.Header) -> bool:
    return any(str(header.get(f"CTYPE{axis}", "")).upper() == "CUBEFACE" for axis in (3, 4))
