"""The commands that start from known positions or fluxes: stack, remove and completeness."""

import argparse
from typing import Any

import astropy.units as u

import astro_cmbwave as cw

from ..io import MAP_FORMATS, TABLE_FORMATS
from ._files import (
    check_outputs,
    input_maps,
    show_table,
    shown_map,
    write_figure,
    write_map,
    write_rows,
)
from ._parser import UsageError
from ._search import finder_settings


def _positions(args: argparse.Namespace) -> Any:
    return cw.read_catalogue(args.catalogue, columns=args.columns, frame=args.catalogue_frame)


def stack(args: argparse.Namespace) -> None:
    check_outputs(args, TABLE_FORMATS)
    positions, (sky,) = _positions(args), input_maps(args)
    names = "size", "weights", "angles", "pixel_size", "subtract_background"
    result = cw.stack(
        sky, positions, rng=args.seed, **{name: getattr(args, name) for name in names}
    )
    print(f"Stacked {result.is_used.sum()} of {len(positions)} rows.")
    show_table(result.profile)
    if args.output and args.output.lower().endswith(tuple(set(MAP_FORMATS) - {".asdf"})):
        write_map(result.map, args)
    else:
        write_rows(args, result.profile, {"stack": result})
    write_figure(args.plot, args.overwrite, lambda _: result.plot())


def remove(args: argparse.Namespace) -> None:
    check_outputs(args, MAP_FORMATS)
    table, (sky,) = _positions(args), input_maps(args)
    clean = cw.remove_sources(sky, table, method=args.method, radius=args.radius, fwhm=args.fwhm)
    write_map(clean, args)
    write_figure(
        args.plot,
        args.overwrite,
        lambda plotting: plotting.plot_denoised(shown_map(sky), shown_map(clean)),
    )


def completeness(args: argparse.Namespace) -> None:
    check_outputs(args, TABLE_FORMATS)
    if len({isinstance(flux, u.Quantity) for flux in args.fluxes}) > 1:
        raise UsageError("Give a unit with each of the --fluxes, such as 0.5Jy,1Jy.")
    fluxes = u.Quantity(args.fluxes) if isinstance(args.fluxes[0], u.Quantity) else args.fluxes
    finder: Any = (
        cw.WaveletSourceFinder(**finder_settings(args, "fwhm", "max_size"))
        if args.theta500 is None
        else cw.ClusterFinder(**finder_settings(args))
    )
    maps, names = input_maps(args), ("count", "radius", "major", "minor", "theta500")
    options = {name: getattr(args, name) for name in names}
    table = cw.completeness(finder, maps if maps[1:] else maps[0], fluxes, rng=args.seed, **options)
    show_table(table)
    write_rows(args, table, {"completeness": table})
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_completeness(table))
