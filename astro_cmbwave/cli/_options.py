"""Kinds of value, and the flags that most commands share."""

import argparse
import re
from typing import Any

TABLE_ENDINGS = ".asdf, .fits, .ecsv, .vot, .csv or .reg"


def quantity(text: str) -> Any:
    """A number with its unit, as in 30arcmin or 20uK_CMB; or a bare number."""
    from ..instrument import on_scale, parse_unit

    parts = re.fullmatch(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", text)
    try:
        unit, scale = parse_unit(parts[2]) if parts else (None, None)
    except ValueError:
        parts = None
    if parts is None:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number with a unit, such as 30arcmin or 22.8GHz"
        )
    return float(parts[1]) if unit is None else on_scale(float(parts[1]) * unit, scale)


def quantities(text: str) -> list[Any]:
    return list(map(quantity, text.split(",")))


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def word_or_numbers(words: tuple[str, ...], text: str) -> Any:
    if text in words:
        return text
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number, list with commas, or {' or '.join(map(repr, words))}"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers


def add_reading(
    parser: argparse.ArgumentParser, *, several: bool = False, stokes: bool = False
) -> None:
    if several:
        parser.add_argument(
            "map", metavar="MAP", nargs="+", help="FITS or ASDF; several are bands of one sky"
        )
    else:
        parser.add_argument("map", metavar="MAP", help="a FITS or ASDF file")
    add = parser.add_argument_group("reading the map").add_argument
    each = several * ", or a list with commas, one for each map"
    add("--field", type=_number_or_name, help="column, image plane or ASDF key")
    add("--hdu", type=_number_or_name, help="FITS extension")
    add("--frame", help="galactic, ecliptic or equatorial, if the file does not say")
    add("--order", help="ring or nested, if the file does not say")
    add("--nside", type=int, help="bring a HEALPix map to this resolution")
    add("--unit", help="of the values, such as uK_CMB, if the file does not say")
    add(
        "--beam",
        help=f"FWHM such as 1deg, or a file: b_ell, a profile, a PSF or a map of beams{each}",
    )
    add("--frequency", help=f"such as 22.8GHz{each}")
    add(
        "--bandpass",
        help=f"a name such as planck_217, or a file of frequency and transmission{each}",
    )
    add("--temperature-scale", help="cmb or rj, if the unit does not say")
    add("--mask", metavar="FILE", help="a mask with 1 for good pixels")
    add("--mask-field", type=_number_or_name, help="its column or plane")
    add("--galactic-cut", type=quantity, metavar="ANGLE", help="mask |b| below this, such as 20deg")
    add("--sigma0", type=quantity, help="noise of one observation, to go with N_OBS")
    add("--inverse-variance", metavar="FILE", help=f"a map of 1/sigma^2{each}")
    add(
        "--lazy",
        action="store_true",
        help="work piece by piece through dask (the default over 1 GB)",
    )
    if stokes:
        add(
            "--stokes",
            action="store_true",
            help="each MAP holds Q and U, and perhaps I; or is I.fits,Q.fits,U.fits",
        )
        add("--convention", choices=["cosmo", "iau"], help="of U's sign, if the file does not say")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")


def add_writing(
    parser: argparse.ArgumentParser,
    endings: str | None,
    *,
    required: bool = False,
    plot: bool = True,
) -> None:
    if endings:
        parser.add_argument(
            "-o", "--output", metavar="FILE", required=required, help=f"ending in {endings}"
        )
    if plot:
        parser.add_argument("--plot", metavar="FILE", help="also draw a figure: .png, .pdf or .svg")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_noise(parser: argparse.ArgumentParser, *, correlated: bool) -> None:
    parser.add_argument(
        "--noise", help="sigma in a pixel, such as 30uK, or a map of it (default: the map's own)"
    )
    if correlated:
        parser.add_argument(
            "--half-difference", metavar="FILE", help="(A - B) / 2, for noise that is not white"
        )
        parser.add_argument(
            "--noise-cl", metavar="FILE", help="instead, its spectrum, in CAMB's format"
        )
