"""The commands that make, match and show tables of sources and clusters."""

import argparse
from typing import Any

import astropy.units as u

import astro_cmbwave as cw

from .._core import is_lazy
from ..catalogues import coord_column
from ..instrument import beam_fwhm
from ..io import TABLE_FORMATS
from ..maps import Optics
from ._files import (
    FIGURE_FORMATS,
    check_outputs,
    input_maps,
    show_table,
    shown_map,
    transfer_in,
    write_figure,
    write_rows,
)
from ._parser import UsageError

_SHOWN_ROWS = 10
_MATCH_OPTIONS = (
    "prior",
    "source_error",
    "catalogue_error",
    "systematic",
    "min_probability",
    "prefix",
    "footprint",
)


def _settings(args: argparse.Namespace, *own: str) -> dict[str, Any]:
    check_outputs(args, TABLE_FORMATS)
    for name in ("radius", "match_method", *_MATCH_OPTIONS):
        if getattr(args, name) is not None and args.match is None:
            raise UsageError(f"--{name.replace('_', '-')} goes with --match CATALOGUE.")
    return finder_settings(args, *own)


def finder_settings(args: argparse.Namespace, *own: str) -> dict[str, Any]:
    names = "snr", "fdr", "beam_error", "pixel_window", *own
    settings = {name: vars(args).get(name) for name in names}
    settings["transfer"] = args.transfer and transfer_in(args.transfer)
    return {name: value for name, value in settings.items() if value is not None}


def _catalogue(args: argparse.Namespace) -> Any:
    return cw.read_catalogue(
        args.match, columns=args.match_columns, frame=args.match_frame, encoding=args.match_encoding
    )


def _matched(args: argparse.Namespace, table: Any, catalogue: Any, beam: Any) -> Any:
    # A cluster's centre differs from one kind of survey to another.
    beams = 1 if "theta500" in table.colnames else 0.5
    radius = beams * beam if args.radius is None else args.radius
    options = {name: getattr(args, name) for name in _MATCH_OPTIONS} | {"method": args.match_method}
    match = cw.crossmatch(
        table, catalogue, radius=radius, **{k: v for k, v in options.items() if v is not None}
    )
    within = f"each row's {radius}" if isinstance(radius, str) else f"{radius.to(u.arcmin):.3g}"
    print(
        f"{len(match)} match the catalogue within {within}; about "
        f"{match.expected_false:.1f} "
        f"{'are wrong' if args.match_method == 'likelihood' else 'would by chance'}."
    )
    for name, fact in match._facts().items():
        if name.startswith(("Not covered", "With", "Prior", "Offset")):
            print(f"{name}: {fact}")
    return match


def show_and_write(
    args: argparse.Namespace, table: Any, rows: Any = slice(None), **others: Any
) -> None:
    """The first of the ``rows`` are shown. The ``others`` go beside the table into an ASDF file."""
    if len(table):
        names = table.colnames
        place = [name] if (name := coord_column(table)) else ["x_centroid", "y_centroid"]
        flux = next((name for name in ("y0", "flux_density") if name in names), "flux")
        shown = ["id", *place, "snr", "theta500", flux, f"{flux}_err", f"{flux}_limit", "flags"]
        shown += ["major", "minor"] * ("is_resolved" in names and bool(table["is_resolved"].any()))
        shown += ["p_flux_density", "polarisation_angle", "separation", "probability"]
        show_table(table[[name for name in shown if name in names]][rows][:_SHOWN_ROWS])
    tree = {name: one for name, one in others.items() if one is not None}
    write_rows(args, table, tree | {"sources": table})


def _search(args: argparse.Namespace, finder: Any, noun: str, slope: float | None = None) -> None:
    catalogue, match = None if args.match is None else _catalogue(args), None
    maps = input_maps(args)
    table, stored = finder._search(maps if maps[1:] else maps[0], None), maps[0]
    maps = list(map(shown_map, maps))
    table = table if slope is None else cw.deboost(table, slope=slope)
    print(f"Found {len(table)} {noun}(s) with S/N of at least {table.meta['snr']:.3g}.")
    if catalogue is not None:
        beam = args.radius is None and Optics.of(maps[0], finder.fwhm, fluxes=False).fwhm
        match = _matched(args, table, catalogue, beam * u.rad)
        table = match.table
    show_and_write(args, table, map=None if is_lazy(maps[0].data) else stored, match=match)
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_sources(maps[0], table))
    if len(table):
        write_figure(
            args.cutouts, args.overwrite, lambda plotting: plotting.plot_cutouts(maps, table)
        )


def sources(args: argparse.Namespace) -> None:
    settings = _settings(args, "fwhm", "max_size", "method", "sign", "spectral_index")
    _search(args, cw.WaveletSourceFinder(**settings), "source", args.deboost)


def clusters(args: argparse.Namespace) -> None:
    _search(args, cw.ClusterFinder(**_settings(args, "theta500", "profile")), "cluster")


def match(args: argparse.Namespace) -> None:
    check_outputs(args, TABLE_FORMATS)
    if args.flux and not args.plot:
        raise UsageError("--flux goes with --plot FILE.")
    table = cw.read_catalogue(args.sources)
    beam = table.meta.get("fwhm")
    if args.radius is None and not isinstance(beam, u.Quantity):
        raise UsageError(f"{args.sources} does not hold its beam; pass --radius, such as 5arcmin.")
    found = _matched(args, table, _catalogue(args), args.radius is None and beam_fwhm(beam) * u.rad)
    show_and_write(args, found.table, match=found)
    write_figure(args.plot, args.overwrite, lambda _: found.plot(flux=args.flux))


def cutouts(args: argparse.Namespace) -> None:
    check_outputs(args, FIGURE_FORMATS)
    table, maps = cw.read_catalogue(args.sources), input_maps(args)
    if (
        len(table)
        and args.rows is not None
        and not all(1 <= row <= len(table) for row in args.rows)
    ):
        raise UsageError(f"--rows must lie from 1 to {len(table)}, the length of the table.")
    options = {"size": args.size, "residual": not args.no_residual}
    options["rows"] = args.rows and [row - 1 for row in args.rows]
    write_figure(
        args.output, args.overwrite, lambda plotting: plotting.plot_cutouts(maps, table, **options)
    )
