"""The sky's two axes among an image's many, and their WCS."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..._core import FileFormatError, recording, warn_of_metadata
from ._cards import ANGLE_WORDS, WCS_CARDS, card_number, mended, named_unit

_SKY_AXIS = re.compile(r"(RA|DEC|[A-Z]LON|[A-Z]LAT)(-.*)?")
_OF_ONE_AXIS = re.compile(r"(C(?:TYPE|RVAL|RPIX|DELT|UNIT|ROTA|NAME|RDER|SYER)|NAXIS)(\d+)")
_OF_TWO_AXES = re.compile(r"(PC|CD)(?:(\d+)_(\d+)|(\d{3})(\d{3}))")
_PARAMETER = re.compile(r"(PV|PS)(\d+)(_\d+)")
_NUMERIC = re.compile(
    r"C(RVAL|RPIX|DELT|ROTA)\d|(PC|CD|PV)\d_\d+|L(ON|AT)POLE|EQUINOX|EPOCH|PROJP\d+|[AB]P?_\d+_\d+"
)
# Alternative systems, and times, which stay in the metadata.
_LEFT_OUT = re.compile(
    r"WCSAXES|(.*\d|WCSAXES|WCSNAME|L..POLE|RADEC?SYS|EQUINOX)[A-Z]|MJDREF.?|DATEREF"
)
DISTORTION_EXTENSIONS = ("WCSDVARR", "D2IMARR")
_SYSTEMS = {"J2000": "FK5", "B1950": "FK4"}


@dataclass(frozen=True)
class ImageAxes:
    """An image's axes, numbered from 1 as in its header. Its planes lie along all but ``sky``."""

    shape: tuple[int, ...]
    sky: tuple[int, int]

    @classmethod
    def of(cls, header: fits.Header, shape: tuple[int, ...]) -> "ImageAxes":
        lengths = dict(enumerate(reversed(shape), 1))
        sky = [
            k for k in lengths if _SKY_AXIS.fullmatch(str(header.get(f"CTYPE{k}")).strip().upper())
        ]
        if len(sky) == 1 and len(shape) > 1:
            raise FileFormatError(
                f"only its axis {sky[0]} lies on the sky, as in a slice through a cube; pass an "
                "image of the sky."
            )
        long = [k for k, length in lengths.items() if length > 1]
        first, second, *_ = sky or (long if len(long) == 2 else (1, 2))
        return cls(shape, (first, second))

    @property
    def _others(self) -> dict[int, int]:
        count = len(self.shape)
        return {count - k: n for k, n in enumerate(self.shape) if count - k not in self.sky}

    @property
    def plane_count(self) -> int:
        return math.prod(self._others.values())

    @property
    def plane_shape(self) -> tuple[int, int]:
        return self.shape[-self.sky[1]], self.shape[-self.sky[0]]

    def plane(self, field: Any) -> dict[int, int]:
        """The pixel, from 0, on each other axis. Planes are counted along the lowest axis first."""
        last = self.plane_count - 1
        if field is None and last:
            raise FileFormatError(
                f"its image has {last + 1} planes; pick one with field=0 to {last}, or take all "
                "with read_maps."
            )
        if (field or 0) not in range(last + 1):
            raise FileFormatError(f"it has no plane {field!r}; field must be from 0 to {last}.")
        pixels = np.unravel_index(field or 0, tuple(self._others.values()))
        return dict(zip(self._others, map(int, pixels), strict=True))

    def index(self, plane: Mapping[int, int]) -> tuple[Any, ...]:
        return tuple(plane.get(axis, slice(None)) for axis in range(len(self.shape), 0, -1))


def _renamed(key: str, value: Any, numbers: Mapping[int, int]) -> str | None:
    """A card's keyword once the sky's axes are 1 and 2; None if it belongs to another."""
    if parts := _OF_ONE_AXIS.fullmatch(key) or _PARAMETER.fullmatch(key):
        axis = numbers.get(int(parts[2]))
        return None if axis is None else f"{parts[1]}{axis}{''.join(parts.groups()[2:])}"
    if parts := _OF_TWO_AXES.fullmatch(key):
        world, pixel = (numbers.get(int(number)) for number in filter(None, parts.groups()[1:]))
        if world and not pixel and card_number(value):
            warn_of_metadata(
                f"{key} shifts the sky from plane to plane, which is ignored; correct the map's "
                "wcs."
            )
        return f"{parts[1]}{world}_{pixel}" if world and pixel else None
    return key if WCS_CARDS.fullmatch(key) and not _LEFT_OUT.fullmatch(key) else None


def _number_card(key: str, value: Any) -> list[fits.Card]:
    """In the one form that wcslib reads rightly: it drops quoted numbers, and D exponents."""
    is_year, text = key in ("EQUINOX", "EPOCH"), str(value).strip().upper()
    number = card_number(text.lstrip("BJ") if is_year else value)
    if is_year and not (number and 1800 <= number <= 2200):
        warn_of_metadata(f"{key} = {value!r} is no year, so it is ignored; correct the card.")
        return []
    if number is None:
        raise FileFormatError(f"its {key} is {value!r}, which is no number; correct that card.")
    cards = [fits.Card.fromstring(f"{key:<8}= {repr(number).upper():>20}")]
    if is_year and text[0] in "BJ":
        cards.append(fits.Card("RADESYS", "FK4" if text[0] == "B" else "FK5"))
    return cards


def _plain_cards(card: fits.Card, key: str) -> list[fits.Card]:
    text = str(card.value).strip()
    if _NUMERIC.fullmatch(key):
        return _number_card(key, card.value)
    if key.startswith("CUNIT"):
        return [fits.Card(key, str(named_unit(text, ANGLE_WORDS) or text))]
    if key.startswith("CTYPE"):
        return [fits.Card(key, text.upper() if _SKY_AXIS.fullmatch(text.upper()) else text)]
    if key in ("RADESYS", "RADECSYS"):
        if text.upper() == "GAPPT":
            raise FileFormatError(
                "its positions are apparent ones (GAPPT), which astropy's WCS lacks; convert them "
                "to ICRS."
            )
        return [fits.Card("RADESYS", _SYSTEMS.get(text.upper(), text.upper()))]
    if re.fullmatch("[AB]P?_ORDER", key):
        return [fits.Card(key, int(card_number(card.value) or 0))]
    return [card if key == card.keyword else fits.Card(key, card.value)]


def _sky_header(header: fits.Header, sky: tuple[int, int]) -> fits.Header:
    """The header of the sky's two axes alone, in the standard's plainest forms."""
    plain, numbers = fits.Header({"NAXIS": 2}), {sky[0]: 1, sky[1]: 2}
    stated_system = "RADESYS" in header or "RADECSYS" in header
    for card in mended(header).cards:
        key = _renamed(card.keyword.upper(), card.value, numbers)
        if key is None or isinstance(card.value, fits.card.Undefined):
            continue
        for one in _plain_cards(card, key)[: 1 if stated_system else 2]:
            if one.keyword not in plain:
                plain.append(one)
            elif _NUMERIC.fullmatch(key) and plain[one.keyword] != one.value:
                warn_of_metadata(
                    f"The header gives {card.keyword} twice, and the first is used; remove the "
                    "wrong one."
                )
    return plain


def _doubts(header: fits.Header) -> Iterator[str]:
    """What wcslib would pass over in silence."""
    has = {
        kind: any(re.match(rf"{kind}\d", key) for key in header)
        for kind in ("PC", "CD", "CDELT", "AMDX")
    }
    if not (has["PC"] or has["CD"] or has["AMDX"] or ("CDELT1" in header and "CDELT2" in header)):
        yield "it gives no pixel size, so 1 is assumed"
    if has["PC"] and has["CD"]:
        cells = [(i, j) for i in (1, 2) for j in (1, 2)]
        by_pc = [header.get(f"CDELT{i}", 1) * header.get(f"PC{i}_{j}", i == j) for i, j in cells]
        by_cd = [header.get(f"CD{i}_{j}", 0) for i, j in cells]
        if not np.allclose(by_pc, by_cd, rtol=0, atol=1e-5 * max(map(abs, by_cd))):
            yield "its PC and CD matrices disagree, and PC is used"
    lon, lat = (2, 1) if re.match("DEC|.LAT", header["CTYPE1"]) else (1, 2)
    if not (has["PC"] or has["CD"]) and header.get(f"CROTA{lon}", 0) not in (
        0,
        header.get(f"CROTA{lat}"),
    ):
        yield f"CROTA{lon} is ignored, as the standard takes the rotation from CROTA{lat}"
    if len(header["CTYPE1"]) < 8:
        yield f"{header['CTYPE1']} names no projection, so the axes are taken as linear"


def header_wcs(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS | None:
    """The WCS of the sky's axes, or None if there is none. ``hdus`` hold any distortion tables."""
    shape = tuple(
        header.get(f"NAXIS{k}", 2)
        for k in range(header.get("NAXIS") or int(header.get("WCSAXES", 2)), 0, -1)
    )
    header = _sky_header(header, ImageAxes.of(header, shape).sky)
    if not header.get("CTYPE1"):
        return None
    tables = any(
        str(header.get(key)).upper() == "LOOKUP"
        for key in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2")
    )
    if tables and not any(hdu.name in DISTORTION_EXTENSIONS for hdu in hdus or ()):
        raise FileFormatError(
            "its WCS needs distortion tables that are not with it; read the whole file with "
            "read_map, or remove the CPDIS and D2IM cards."
        )
    try:
        with recording() as said:
            wcs = WCS(header, hdus)
    except (ValueError, KeyError) as error:
        reason = str(error).strip().splitlines()[-1].rstrip(".")
        raise FileFormatError(f"its WCS cannot be used ({reason}); correct those cards.") from error
    # The other warnings only say that dates and old spellings were standardised.
    texts = (" ".join(str(one.message).split()) for one in said)
    doubts = [t for t in texts if "cdfix" in t or (WCS_CARDS.match(t) and "deprecated" not in t)]
    for doubt in [*doubts, *(_doubts(header) if wcs.has_celestial else ())]:
        warn_of_metadata(f"The header's WCS is in doubt: {doubt.rstrip('.')}; check the positions.")
    return wcs
