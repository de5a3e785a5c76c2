"""The command line's arguments."""

import argparse
import re
from functools import partial
from typing import Any, NoReturn

from .. import __version__

_TABLE_ENDINGS = ".asdf, .fits, .ecsv, .vot, .csv or .reg"


class UsageError(Exception):
    """The arguments make no sense."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later version adds a flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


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


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _reading(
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


def _writing(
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


def _noise(parser: argparse.ArgumentParser, *, correlated: bool) -> None:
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


def _search(parser: argparse.ArgumentParser, *, stokes: bool = False) -> None:
    _reading(parser, several=True, stokes=stokes)
    _writing(parser, _TABLE_ENDINGS)
    add = parser.add_argument
    threshold = parser.add_mutually_exclusive_group().add_argument
    threshold("--snr", type=float, default=5.0, help="least signal to noise (default: 5)")
    threshold("--fdr", type=float, help="instead, a false-discovery rate such as 0.05")
    add("--beam-error", type=float, help="as a share of its peak (default: 0.01)")
    add(
        "--pixel-window",
        action=argparse.BooleanOptionalAction,
        help="whether pixels are means over their area (default: unless in Jy/beam, or with a PSF)",
    )
    add(
        "--transfer",
        metavar="FILE",
        help="a FITS image of what filtering left, with lx and ly as its axes",
    )
    add("--cutouts", metavar="FILE", help="also draw stamps of the first rows: .png, .pdf or .svg")
    add("--match", metavar="CATALOGUE", help="cross-match with this file")
    _matching(parser, alone=False)


def _angle_or_name(text: str) -> Any:
    return (
        quantity(text)
        if re.match(r"[\d.]+(e-?\d+)?\s*(arcsec|arcmin|deg|mas|rad|$)", text)
        else text
    )


def _matching(parser: argparse.ArgumentParser, *, alone: bool) -> None:
    """Where matching is all that a command does, its flags need no ``match-``."""
    add = parser.add_argument_group("matching").add_argument

    def flags(name: str) -> list[str]:
        return [f"--match-{name}", f"--{name}"][: 1 + alone]

    add(
        "--radius",
        type=_angle_or_name,
        metavar="ANGLE",
        help="or a column of either table (default: half the beam; for clusters, all)",
    )
    add(*flags("method"), choices=["nearest", "likelihood"], help="(default: nearest)")
    add("--prior", action="append", metavar="COLUMN", help="a flux, say; may be given again")
    add("--footprint", metavar="FILE", help="where the catalogue looked: a MOC, a mask or a map")
    for side in "source", "catalogue":
        add(
            f"--{side}-error",
            type=_angle_or_name,
            metavar="ERROR",
            help="1 sigma: an angle, or a column (default: position_err)",
        )
    add("--systematic", type=quantity, metavar="ANGLE", help="an error to add to every pair's")
    add("--min-probability", type=float, metavar="P", help="leave less probable pairs unmatched")
    add("--prefix", help="of the catalogue's columns (default: catalogue_)")
    add(
        *flags("columns"),
        nargs=2,
        metavar=("LON", "LAT"),
        help="the catalogue's position columns, by name or as col2 col3",
    )
    add(*flags("frame"), help="their frame (default: by their names)")
    add(*flags("encoding"), help="its text encoding, if not UTF-8")


def _match(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", metavar="SOURCES", help="a table with positions")
    parser.add_argument("match", metavar="CATALOGUE", help="the table to find them in")
    _writing(parser, _TABLE_ENDINGS)
    parser.add_argument(
        "--flux", metavar="COLUMN", help="draw our flux against this of the catalogue"
    )
    _matching(parser, alone=True)


def _row_numbers(text: str) -> list[int]:
    if not re.fullmatch(r"\d{1,9}(-\d{1,9})?(,\d{1,9}(-\d{1,9})?)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is no list of rows, such as 1-5,8")
    spans = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [row for span in spans for row in range(span[0], span[-1] + 1)[:1000]]


def _cutouts(parser: argparse.ArgumentParser) -> None:
    _reading(parser, several=True)
    _writing(parser, ".png, .pdf or .svg", required=True, plot=False)
    add = parser.add_argument
    add("--sources", metavar="TABLE", required=True, help="of sources or clusters, matched or not")
    add("--rows", type=_row_numbers, help="counted from 1, such as 1-5,8 (default: the first 12)")
    add("--size", type=quantity, help="an angle, or a number of pixels (default: 8 beams or more)")
    add("--no-residual", action="store_true", help="leave out the stamps after subtraction")


def _word_or_numbers(words: tuple[str, ...], text: str) -> Any:
    if text in words:
        return text
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number, list with commas, or {' or '.join(map(repr, words))}"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers


def _sources(parser: argparse.ArgumentParser) -> None:
    _search(parser, stokes=True)
    add = parser.add_argument
    add("--fwhm", type=quantity, help="the sources' width in pixels, for an image with no WCS")
    add(
        "--max-size",
        type=quantity,
        metavar="SIZE",
        help="the widest FWHM tried, as an angle or in pixels; 0 for points (default: 6 beams)",
    )
    add("--method", choices=["matched", "sureshrink"], default="matched")
    add("--sign", choices=["positive", "negative", "both"], default="positive")
    add(
        "--spectral-index",
        type=partial(_word_or_numbers, ("any",)),
        default=0.0,
        help="for several maps: a number, a list with commas, or any (default: 0)",
    )
    add(
        "--deboost",
        type=float,
        metavar="SLOPE",
        help="correct fluxes for counts of this slope, such as -2.5",
    )


def _clusters(parser: argparse.ArgumentParser) -> None:
    _search(parser)
    add = parser.add_argument
    add(
        "--theta500",
        type=lambda text: list(map(quantity, text.split(","))),
        metavar="ANGLES",
        help="the sizes to try, such as 1arcmin,2arcmin",
    )
    add(
        "--profile",
        type=float,
        nargs=4,
        metavar=("C500", "GAMMA", "ALPHA", "BETA"),
        help="of the pressure (default: the universal one)",
    )


def _ilc(parser: argparse.ArgumentParser) -> None:
    _reading(parser, several=True, stokes=True)
    _writing(parser, ".fits or .asdf, which also holds the weights", required=True)
    add, component = parser.add_argument, partial(_word_or_numbers, ("cmb", "sz"))
    add(
        "--component",
        type=component,
        help="cmb (the default), sz, a spectral index, or a value for each map",
    )
    add("--deproject", type=component, action="append", help="another to null; may be repeated")
    add("--output-beam", type=quantity, metavar="FWHM", help="(default: the sharpest band's)")
    add("--levels", type=int, help="of the needlets (default: as many as fit)")
    add("--weights", metavar="FILE", help="apply those in this earlier ASDF output")


def _power(parser: argparse.ArgumentParser) -> None:
    _reading(parser)
    _writing(parser, ".asdf, .fits, .ecsv, .vot or .csv")
    _noise(parser, correlated=False)
    add = parser.add_argument
    add("--levels", type=int, default=3, help="(default: 3)")
    add(
        "--transform",
        default="haar",
        help="haar (the default), needlets, mexican, or for an image a wavelet such as db4",
    )
    add(
        "--width", type=float, help="the ratio in ell of one needlet level to the next (default: 2)"
    )
    add("--cross", metavar="FILE", help="give the cross-power with this map")
    add("--moments", action="store_true", help="add skewness, kurtosis and the extremes")
    add(
        "--statistic",
        choices=["power", "skewness", "kurtosis", "minimum", "maximum"],
        default="power",
        help="to compare with --model",
    )
    add("--patches", type=int, metavar="RESOLUTION", help="one block of rows for each such pixel")
    add("--gaps", choices=["adapt", "discard"], default="adapt")
    add("--remove", choices=["monopole", "dipole"], help="fit and remove this first")
    add(
        "--model",
        help="compare with simulations of: noise, lcdm, scdm, power-law, or a CAMB or CLASS file",
    )
    add("--quadrupole", type=quantity, default="18uK", help="of the power law (default: 18uK)")
    add("--index", type=float, default=1.0, help="of the power law (default: 1)")
    add("--pixel-window", action="store_true", help="the map's pixels are means over their area")
    add("--simulations", type=int, default=1000, help="(default: 1000)")
    add("--seed", type=int, default=0, help="(default: 0)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="cmbwave", description="Wavelet analysis of CMB and other sky maps.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary.capitalize() + ".")

    demo = command("demo", "simulate a sky, denoise it and find its sources")
    _writing(demo, ".asdf (default: cmbwave_demo.asdf, and a PNG beside it)")
    demo.add_argument("--seed", type=int, default=0, help="(default: 0)")

    info = command("info", "describe a map")
    _reading(info)
    _writing(info, None)

    denoise = command("denoise", "remove a map's noise")
    _reading(denoise, several=True, stokes=True)
    _writing(denoise, ".fits or .asdf; for several maps, .asdf")
    denoise.add_argument("--joint", action="store_true", help="denoise the bands together")
    _noise(denoise, correlated=True)
    denoise.add_argument("--method", choices=["sureshrink", "adaptive"], default="sureshrink")
    denoise.add_argument("--levels", type=int, help="(default: 3, or 5 for adaptive)")
    denoise.add_argument("--rule", choices=["soft", "hard"], help="of sureshrink (default: soft)")
    denoise.add_argument(
        "--keep", type=float, help="share of details for sureshrink to keep, such as 0.1"
    )

    compress = command("compress", "compress a map to a given error or size")
    _reading(compress, several=True, stokes=True)
    _writing(compress, ".asdf", required=True)
    _noise(compress, correlated=True)
    compress.add_argument("--rms-error", type=quantity, help="the most allowed, such as 1uK")
    compress.add_argument("--max-error", type=quantity, help="instead, a bound on every pixel's")
    compress.add_argument(
        "--relative", action="store_true", help="the error is a share of each pixel's sigma"
    )
    compress.add_argument("--keep-uncertainty", action="store_true", help="store sigma too")
    compress.add_argument(
        "--rounding", action="store_true", help="only round the pixels: larger, with a white error"
    )
    compress.add_argument("--ratio", type=float, help="instead, how many times smaller")
    compress.add_argument("--denoise", action="store_true", help="denoise first")

    decompress = command("decompress", "turn a compressed file back into a map")
    decompress.add_argument("map", metavar="MAP", help="a file from 'cmbwave compress'")
    _writing(decompress, ".fits or .asdf", required=True)
    decompress.add_argument(
        "--drop-levels", type=int, default=0, help="skip the finest levels, for a preview"
    )

    _sources(command("sources", "find point sources, and match them with a catalogue"))
    _clusters(command("clusters", "find galaxy clusters, and match them with a catalogue"))
    _match(command("match", "match a table of sources with a catalogue"))
    _cutouts(command("cutouts", "draw stamps of a table's rows in each band"))
    _ilc(command("ilc", "separate the CMB, Compton y or another component from several bands"))
    _power(command("power", "split a map's power by scale, and test it for structure"))

    plot = command("plot", "draw a map")
    _reading(plot, stokes=True)
    _writing(plot, ".png, .pdf or .svg", required=True, plot=False)
    plot.add_argument("--sources", metavar="CATALOGUE", help="mark these")
    plot.add_argument("--vmin", type=quantity, help="bottom of the colour scale")
    plot.add_argument("--vmax", type=quantity, help="top of the colour scale")
    plot.add_argument("--title")
    return parser
