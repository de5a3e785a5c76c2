"""What the stages pass to their compiled loops. Lengths are in cells."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

SOURCE = np.dtype([("x", float), ("y", float), ("flux", float)])

DESCRIPTION = np.dtype(
    [
        ("noise", float),  # of the flux, from the local background alone
        ("error", float),  # that, and what brighter neighbours may have left behind
        ("cover", float),  # the share of the response that lies on data
        ("nearest", float),  # the distance to the nearest other source
        ("second", float),  # and to the next
        ("ring", float),  # the mean residual on a circle of 0.75 FWHM
        ("inner", float),  # and on one of `INNER_RING`
        ("misfit", float),  # its mean square on the `MISFIT_RINGS`
    ]
)


class Scene(NamedTuple):
    """What a source is judged against.

    Attributes
    ----------
    noise, bin_size, typical
        The filtered tile's σ in square bins, their side, and its median.
    distrust
        As in `Response`.
    fwhm
        A source's width.
    ceiling
        No source is distrusted more than one of this S/N: a worse misfit would have raised its
        noise, or been painted over.
    """

    noise: np.ndarray
    bin_size: int
    typical: float
    distrust: np.ndarray
    fwhm: float
    ceiling: float = np.inf


def source_records(x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> np.ndarray:
    sources = np.empty(len(x), SOURCE)
    sources["x"], sources["y"], sources["flux"] = x, y, flux
    return sources


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between records, with a row for each of the first."""
    return np.hypot(first["x"][:, None] - second["x"], first["y"][:, None] - second["y"])


def strongest_apart(sources: np.ndarray, origin: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Which sources have no stronger one from another ``origin`` within either's radius."""
    if len(set(origin.tolist())) < 2:
        return np.ones(len(sources), bool)
    places, strength = np.column_stack([sources["x"], sources["y"]]), abs(sources["flux"])
    pairs = KDTree(places).query_pairs(radii.max(), output_type="ndarray")
    near = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) < radii[pairs].max(
        axis=1
    )
    pairs = pairs[near & (origin[pairs[:, 0]] != origin[pairs[:, 1]])]
    keep = np.ones(len(sources), bool)
    for first, second in pairs[np.argsort(-strength[pairs].max(axis=1))].tolist():
        if keep[first] and keep[second]:
            keep[first if strength[first] < strength[second] else second] = False
    return keep


def discs(
    shape: tuple[int, ...], x: np.ndarray, y: np.ndarray, radii: np.ndarray | float
) -> np.ndarray:
    """The cells within these radii of some points."""
    inside, rows, columns = np.zeros(shape, bool), np.arange(shape[0])[:, None], np.arange(shape[1])
    for i, j, radius in np.broadcast(x, y, radii):
        inside |= (columns - i) ** 2 + (rows - j) ** 2 < radius**2
    return inside
