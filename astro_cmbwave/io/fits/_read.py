"""Finding the maps in a FITS file."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
from astropy.io import fits

from ..._core import FileFormatError
from ...maps import STOKES_CARD, SkyMap
from .._request import Request, warn_of_contradictions
from ._beams import stored_beam
from ._cards import card_number
from ._companions import companion_role
from ._file import (
    BANDPASS_EXTENSION,
    BEAM_EXTENSIONS,
    META_EXTENSION,
    exact_meta,
    merged_header,
    native,
    open_fits,
)
from ._header import stated_unit_text
from ._image import has_cube_faces, read_image
from ._roles import stokes_letter
from ._sphere import read_cube, read_healpix
from ._table import PixelTable
from ._wcs import DISTORTION_EXTENSIONS, ImageAxes

_NO_MAPS = (*BEAM_EXTENSIONS.values(), BANDPASS_EXTENSION, META_EXTENSION, *DISTORTION_EXTENSIONS)
# That are read at once. Each takes milliseconds, and an image looks through all the extensions.
_MOST_PLANES, _MOST_IMAGES = 2**15, 2**9


class Field(NamedTuple):
    """A plane or a column: its place among its HDU's ``total``, and its ``key`` for field=."""

    name: str
    number: int
    total: int
    key: Any
    hdu: str


def _kind(hdus: fits.HDUList, hdu: Any) -> str | None:
    if hdu.is_image:
        return "image" if len(hdu.shape) >= 2 and hdu.name not in _NO_MAPS else None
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


def _chosen_hdus(hdus: fits.HDUList, which: int | str | None, request: Request) -> list[Any]:
    try:
        candidates = list(hdus) if which is None else [hdus[which]]
    except (KeyError, IndexError):
        names = ", ".join(f"{k} ({hdu.name})" for k, hdu in enumerate(hdus))
        raise FileFormatError(f"it has no HDU {which!r}; choose from {names}.") from None
    held = [hdu for hdu in candidates if _kind(hdus, hdu)]
    held = [hdu for hdu in held if not companion_role(hdus, hdu)] or held
    if not held and request.order and isinstance(candidates[-1], fits.BinTableHDU):
        return candidates[-1:]
    if not held:
        raise FileFormatError(
            f"{'it' if which is None else f'HDU {which}'} holds no image, HEALPix table or COBE "
            "sky cube; if it is a HEALPix table with no keywords, pass order=."
        )
    if request.every and request.for_mask:
        return held
    # Tables after the first hold weights and the like.
    return [h for h in held if h.is_image] if request.every and held[0].is_image else held[:1]


def _stokes_plane(header: fits.Header, shape: tuple[int, ...], field: Any) -> str | None:
    for axis, pixel in ImageAxes.of(header, shape).plane(field).items():
        if str(header.get(f"CTYPE{axis}")).strip().upper() == "STOKES":
            value, first, step = (
                card_number(header.get(f"{key}{axis}", usual)) or 0
                for key, usual in (("CRVAL", 0), ("CRPIX", 0), ("CDELT", 1))
            )
            return dict(enumerate("IQUV", 1)).get(
                round(value + (pixel + 1 - first) * step), "other"
            )
    return None


def _weights_table(hdus: fits.HDUList, hdu: Any) -> Any:
    later = (one for one in hdus[hdus.index(hdu) + 1 :] if isinstance(one, fits.BinTableHDU))
    named = (one for one in later if "WEIGHT" in one.name.upper())
    return next((one for one in named if one.data.field(0).size == hdu.data.field(0).size), None)


def _read_one(
    hdus: fits.HDUList, hdu: Any, header: fits.Header, request: Request, path: Path
) -> SkyMap:
    sky: SkyMap
    unit = stated_unit_text(header)
    if hdu.is_image:
        sky = read_image(hdus, hdu, header, request, path)
        letter = None if has_cube_faces(header) else _stokes_plane(header, hdu.shape, request.field)
        letter = letter or stokes_letter(hdu.name)
    else:
        table = PixelTable(hdu, header, request, _weights_table(hdus, hdu))
        sky = read_cube(table) if _kind(hdus, hdu) == "cube" else read_healpix(table, path)
        unit, letter = table.unit_text(table.signal_column()) or unit, table.stokes_letter()
    frame, order = header.get("COORDSYS"), header.get("ORDERING")
    warn_of_contradictions(sky, request, unit=unit, frame=frame, order=order)
    sky.meta = exact_meta(hdus, sky.meta)
    if letter is not None:
        sky.meta[STOKES_CARD] = letter
    if (beam := stored_beam(hdus)) is not None:
        sky.beam = beam
    if BANDPASS_EXTENSION in hdus:
        ghz, transmission = native(hdus[BANDPASS_EXTENSION].data)
        sky.bandpass = ghz * u.GHz, transmission
    return sky


def _listed(hdus: fits.HDUList, hdu: Any, request: Request) -> list[Field]:
    """All the fields of an HDU."""
    header = merged_header(hdus, hdu)
    if has_cube_faces(header):
        return [Field(hdu.name, 0, 1, None, hdu.name)]
    if not hdu.is_image:
        names = PixelTable(hdu, header, request).fields(sky_only=not request.for_mask)
        return [Field(n, k, len(names), key, hdu.name) for k, (key, n) in enumerate(names.items())]
    if (count := ImageAxes.of(header, hdu.shape).plane_count) > _MOST_PLANES:
        raise FileFormatError(
            f"its image has {count:,} planes, and at most {_MOST_PLANES:,} are read at once; pick "
            "them with read_map's field=."
        )
    return [Field(f"{k}", k, count, k, hdu.name) for k in range(count)]


def _picked(hdus: fits.HDUList, hdu: Any, request: Request) -> Field:
    """The one field that was asked for."""
    header, key = merged_header(hdus, hdu), request.field
    if hdu.is_image:
        count = 1 if has_cube_faces(header) else ImageAxes.of(header, hdu.shape).plane_count
        return Field(f"{key or 0}", key if isinstance(key, int) else 0, count, key, hdu.name)
    table = PixelTable(hdu, header, request)
    name = table.names[table.signal_column()]
    names = [table.names[column] for column in table.sky_columns()]
    return Field(name, names.index(name) if name in names else 0, len(names) or 1, key, hdu.name)


def fields_in(path: Path) -> list[Field]:
    """Those of the first HDU that holds a map, without reading them."""
    with open_fits(path) as hdus:
        return _listed(hdus, _chosen_hdus(hdus, None, Request())[0], Request(for_mask=True))


def read_fits(
    path: Path, which: int | str | None, request: Request
) -> Iterator[tuple[Field, SkyMap]]:
    """Each field asked for, and its map."""
    with open_fits(path) as hdus:
        if len(chosen := _chosen_hdus(hdus, which, request)) > _MOST_IMAGES:
            raise FileFormatError(
                f"it has {len(chosen):,} images, and at most {_MOST_IMAGES} are read at once; pick "
                "them with hdu=."
            )
        for hdu in chosen:
            header = merged_header(hdus, hdu)
            fields = _listed(hdus, hdu, request) if request.every else [_picked(hdus, hdu, request)]
            for field in fields:
                own = dataclasses.replace(request, field=field.key)
                yield field, _read_one(hdus, hdu, header, own, path)
