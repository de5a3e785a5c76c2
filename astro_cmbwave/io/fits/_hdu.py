"""An HDU or a header that is already in memory, as a map."""

from typing import Any

from astropy.nddata import NDData

from ...maps import FlatMap
from ._cards import mended
from ._header import header_options, marked_missing, stated_unit_text
from ._wcs import ImageAxes, header_wcs


def image_from_hdu(hdu: Any) -> FlatMap:
    """The image in an HDU, less any axes of length 1."""
    data, header = hdu.data, mended(hdu.header)
    if data is None:
        raise ValueError("This HDU holds no data; pass the extension with the image.")
    if data.ndim > 2 and (axes := ImageAxes.of(header, data.shape)).plane_count == 1:
        data = data.reshape(axes.plane_shape)
    missing = marked_missing(data, header)
    options = header_options(header, stated_unit_text(header))
    return FlatMap(data, wcs=header_wcs(header), mask=missing if missing.any() else None, **options)


def image_with_header(data: NDData) -> FlatMap:
    """An NDData whose metadata is a FITS header, with what that says of beam and frequency."""
    return FlatMap(data, **header_options(data.meta, data.unit) | {"unit": data.unit})
