"""A tile's fits as fluxes, errors and flags."""

import numpy as np
from scipy import ndimage

from ...instrument import FWHM_PER_SIGMA
from .._rows import Rows, SourceFlags
from . import _tuning as tuning
from ._fit import TileFit
from ._records import distances
from .background import binned_at
from .tiles import Tile


def flux_error(fit: TileFit, sources: np.ndarray, about: np.ndarray) -> np.ndarray:
    alone = np.maximum(about["error"], about["noise"]) / np.sqrt(np.maximum(about["cover"], 1e-9))
    overlap = fit.response.at(np.minimum(about["nearest"], 1e3), np.zeros(len(about))).clip(
        -0.95, 0.95
    )
    return np.hypot(alone / np.sqrt(1 - overlap**2), fit.filter.aliasing * sources["flux"])


def _flags(sources: np.ndarray, about: np.ndarray, fwhm: float) -> np.ndarray:
    flux, noise = sources["flux"], about["noise"]
    # A round, wide source leaves a ring; an irregular one is fitted as a knot of several.
    wide = about["ring"] * np.sign(flux) > np.maximum(1.5 * noise, 0.1 * abs(flux))
    misfit, knot = about["error"] < 0.8 * noise, about["second"] < tuning.KNOT * fwhm
    return (
        SourceFlags.EDGE * (about["cover"] < tuning.EDGE_COVER)
        | SourceFlags.BLEND * (about["nearest"] < tuning.BLEND * fwhm)
        | SourceFlags.EXTENDED * (wide | misfit | knot)
    )


def tile_rows(
    tile: Tile, fit: TileFit, unit: float, sources: np.ndarray, about: np.ndarray
) -> Rows:
    """``unit`` turns the fit's fluxes into the rows'."""
    x, y, flux, response = sources["x"], sources["y"], sources["flux"], fit.response
    error, cell = flux_error(fit, sources, about), np.sqrt(tile.cell_area)
    size = np.maximum(abs(flux), 1e-30)
    quietest = np.minimum(about["noise"], about["error"])
    return Rows(
        vectors=tile.to_vectors(x, y) if len(x) else np.empty((0, 3)),
        snr=flux * np.sqrt(about["cover"]) / about["error"],
        flux=flux * unit,
        flux_err=error * unit,
        position_err=cell * error / size / np.sqrt(response.curvature),
        flags=_flags(sources, about, fit.fwhm),
        width=response.widths(about["inner"] * np.sign(flux) / size),
        chi2=about["misfit"] / (quietest**2 * response.expected_misfit),
    )


def pedestals(fit: TileFit, sources: np.ndarray) -> np.ndarray:
    """How far the sky under each source, once that is gone, stands above its surroundings, in σ.

    That is 0 ± 1 under a point source, and high under a knot of something extended.
    """
    if not len(sources):
        return np.empty(0)
    (known, image), size = fit.settled, max(int(fit.fwhm), 1)
    rows, columns = (n // size for n in image.shape)
    strips = image[: rows * size].reshape(rows, size, -1).sum(axis=1)
    coarse = np.sum([strips[:, k : columns * size : size] for k in range(size)], axis=0)
    near, far = (
        ndimage.gaussian_filter(coarse, width * fit.fwhm / size, truncate=2.5)
        for width in tuning.PEDESTAL_WIDTHS
    )
    y, x = np.nonzero(fit.usable[:: 4 * size, :: 4 * size][: rows // 4, : columns // 4])
    if len(x) < 10:
        return np.zeros(len(sources))

    def heights(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return binned_at(near - far, size, x, y) / fit.noise_at(x, y)

    scatter = np.median(abs(heights(4 * size * x, 4 * size * y))) / 0.6745 + 1e-30
    # The faint ones are still in the image. We take off what a Gaussian leaves in the same sums.
    x, y, flux = sources["x"], sources["y"], sources["flux"]
    faint = distances(sources, known).min(axis=1, initial=np.inf) > 0.4 * fit.fwhm
    variances = (
        np.array(tuning.PEDESTAL_WIDTHS) ** 2 + FWHM_PER_SIGMA**-2
    ) * fit.fwhm**2 + size**2 / 4
    own = faint * flux * size**2 / (2 * np.pi) * (1 / variances[0] - 1 / variances[1])
    return np.sign(flux) * (heights(x, y) - own / fit.noise_at(x, y)) / scatter
