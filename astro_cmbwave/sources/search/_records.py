"""What the stages pass to their compiled loops. Lengths are in cells."""

from typing import NamedTuple

import numpy as np

SOURCE = np.dtype([("x", float), ("y", float), ("flux", float)])

DESCRIPTION = np.dtype(
    [
        ("noise", float),  # of the flux, from the local background alone
        ("error", float),  # that, and what brighter neighbours may have left behind
        ("cover", float),  # the share of the response that lies on data
        ("nearest", float),  # the distance to the nearest other source
        ("second", float),  # and to the next
        ("ring", float),  # the mean residual on a circle of 0.75 FWHM
    ]
)


class Scene(NamedTuple):
    """What a source is judged against.

    Attributes
    ----------
    noise, bin_size, typical
        The filtered tile's σ in square bins, their side, and its median.
    distrust
        As in `Filtered`.
    fwhm
        A source's width.
    """

    noise: np.ndarray
    bin_size: int
    typical: float
    distrust: np.ndarray
    fwhm: float


def source_records(x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> np.ndarray:
    sources = np.empty(len(x), SOURCE)
    sources["x"], sources["y"], sources["flux"] = x, y, flux
    return sources
