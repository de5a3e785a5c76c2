"""The commands that search a map: ``sources`` and ``clusters``."""

import argparse
from typing import Any

import astropy.units as u

import astro_cmbwave as cw

from .._core import is_lazy
from ..io import TABLE_FORMATS
from ..maps import Optics
from ._files import check_outputs, input_maps, show_table, transfer_in, write_figure
from ._parser import UsageError

_SHOWN_ROWS = 10


def _settings(args: argparse.Namespace, *own: str) -> dict[str, Any]:
    check_outputs(args, TABLE_FORMATS)
    if args.radius is not None and args.match is None:
        raise UsageError("--radius goes with --match CATALOGUE.")
    settings = {
        name: getattr(args, name) for name in ("snr", "fdr", "beam_error", "pixel_window", *own)
    }
    settings["transfer"] = args.transfer and transfer_in(args.transfer)
    return {name: value for name, value in settings.items() if value is not None}


def _search(args: argparse.Namespace, finder: Any, noun: str, slope: float | None = None) -> None:
    options = {
        "columns": args.match_columns,
        "frame": args.match_frame,
        "encoding": args.match_encoding,
    }
    catalogue = None if args.match is None else cw.read_catalogue(args.match, **options)
    maps = input_maps(args)
    table = finder._search(maps, None)
    table = table if slope is None else cw.deboost(table, slope=slope)
    print(f"Found {len(table)} {noun}(s) with S/N of at least {table.meta['snr']:.3g}.")
    if catalogue is not None:
        # A cluster's centre differs from one kind of survey to another.
        beams = 1 if noun == "cluster" else 0.5
        beam = (
            Optics.of(maps[0], finder.fwhm, fluxes=False).fwhm * u.rad
            if args.radius is None
            else None
        )
        radius = args.radius if beam is None else beams * beam
        match = cw.crossmatch(table, catalogue, radius=radius)
        table = match.table
        print(
            f"{len(match)} match the catalogue within {radius.to(u.arcmin):.3g}; about "
            f"{match.chance_rate * len(table):.1f} would by chance."
        )
    if len(table):
        names = table.colnames
        place = ["sky_centroid"] if "sky_centroid" in names else ["x_centroid", "y_centroid"]
        flux = next(name for name in ("y0", "flux_density", "flux") if name in names)
        shown = ["id", *place, "snr", "theta500", flux, f"{flux}_err", "flags", "separation"]
        show_table(table[[name for name in shown if name in names]][:_SHOWN_ROWS])
    if args.output:
        if args.output.lower().endswith(".asdf") and not is_lazy(maps[0].data):
            cw.write_asdf({"map": maps[0], "sources": table}, args.output, overwrite=args.overwrite)
        else:
            cw.write_table(table, args.output, overwrite=args.overwrite)
        print(f"Wrote {args.output}")
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_sources(maps[0], table))


def sources(args: argparse.Namespace) -> None:
    finder = cw.WaveletSourceFinder(**_settings(args, "fwhm", "method", "sign", "spectral_index"))
    _search(args, finder, "source", args.deboost)


def clusters(args: argparse.Namespace) -> None:
    _search(args, cw.ClusterFinder(**_settings(args, "theta500", "profile")), "cluster")
