"""What other extensions hold for an image: its mask, its errors, and a beam for each plane."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from ..._core import Array, is_lazy, warn_of_metadata
from ...maps import either, uncertainty_of
from ._cards import ANGLE_WORDS, named_unit
from ._header import header_beam, noise_factor, stated_unit_text

# As CCDData writes them.
MASK_EXTENSION, UNCERTAINTY_EXTENSION = "MASK", "UNCERT"
_UNCERTAINTIES = {k.__name__: k for k in (StdDevUncertainty, VarianceUncertainty, InverseVariance)}
# Extensions that are not 0 where a pixel is bad, and those that are 0 where it was not observed.
_FLAGS = (MASK_EXTENSION, "FLAG", "FLAGS", "BPM")
_COVERAGE = ("COVERAGE", "EXP_TIME", "EXPOSURE", "HITS", "NHITS", "WEIGHT", "WEIGHTS", "WHT")
_NOISE: dict[str, type] = dict.fromkeys(
    (UNCERTAINTY_EXTENSION, "ERROR", "ERRORS", "ERR", "UNC", "SIGMA", "STDEV", "STDDEV", "RMS"),
    StdDevUncertainty,
)
_NOISE |= dict.fromkeys(("VARIANCE", "VAR", "STAT"), VarianceUncertainty)
_NOISE |= dict.fromkeys(("IVAR", "INVVAR"), InverseVariance)
# These hold no sky either, but their bits need not mean a bad pixel.
_UNUSED = ("QUALITY", "DQ")


def is_companion(hdu: Any) -> bool:
    return hdu.name.upper() in (*_FLAGS, *_COVERAGE, *_NOISE, *_UNUSED)


def _owned(hdus: fits.HDUList, hdu: Any, names: Iterable[str]) -> list[Any]:
    """The extensions of these names that go with this image, best first."""
    images = [one for one in hdus if one.is_image and len(one.shape) > 1]
    peers = [one for one in images if not is_companion(one) and one.shape == hdu.shape]
    found = []
    for name in names if hdu in peers else ():
        named = [one for one in images if one.name.upper() == name and one is not hdu]
        if len({one.ver for one in named} | {one.ver for one in peers}) > 1:
            named = [one for one in named if one.ver == hdu.ver]
        elif len(named) > 1:  # each follows its own image
            later = images[images.index(hdu) + 1 :]
            named = [one for one in itertools.takewhile(is_companion, later) if one in named]
        elif name in _NOISE and hdu is not peers[0]:
            named = []
        found += named[:1]
    return found


def _noise(extension: Any, values: Array, unit: Any, own_unit: Any) -> NDUncertainty | None:
    """``unit`` is the map's, and ``own_unit`` what its file says, which the caller may overrule."""
    stated = extension.header.get("UTYPE")
    kind = _NOISE[extension.name.upper()] if stated is None else _UNCERTAINTIES.get(stated)
    if kind is None:
        warn_of_metadata(
            f"Extension {extension.name} is an {stated}, so it is left out; set the map's "
            "uncertainty yourself."
        )
        return None
    if stated is None:  # archives put 0 where they could not measure the error
        if not is_lazy(values) and not np.any(values > 0):
            warn_of_metadata(
                f"Extension {extension.name} is empty, so the map has no uncertainty; pass the "
                "noise yourself."
            )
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
    load: Callable[[Any], Array],
    unit: Any,
    own_unit: Any,
) -> dict[str, Any]:
    """The options ``mask`` and ``uncertainty``. ``load`` gives an extension's matching plane."""

    def fitting(names: Iterable[str]) -> Iterator[Any]:
        for one in _owned(hdus, hdu, names):
            if one.shape in (hdu.shape, plane_shape):
                yield one
            elif not any(
                other.is_image and other.shape == one.shape and not is_companion(other)
                for other in hdus
            ):
                warn_of_metadata(
                    f"Extension {one.name} has shape {one.shape} but the image {hdu.shape}, so it "
                    "is left out; read it with hdu= and regrid it."
                )

    mask = None
    for one in fitting((*_FLAGS, *_COVERAGE)):
        bad = load(one) != 0 if one.name.upper() in _FLAGS else ~(load(one) > 0)
        if one.name.upper() != MASK_EXTENSION and not is_lazy(bad) and bad.all():
            warn_of_metadata(
                f"Extension {one.name} would mask every pixel, so it is left out; check the file."
            )
        else:
            mask = either(mask, bad)
    noise = next(fitting(_NOISE), None)
    return {
        "mask": mask,
        "uncertainty": None if noise is None else _noise(noise, load(noise), unit, own_unit),
    }


def plane_beam(
    hdus: fits.HDUList, header: fits.Header, plane: Mapping[int, int]
) -> u.Quantity | None:
    """From CASA's table of beams, or from cards numbered by channel; None if there are neither."""
    is_stokes = {axis: str(header.get(f"CTYPE{axis}")).upper() == "STOKES" for axis in plane}
    channel, stokes = (
        max((plane[a] for a in plane if is_stokes[a] == s), default=0) for s in (False, True)
    )
    keys = ("BMAJ", "BMIN", "BPA")
    if "BEAMS" not in hdus or hdus["BEAMS"].is_image:
        cards = [
            (key, header[f"{key}{channel + 1}"]) for key in keys if f"{key}{channel + 1}" in header
        ]
        return header_beam(fits.Header(cards))
    rows = hdus["BEAMS"].data
    columns = {column.name.upper(): column for column in rows.columns}
    chosen = (rows["CHAN"] if "CHAN" in columns else np.arange(len(rows))) == channel
    if "POL" in columns and np.ptp(rows["POL"]):
        chosen &= rows["POL"] == stokes
    if not chosen.any() or not rows["BMAJ"][chosen][0] > 0:
        warn_of_metadata(f"The table of beams has none for channel {channel}; pass beam=.")
        return None
    major, minor, angle = (
        float(rows[key][chosen][0]) * (named_unit(columns[key].unit, ANGLE_WORDS) or usual)
        for key, usual in zip(keys, (u.arcsec, u.arcsec, u.deg), strict=True)
    )
    return major if major == minor else u.Quantity([major, minor, angle], u.deg)
