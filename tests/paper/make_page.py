"""Writes docs/paper.rst and its figures: ``python -m tests.paper.make_page``."""

from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np

import astro_cmbwave as cw
from tests.paper import results

DOCS = Path(__file__).resolve().parents[2] / "docs"


def table(header, rows):
    lines = [".. csv-table::", f"   :header: {', '.join(header)}", ""]
    return "\n".join(lines + ["   " + ", ".join(f'"{cell}"' for cell in row) for row in rows])


def joined(values, form):
    return " / ".join(format(value, form) for value in values)


def save(figure, name):
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=80)
    return f".. image:: figures/{name}.png"


def z_figure():
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for n in 1.0, 0.5:
        for ax, j, z in zip(axes, (4, 5, 6), results.dmr_like_z(n).T, strict=True):
            ax.hist(z, 30, histtype="step", label=f"n = {n}")
            ax.set_xlabel(f"$z_{j}$")
    axes[0].legend()
    return save(figure, "paper_z")


def field_figure():
    places = [(20, 25), (60, 20), (105, 35), (30, 95), (70, 70), (100, 105)]
    field = cw.add_sources(np.zeros(results.PATCH), places, 3 * 2 * np.pi * 3**2, fwhm=3 * 2.355)
    image = field + cw.simulate_noise(1, like=field, rng=0)
    panels = {"Sources": field, "With noise": image}
    for name in "haar", "db4":
        panels[name] = cw.WaveletSourceFinder(
            method="sureshrink", transform=cw.PlanarWavelet(name)
        ).source_field(image)[0]
    figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        cw.plot_map(values, ax=ax, title=title, vmin=-1, vmax=3, colorbar=False).set_axis_off()
    return save(figure, "paper_field")


def rates_figure():
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.5), layout="constrained", sharex=True)
    titles = "Found of pixels above 1σ", "Found of pixels above 3σ", "False"
    for row, correlation in zip(axes, (0, 0.2), strict=True):
        rates = [results.detection_rates(area, correlation, trials=30) for area in results.AREAS]
        for name in rates[0]:
            style, label = (
                ("o-", f"k = {name}") if name in results.CUTS else (":", f"{name[0]}σ cut")
            )
            for ax, title, values in zip(
                row, titles, np.transpose([one[name] for one in rates]), strict=True
            ):
                ax.plot(results.AREAS, values, style, label=label)
                ax.set_title(title, fontsize=10)
        row[0].set_ylabel(f"Correlation {correlation}" if correlation else "White noise")
        row[2].set_yscale("log")
    axes[1, 1].set_xlabel("Area under sources (%)")
    axes[0, 1].legend(fontsize=8)
    return save(figure, "paper_rates")


def denoising_figure():
    truth, sky, noise = results.cdm_cube(0.7)
    figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
    panels = {"Signal": truth, "With noise": sky, "SureShrink": cw.denoise(sky, noise=noise)}
    panels["Adaptive"] = cw.denoise(sky, noise=noise, method="adaptive")
    for ax, (title, one) in zip(axes.ravel(), panels.items(), strict=True):
        cw.plot_map(one, ax=ax, title=title, vmin=-300 * u.uK, vmax=300 * u.uK, colorbar=False)
    return save(figure, "paper_denoising")


def main():
    first = [
        (ell, joined(paper, "d"), joined(results.table_1(ell), ".0f"))
        for ell, paper in results.TABLE_1.items()
    ]
    second = []
    for (snr, wavelet), (errors, ripple) in results.TABLE_2.items():
        ours = np.transpose([results.table_2(snr, wavelet, size, 30) for size in results.SIZES])
        second.append(
            (
                snr,
                wavelet,
                joined(errors, ".2f"),
                joined(ours[0], ".2f"),
                f"{max(ripple):.2f}",
                f"{ours[1].max():.2f}",
            )
        )
    third = [
        (snr, *(f"{r:.2f}; {k:.0f} %" for r, k in (paper, *results.table_3(snr))))
        for snr, paper in results.TABLE_3.items()
    ]
    page = f"""\
.. Written by python -m tests.paper.make_page; edit that script, not this page.

The paper's results beside ours
===============================

The paper is Tenorio, Jaffe, Hanany & Lineweaver (1999), *Applications of wavelets to the analysis
of cosmic microwave background maps*. ``python -m tests.paper.make_page`` computes this page.
Its figures are not reproduced here; ours show the same quantities.

Table 1: power by level
-----------------------

Per cent of a multipole's power at resolutions 5 / 6 / 7 / 8 of the cube, from
`~astro_cmbwave.level_windows`.

{table(["ℓ", "Paper", "Ours"], first)}

Figures 1 and 6: z for DMR-like skies
-------------------------------------

1000 skies for each index n, with Q = 15.3 µK, ℓ ≤ 28, a 7° beam and a 20° cut, on the
resolution-6 cube. The paper does not give its noise level; we take an even 80 µK a pixel. As
there, z₄ lies far from 0 and separates the models, z₅ less so, and z₆ is consistent with noise.

{z_figure()}

Figure 2 and Table 2: estimating sources
----------------------------------------

{field_figure()}

One Gaussian source on a 128² patch, covering {joined(results.SIZES, "d")} per cent of it: the
relative error inside it, and the largest ripple outside over the noise. As in the paper, db4 beats
Haar in every cell and small sources are harder. Most of our errors are lower; the paper gives
neither its patch size nor its number of levels (we use 3).

{table(["s/n", "Wavelet", "Error: paper", "Error: ours", "Ripple: paper", "Ripple: ours"], second)}

Figures 3 and 4: source pixels found
------------------------------------

Sources of σ = 2 pixels with counts ∝ s\\ :sup:`-2.5`. The paper reports over 80 % of the pixels
above 1σ for k < 3, nearly all above 3σ, and about 1 % false. White noise bears that out. Unlike
the paper, we find fewer faint pixels in correlated noise, which is stronger at the sources' scale.

{rates_figure()}

Figure 5 and Table 3: denoising
-------------------------------

Standard CDM to ℓ = 1500 on the resolution-8 cube, 3 levels: RMS(residual)/RMS(noise), and the
share of coefficients kept. Estimating the noise from the finest level counts that level's signal
as noise, and so keeps fewer.

{table(["s/n", "Paper", "Ours: noise estimated", "Ours: noise known"], third)}

{denoising_figure()}
"""
    (DOCS / "paper.rst").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
