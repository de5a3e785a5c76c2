"""The method of Tenorio et al. (1999), Section 4: sources as what SureShrink leaves."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..denoising import Magnitudes, shrink, sure_threshold
from ..geometry import FaceStack
from ..maps import Optics, SkyMap, grid_of
from ..noise import robust_sigma
from ..wavelets import PlanarWavelet
from ._rows import Rows, SourceFlags


@dataclass(frozen=True)
class SourceField:
    """Face stacks of the estimated sources, of its MAD, and of the pixels' noise."""

    field: np.ndarray
    spread: np.ndarray
    noise: np.ndarray


def _patch_field(
    patch: np.ndarray, transform: PlanarWavelet, screen: float | None
) -> tuple[np.ndarray, float]:
    """One patch's source field, and its noise. Here the CMB counts as noise too."""
    coefficients = transform.forward(patch - np.nanmedian(patch))
    details, scores, sigma = [], [], 0.0
    for level, valid in zip(coefficients.details, coefficients.valid, strict=True):
        sigma = robust_sigma(level[valid]) if valid.any() else 0.0
        if sigma > 0:
            y = level[valid] / sigma
            from ..statistics import z_statistic  # which is slow to import

            scores.append(z_statistic(np.sum(y**2), y.size))
            level = shrink(level, sigma * sure_threshold(Magnitudes.of(y)), "soft")
        details.append(level)
    if screen is not None and max(scores, default=np.inf) < screen:
        return np.zeros_like(patch), sigma
    return coefficients.with_details(details).inverse(), sigma


def source_field(
    sky: SkyMap, transform: PlanarWavelet, patch_size: int, screen: float | None
) -> SourceField:
    faces = FaceStack(grid_of(sky)).stack(sky.compute().filled().astype(float))
    if np.isnan(faces).all():
        raise ValueError("Every pixel is masked; there is nothing to search.")
    result = SourceField(*np.full((3, *faces.shape), np.nan))
    cuts = [
        np.linspace(0, n, max(round(n / patch_size), 1) + 1).astype(int) for n in faces.shape[1:]
    ]
    spans = [list(itertools.starmap(slice, itertools.pairwise(cut))) for cut in cuts]
    for where in itertools.product(range(len(faces)), *spans):
        good = np.isfinite(faces[where])
        if good.any():
            field, result.noise[where] = _patch_field(faces[where], transform, screen)
            field = np.where(good, field - np.median(field[good]), np.nan)
            result.field[where], result.spread[where] = field, robust_sigma(field[good])
    return result


def source_pixels(estimate: SourceField, k: float, sign: int) -> np.ndarray:
    """The second cut: where the field passes k times its MAD."""
    return (estimate.field * sign if sign else abs(estimate.field)) > k * estimate.spread


def field_rows(estimate: SourceField, optics: Optics, k: float, snr: float, sign: int) -> Rows:
    """Rows, best first, for the islands of source pixels whose peak reaches ``snr`` MADs."""
    in_face = np.zeros((3, 3, 3), bool)
    in_face[1] = True
    labels, count = np.zeros(estimate.field.shape, int), 0
    for one in (sign,) if sign else (1, -1):
        islands, found = ndimage.label(source_pixels(estimate, k, one), in_face)
        labels, count = np.where(islands, islands + count, labels), count + found
    face, y, x = where = np.nonzero(labels)
    label, values = labels[where] - 1, estimate.field[where]

    def total(weights: np.ndarray) -> np.ndarray:
        return np.bincount(label, weights, count)

    order = np.lexsort([-abs(values), label])
    top = order[np.searchsorted(label[order], np.arange(count))]
    flux, variance = total(values), estimate.noise[where] ** 2
    centre_x, centre_y = total(values * x) / flux, total(values * y) / flux
    leverage = ((x - centre_x[label]) ** 2 + (y - centre_y[label]) ** 2) / 2 + 1 / 12
    at_gap = ndimage.maximum_filter(np.isnan(estimate.field), (1, 3, 3), mode="constant", cval=True)
    vectors = (
        optics.grid.face_to_vectors(face[top], centre_x, centre_y) if count else np.empty((0, 3))
    )
    areas = optics.pixel_areas(vectors)
    rows = Rows(
        vectors=vectors,
        snr=values[top] / np.maximum(estimate.spread[where][top], 1e-12 * abs(values[top])),
        peak=values[top],
        flux=flux * areas,
        flux_err=np.sqrt(total(variance)) * areas,
        position_err=np.sqrt(total(variance * leverage) * areas) / abs(flux),
        flags=SourceFlags.EDGE * (total(at_gap[where]) > 0),
    )
    best = np.argsort(-abs(rows.snr), kind="stable")[: np.count_nonzero(abs(rows.snr) >= snr)]
    return rows[best]
