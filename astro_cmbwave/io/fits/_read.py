"""Finding the map in a FITS file."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._core import FileFormatError
from ...maps import SkyMap
from .._request import Request, warn_of_contradictions
from ._file import BEAM_EXTENSION, META_EXTENSION, exact_meta, merged_header, open_fits
from ._image import read_image
from ._sphere import read_cube, read_healpix
from ._table import PixelTable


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


def read_fits(path: Path, which: int | str | None, request: Request, frequency: Any) -> SkyMap:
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
        if frequency is not None:  # so that nothing is assumed, and said, in vain
            header.remove("FREQ", ignore_missing=True)
        sky: SkyMap
        unit = header.get("BUNIT")
        if kind == "image":
            sky = read_image(hdus, hdu, header, request, path)
        else:
            table = PixelTable(hdu, header, request)
            sky = read_healpix(table, path) if kind == "healpix" else read_cube(table)
            unit = table.unit_text(table.signal_column()) or unit
        frame, order = header.get("COORDSYS"), header.get("ORDERING")
        warn_of_contradictions(sky, request, unit=unit, frame=frame, order=order)
        sky.meta = exact_meta(hdus, sky.meta)
        if BEAM_EXTENSION in hdus:
            sky.beam = np.array(hdus[BEAM_EXTENSION].data, dtype=float)
        return sky
