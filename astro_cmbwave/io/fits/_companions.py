"""What other extensions hold for an image: its mask, its errors, and a beam for each plane."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from ..._core import Array, warn_of_metadata
from ...maps import either, uncertainty_of
from ._cards import ANGLE_WORDS, named_unit
from ._header import header_beam, noise_factor, stated_unit_text
from ._roles import (
    COVERAGE,
    FLAGS,
    MASK_EXTENSION,
    NAMES_NOISE,
    NOISE,
    holds_any,
    is_a_draw,
    is_usable_noise,
)

_UNCERTAINTIES = {k.__name__: k for k in (StdDevUncertainty, VarianceUncertainty, InverseVariance)}
# These hold no sky either, but their bits need not mean a bad pixel.
_UNUSED = ("QUALITY", "DQ")
# Tables with a beam for each plane, and the unit of their widths.
_BEAM_TABLES = {"BEAMS": u.arcsec, "AIPS CG": u.deg}


def companion_role(hdus: fits.HDUList, hdu: Any) -> str | None:
    """Its name in our lists. ERROR I or Stddev_2mm counts beside an image with the same ending."""
    known, name = (*FLAGS, *COVERAGE, *NOISE, *_UNUSED), hdu.name.upper()
    name = re.sub(r"[-_ ]?(MAP|IMAGE)$", "", name)
    if name in known:
        return None if hdu.is_image and hdu.shape and is_a_draw(name, hdu.data) else name
    stem, ending = _name_parts(hdu)
    if not (stem in known and hdu.is_image and hdu.shape) or is_a_draw(stem, hdu.data):
        return None
    stems = {s for s, other_ending in map(_name_parts, hdus) if other_ending == ending}
    return stem if stems - set(known) else None


def _name_parts(hdu: Any) -> tuple[str, str]:
    stem, _, ending = hdu.name.upper().replace("_", " ").partition(" ")
    return stem, ending


def _owned(hdus: fits.HDUList, hdu: Any, names: Iterable[str]) -> list[Any]:
    """The extensions of these names that go with this image, best first."""
    roles = {one: companion_role(hdus, one) for one in hdus if one.is_image and len(one.shape) > 1}
    place = list(roles).index
    peers = [one for one, role in roles.items() if not role and one.shape == hdu.shape]

    def is_ours(one: Any, alike: list[Any]) -> bool:
        if _name_parts(one)[1] not in ("", "MAP", "IMAGE") and one.name.upper() != roles[one]:
            return _name_parts(one)[1] == _name_parts(hdu)[1]
        if len({other.ver for other in (*alike, *peers)}) > 1:
            return bool(one.ver == hdu.ver)
        before = [peer for peer in peers if place(peer) < place(one)]
        if len(alike) == 1 and roles[one] not in NOISE and len(before) in (0, len(peers)):
            return True  # one mask for all
        return hdu is (before[-1] if before else peers[0])

    found = []
    for name in names if hdu in peers else ():
        alike = [one for one, role in roles.items() if role == name]
        found += [one for one in alike if is_ours(one, alike)][:1]
    return found


def _noise(
    extension: Any, role: Any, stored: np.ndarray, values: Array, unit: Any, own_unit: Any
) -> NDUncertainty | None:
    """``unit`` is the map's, and ``own_unit`` what its file says, which the caller may overrule."""
    stated = extension.header.get("UTYPE")
    kind = NOISE[role] if stated is None else _UNCERTAINTIES.get(stated)
    if kind is None:
        warn_of_metadata(
            f"Extension {extension.name} is an {stated}, so it is left out; set the map's "
            "uncertainty yourself."
        )
        return None
    if stated is None:  # archives put 0 where they could not measure the error
        if not is_usable_noise(stored, f"Extension {extension.name}"):
            return None
        values = np.where(values > 0, values, 0 if kind is InverseVariance else np.nan)
    factor = noise_factor(
        stated_unit_text(extension.header), own_unit or unit, kind, f"Extension {extension.name}"
    )
    return uncertainty_of(kind, values if factor == 1 else values * factor)


def read_companions(
    hdus: fits.HDUList,
    hdu: Any,
    plane_shape: tuple[int, ...],
    plane_of: Callable[[Any], np.ndarray],
    load: Callable[[np.ndarray], Array],
    unit: Any,
    own_unit: Any,
) -> dict[str, Any]:
    """The options ``mask`` and ``uncertainty``.

    ``plane_of`` gives an extension's matching plane as it lies in the file, and ``load`` reads it.
    """

    def fitting(names: Iterable[str]) -> Iterator[Any]:
        for one in _owned(hdus, hdu, names):
            if one.shape in (hdu.shape, plane_shape):
                yield one
            elif not any(
                other.is_image and other.shape == one.shape and not companion_role(hdus, other)
                for other in hdus
            ):
                warn_of_metadata(
                    f"Extension {one.name} has shape {one.shape} but the image {hdu.shape}, so it "
                    "is left out; read it with hdu= and regrid it."
                )

    mask = None
    for one in fitting((*FLAGS, *COVERAGE)):
        is_good = partial(np.equal if companion_role(hdus, one) in FLAGS else np.less, 0)
        if one.name.upper() == MASK_EXTENSION or holds_any(plane_of(one), is_good):
            mask = either(mask, ~is_good(load(plane_of(one))))
        else:
            warn_of_metadata(
                f"Extension {one.name} would mask every pixel, so it is left out; check the file."
            )
    if (noise := next(fitting(NOISE), None)) is None:
        return {"mask": mask, "uncertainty": None}
    stored, role = plane_of(noise), companion_role(hdus, noise)
    return {"mask": mask, "uncertainty": _noise(noise, role, stored, load(stored), unit, own_unit)}


def unused_noise(hdus: fits.HDUList, hdu: Any) -> str | None:
    """An extension that speaks of noise, but is not taken for any image's."""
    others = (one for one in hdus if one is not hdu and one.is_image and one.shape)
    named = (one for one in others if NAMES_NOISE.search(one.name))
    is_noise = NAMES_NOISE.search(hdu.name)
    return next((one.name for one in named if not (is_noise or companion_role(hdus, one))), None)


def plane_beam(
    hdus: fits.HDUList, header: fits.Header, plane: Mapping[int, int]
) -> u.Quantity | None:
    """From CASA's or AIPS's table of beams, or from cards numbered by channel; else None."""
    is_stokes = {axis: str(header.get(f"CTYPE{axis}")).upper() == "STOKES" for axis in plane}
    channel, stokes = (
        max((plane[a] for a in plane if is_stokes[a] == s), default=0) for s in (False, True)
    )
    keys = ("BMAJ", "BMIN", "BPA")
    tables = (one for one in hdus if one.name in _BEAM_TABLES and not one.is_image)
    table = next((t for t in tables if set(keys) <= {n.upper() for n in t.data.names}), None)
    if table is None:
        cards = [
            (key, header[f"{key}{channel + 1}"]) for key in keys if f"{key}{channel + 1}" in header
        ]
        return header_beam(fits.Header(cards))
    rows = table.data
    columns = {column.name.upper(): column for column in rows.columns}
    chosen = (rows["CHAN"] if "CHAN" in columns else np.arange(len(rows))) == channel
    if "POL" in columns and np.ptp(rows["POL"]):
        chosen &= rows["POL"] == stokes
    if not chosen.any() or not rows["BMAJ"][chosen][0] > 0:
        warn_of_metadata(f"The table of beams has none for channel {channel}; pass beam=.")
        return None
    major, minor, angle = (
        float(rows[key][chosen][0]) * (named_unit(columns[key].unit, ANGLE_WORDS) or usual)
        for key, usual in zip(keys, (*2 * [_BEAM_TABLES[table.name]], u.deg), strict=True)
    )
    return major if major == minor else u.Quantity([major, minor, angle], u.deg)
