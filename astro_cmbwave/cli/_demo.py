"""``cmbwave demo``: the whole chain on a simulated sky, judged against the truth."""

import argparse
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

import astro_cmbwave as cw

from ._files import check_outputs, write_figure

_NSIDE, _BEAM, _NOISE = 128, 1.2 * u.deg, 70 * u.uK
_SOURCES, _FAINTEST = 150, 6 * u.Jy


def demo(args: argparse.Namespace) -> None:
    args.output = args.output or "cmbwave_demo.asdf"
    args.plot = args.plot or str(Path(args.output).with_suffix(".png"))
    check_outputs(args, {".asdf": "asdf"})
    rng = np.random.default_rng(args.seed)

    print(
        f"Simulating a LCDM sky at nside {_NSIDE}, with {_SOURCES} sources and {_NOISE:.0f} of "
        "noise per pixel."
    )
    blank = cw.HealpixMap(np.zeros(12 * _NSIDE**2), unit="uK_CMB", beam=_BEAM, frequency=30 * u.GHz)
    field, injected = cw.simulate_sources(_SOURCES, like=blank, faintest=_FAINTEST, rng=rng)
    truth = cw.simulate_sky("lcdm", like=blank, pixel_window=True, rng=rng) + field
    observed = truth + cw.simulate_noise(_NOISE, like=blank, rng=rng)

    for method in "sureshrink", "adaptive":
        clean = cw.denoise(observed, noise=_NOISE, method=method)
        print(f"Denoised by {method}: the RMS error falls to {(clean - truth).quantity.std():.1f}.")

    match = cw.crossmatch(cw.WaveletSourceFinder(snr=5)(observed), injected, radius=_BEAM / 2)
    found = match.matches
    ratio = np.median(found["flux_density"] / found["catalogue_flux_density"])
    print(
        f"Found {len(match)} of the {_SOURCES} sources at S/N 5, and "
        f"{len(match.unmatched_sources)} false."
    )
    print(
        f"Median position error {np.median(found['separation']):.1f}; median flux {ratio:.2f} of "
        "the truth."
    )

    cw.write_asdf({"map": clean, "sources": match.table}, args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}")

    def figure(_: Any) -> Any:
        from ..plotting import demo_figure

        return demo_figure(observed, clean, truth, match.table)

    write_figure(args.plot, args.overwrite, figure)
