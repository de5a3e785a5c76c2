"""Beams as FITS images: b_ell, a PSF, or planes of major, minor and angle."""

from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..._core import FileFormatError
from ...instrument import Beam, beam_from_parts, beam_parts
from ._cards import ANGLE_WORDS, card_number, named_unit
from ._file import BEAM_EXTENSIONS, check_pixel_count, merged_header, native, open_fits
from ._header import stated_unit_text
from ._wcs import header_wcs

_STEP_CARDS = ("STEP1_1", "STEP1_2", "STEP2_1", "STEP2_2")
# An image with no more rows or columns than this may be a table of numbers.
_WIDEST_TABLE = 8


def beam_extension(beam: Any) -> fits.ImageHDU:
    """For a beam that header cards cannot hold."""
    parts, header = beam_parts(beam), fits.Header()
    if "planes" in parts:
        header, *distortions = (hdu.header for hdu in parts["wcs"].to_fits(relax=True))
        if distortions:
            raise ValueError("FITS cannot hold the map of beams' distortion tables; write ASDF.")
        header["BUNIT"] = "deg", "planes of major, minor and angle"
    if "psf" in parts:
        steps = parts["sky_steps" if "sky_steps" in parts else "pixel_steps"]
        for key, value in zip(("CENTREX", "CENTREY"), parts["centre"], strict=True):
            header[key] = value, "of the source, from 0"
        header["STEPUNIT"] = "rad" if "sky_steps" in parts else "pixel"
        for key, value in zip(_STEP_CARDS, np.ravel(steps), strict=True):
            header[key] = value, "east and north, or x and y, per pixel"
    kind = next(kind for kind in BEAM_EXTENSIONS if kind in parts)
    return fits.ImageHDU(np.array(parts[kind]), header, name=BEAM_EXTENSIONS[kind])


def stored_beam(hdus: fits.HDUList) -> Beam | None:
    """The reverse of `beam_extension`, if the file has one."""
    kind = next((kind for kind, name in BEAM_EXTENSIONS.items() if name in hdus), None)
    if kind is None:
        return None
    hdu = hdus[BEAM_EXTENSIONS[kind]]
    parts: dict[str, Any] = {kind: np.array(hdu.data, float)}
    if kind == "planes":
        parts["wcs"] = header_wcs(hdu.header)
    if kind == "psf":
        steps = "sky_steps" if hdu.header["STEPUNIT"] == "rad" else "pixel_steps"
        parts[steps] = np.reshape([hdu.header[key] for key in _STEP_CARDS], (2, 2))
        parts["centre"] = hdu.header["CENTREX"], hdu.header["CENTREY"]
    return beam_from_parts(parts)


def _planes(hdus: fits.HDUList) -> tuple[np.ndarray, fits.Header] | None:
    """The first image as a stack, unless it is a table of numbers."""
    hdu = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
    if hdu is None:
        return None
    header, (short, long) = merged_header(hdus, hdu), sorted(hdu.shape[-2:])
    is_table = short <= _WIDEST_TABLE and (long > 2 * short or short < 3)
    if is_table and len(hdu.shape) == 2 and "CTYPE2" not in header:
        return None
    check_pixel_count(int(np.prod(hdu.shape)), "check that it is the right file")
    return native(hdu.data).reshape(-1, *hdu.shape[-2:]), header


def _map_of_beams(planes: np.ndarray, header: fits.Header, unit: Any) -> Beam:
    stated = named_unit(stated_unit_text(header) or "", ANGLE_WORDS)
    unit = unit or (stated if stated and stated.is_equivalent(u.deg) else u.deg)
    major, minor, angle = (plane.astype(float) for plane in planes)
    if np.any(major * unit > 90 * u.deg):
        raise FileFormatError(f"its beams are up to {np.nanmax(major):g} {unit}; pass angle_unit=.")
    return Beam.from_map(major * unit, minor * unit, angle * u.deg, header_wcs(header))


def _psf(image: np.ndarray, header: fits.Header, unit: Any) -> Beam:
    image, wcs = np.where(np.isnan(image), 0, image), header_wcs(header)
    if wcs is not None and wcs.has_celestial:
        return Beam.from_image(image, wcs=wcs)
    # Axes of offsets say how large a pixel is, if they name their unit.
    stated = named_unit(str(header.get("CUNIT2", "")), ANGLE_WORDS)
    unit = unit or (stated if stated and stated.is_equivalent(u.deg) else None)
    steps = [card_number(header.get(f"CDELT{k}", header.get(f"CD{k}_{k}"))) for k in (1, 2)]
    if unit and all(steps):
        return Beam.from_image(image, np.abs(np.array(steps)) * unit)
    return Beam.from_image(image)


def beam_in_image(path: Path, unit: u.UnitBase | None) -> Beam | None:
    """The PSF or the map of beams in a FITS file; None if it holds a table."""
    with open_fits(path) as hdus:
        if (beam := stored_beam(hdus)) is not None or (found := _planes(hdus)) is None:
            return beam
    planes, header = found
    if len(planes) == 1:
        return _psf(planes[0], header, unit)
    # Aegean's fourth plane is a ratio of areas. Other planes below 0 are a PSF's lobes.
    if len(planes) not in (3, 4) or np.any(planes[:2] < 0):
        raise FileFormatError(
            f"its {len(planes)} planes are not major, minor and angle; if each is a PSF, pass "
            "one to Beam.from_image."
        )
    return _map_of_beams(planes[:3], header, unit)
