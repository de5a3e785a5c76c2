"""The commands: each reads, calls the library, writes and prints."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

import astro_cmbwave as cw

from .._core import is_lazy
from ..io import MAP_FORMATS, TABLE_FORMATS
from ..maps import bad_pixels, grid_of
from ._demo import demo
from ._files import (
    FIGURE_FORMATS,
    check_outputs,
    input_maps,
    noise_options,
    show_table,
    write_figure,
)
from ._parser import UsageError
from ._search import clusters, cutouts, match, sources


def _write_map(sky: Any, args: argparse.Namespace) -> None:
    if args.output:
        sky.write(args.output, overwrite=args.overwrite)
        print(f"Wrote {args.output}")


def info(args: argparse.Namespace) -> None:
    check_outputs(args, {})
    (sky,) = input_maps(args)
    print(f"{args.map}: {sky!r}")
    good = ~bad_pixels(sky)
    count = int(good.sum())
    print(f"  good pixels: {count:,} of {sky.data.size:,}")
    if grid_of(sky).on_sky:
        print(f"  pixel size:  {sky.pixel_size:.4g}")
    if count:
        values = sky.filled() if is_lazy(sky.data) else sky.data[good]
        for name, statistic in (
            ("least", np.nanmin),
            ("greatest", np.nanmax),
            ("mean", np.nanmean),
            ("sigma", np.nanstd),
        ):
            value = float(statistic(values.astype(float)))
            print(f"  {name + ':':<13}{value:.5g} {sky.unit or ''}".rstrip())
    missing = [name for name in ("unit", "beam", "frequency") if getattr(sky, name) is None]
    if missing:
        print(
            f"  not stated:  {', '.join(missing)} (pass "
            f"{', '.join('--' + name for name in missing)})"
        )
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_map(sky))


def denoise(args: argparse.Namespace) -> None:
    from ..denoising import fit_denoiser

    check_outputs(args, MAP_FORMATS)
    options = {
        name: getattr(args, name) for name in ("rule", "keep") if getattr(args, name) is not None
    }
    if options and args.method != "sureshrink":
        raise UsageError("--rule and --keep belong to --method sureshrink; leave them out.")
    (sky,) = input_maps(args)
    model, fit = fit_denoiser(
        sky, method=args.method, levels=args.levels, **options, **noise_options(args, sky)
    )
    clean = model(sky)
    if args.method == "adaptive" and np.isnan(fit["rms_error"]):
        print(
            f"The error left cannot be estimated: the map shows less noise than {fit['noise']:.4g}."
        )
    elif args.method == "adaptive":
        print(
            f"RMS noise {fit['noise']:.4g} before; estimated RMS error {fit['rms_error']:.4g} "
            "after."
        )
    else:
        show_table(QTable({"level": np.arange(1, len(fit["risk"]) + 1)} | fit))
    _write_map(clean, args)
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_denoised(sky, clean))
    if not args.output:
        print("To keep the denoised map, pass -o FILE.")


def compress(args: argparse.Namespace) -> None:
    check_outputs(args, {".asdf": "asdf"})
    (sky,) = input_maps(args)
    packed = cw.compress(
        sky,
        rms_error=args.rms_error,
        ratio=args.ratio,
        denoise=args.denoise,
        **noise_options(args, sky),
    )
    _write_map(packed, args)
    size = Path(args.output).expanduser().stat().st_size
    print(
        f"{size:,} bytes, {packed.ratio * packed.nbytes / size:.1f} times smaller; RMS error "
        f"{packed.rms_error:.3g}."
    )
    if sky.uncertainty is not None:
        print("The uncertainty is not stored.")
    write_figure(
        args.plot, args.overwrite, lambda plotting: plotting.plot_denoised(sky, packed.decompress())
    )


def decompress(args: argparse.Namespace) -> None:
    check_outputs(args, MAP_FORMATS)
    packed = cw.read_asdf(args.map).get("map")
    if not isinstance(packed, cw.CompressedMap):
        raise UsageError(
            f"{args.map} holds no compressed map; pass a file from 'cmbwave compress'."
        )
    sky = packed.decompress(drop_levels=args.drop_levels)
    _write_map(sky, args)
    write_figure(args.plot, args.overwrite, lambda plotting: plotting.plot_map(sky))


def _spectrum(args: argparse.Namespace, sky: Any) -> Any:
    if args.model == "power-law":
        return cw.power_law_spectrum(
            args.quadrupole, args.index, lmax=int(np.sqrt(0.75 * sky.data.size)) - 1
        )
    return None if args.model == "noise" else args.model


def power(args: argparse.Namespace) -> None:
    from ..maps import as_sphere
    from ..statistics import without_low_modes

    check_outputs(args, {ending: kind for ending, kind in TABLE_FORMATS.items() if kind != "ds9"})
    sky = as_sphere(input_maps(args)[0], "cmbwave power")
    options = {"levels": args.levels, "gaps": args.gaps} | noise_options(args, sky)
    test = None
    if args.model is None:
        table = cw.scale_power(
            without_low_modes(sky, options.get("noise"), args.remove),
            patches=args.patches,
            **options,
        )
    else:
        simulation = {
            "pixel_window": args.pixel_window,
            "simulations": args.simulations,
            "rng": args.seed,
        }
        test = cw.null_test(
            sky,
            _spectrum(args, sky),
            patches=args.patches,
            remove=args.remove,
            **options,
            **simulation,
        )
        table = test.table
    show_table(table)
    if test is not None:
        print(
            f"Against {args.simulations} simulations of {args.model}: p = {test.p_value:.3g}, "
            "allowing for all rows."
        )
    elif table.meta["weights"] == "area":
        print("For z, the noise must be known; pass --noise.")
    if args.output:
        cw.write_table(table, args.output, overwrite=args.overwrite, key="power")
        print(f"Wrote {args.output}")
    write_figure(
        args.plot,
        args.overwrite,
        lambda plotting: plotting.plot_power(table) if test is None else test.plot(),
    )


def plot(args: argparse.Namespace) -> None:
    check_outputs(args, FIGURE_FORMATS)
    (sky,) = input_maps(args)
    marked = None if args.sources is None else cw.read_catalogue(args.sources)
    options = {"vmin": args.vmin, "vmax": args.vmax, "title": args.title}
    write_figure(
        args.output, args.overwrite, lambda plotting: plotting.plot_sources(sky, marked, **options)
    )


def _cluster(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "--scheduler needs dask; install it with: pip install 'dask[distributed]'"
        ) from None
    return Client(address, timeout=10)


def run(args: argparse.Namespace) -> None:
    commands = (
        demo,
        info,
        denoise,
        compress,
        decompress,
        sources,
        clusters,
        match,
        cutouts,
        power,
        plot,
    )
    with _cluster(getattr(args, "scheduler", None)):
        {command.__name__: command for command in commands}[args.command](args)
