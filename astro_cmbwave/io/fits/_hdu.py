"""An HDU or a header that is already in memory, as a map."""

from typing import Any

from astropy.nddata import NDData

from ...maps import FlatMap
from ._header import header_options, header_wcs, marked_missing


def image_from_hdu(hdu: Any) -> FlatMap:
    """The image in an HDU, less any axes of length 1."""
    data, header = hdu.data, hdu.header
    if data is None:
        raise ValueError("This HDU holds no data; pass the extension with the image.")
    if data.ndim > 2 and set(data.shape[:-2]) == {1}:
        data = data.reshape(data.shape[-2:])
    missing = marked_missing(data, header)
    options = header_options(header, header.get("BUNIT"))
    return FlatMap(data, wcs=header_wcs(header), mask=missing if missing.any() else None, **options)


def image_with_header(data: NDData) -> FlatMap:
    """An NDData whose metadata is a FITS header, with what that says of beam and frequency."""
    return FlatMap(data, **header_options(data.meta, data.unit) | {"unit": data.unit})
