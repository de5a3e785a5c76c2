"""The commands for cut skies: inpaint, and eb."""

import argparse

import astro_cmbwave as cw

from ..io import MAP_FORMATS
from ._files import check_outputs, input_maps, shown_map, write_figure, write_map


def inpaint(args: argparse.Namespace) -> None:
    check_outputs(args, MAP_FORMATS)
    (sky,) = input_maps(args)
    options = {name: getattr(args, name) for name in ("method", "cl", "noise", "pixel_window")}
    filled = cw.inpaint(sky, rng=args.seed, **options)
    write_map(filled, args)
    write_figure(args.plot, args.overwrite, lambda _: shown_map(filled).plot())


def eb(args: argparse.Namespace) -> None:
    check_outputs(args, MAP_FORMATS)
    (stokes,) = input_maps(args)
    wanted = stokes.to_eb(lmax=args.lmax, method=args.method)["eb".index(args.mode)]
    write_map(wanted, args)
    write_figure(args.plot, args.overwrite, lambda _: wanted.plot())
