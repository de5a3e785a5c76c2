"""Completeness, reliability and flux bias, by injection and recovery."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.stats import binom_conf_interval
from astropy.table import QTable
from scipy.spatial import KDTree

from ..instrument import split_scale
from ..maps import (
    Optics,
    SkyMap,
    as_map,
    bad_pixels,
    in_map_unit,
    map_like,
    values_of,
    without_padding,
)
from ..simulation import random_positions, source_image
from ._finder import WaveletSourceFinder

# Injected sources take at most one square of this side each, in FWHM, so as not to crowd.
_ROOM = 12
_MOST_ROUNDS = 200


def _search(finder: WaveletSourceFinder, sky: SkyMap, optics: Optics) -> tuple[np.ndarray, Any]:
    table = finder._search(sky, None)
    return optics.locate(table), table


def _reliability(
    finder: WaveletSourceFinder, sky: SkyMap, optics: Optics, table: Any, column: str, fluxes: Any
) -> np.ndarray:
    """1 less the detections in the negated map over those in the map, at or above each flux."""
    mirrored = _search(finder, map_like(sky, -values_of(sky), uncertainty=sky.uncertainty), optics)[
        1
    ]
    found, false = (
        np.array([np.sum(abs(t[column]) >= abs(f)) for f in fluxes]) for t in (table, mirrored)
    )
    return np.where(found > 0, np.maximum(1 - false / np.maximum(found, 1), 0), np.nan)


def completeness(
    finder: WaveletSourceFinder,
    sky: Any,
    fluxes: Any,
    *,
    count: int = 100,
    radius: Any = None,
    rng: Any = None,
) -> QTable:
    """How many sources of each flux a finder recovers from this map.

    Sources are added at random good positions, a few at a time, and the search is repeated.

    Parameters
    ----------
    finder
        A `WaveletSourceFinder`.
    sky
        A map or any image.
    fluxes
        In Jy, or summed over pixels in the map's unit.
    count
        How many sources of each flux to add.
    radius
        The angle within which a detection recovers a source; by default half the FWHM.
    rng
        A seed or a `numpy.random.Generator`.

    Returns
    -------
    QTable
        A row for each flux: ``flux``, ``injected``, ``recovered``, ``completeness`` and its
        ``completeness_err``; ``flux_bias``, the median of measured over true flux, less 1; and
        ``reliability``, the share of the map's own detections of at least that flux that are real,
        judged by how many the negated map gives (NaN if there are none).

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> image = np.random.default_rng(0).normal(size=(256, 256))
    >>> table = cw.completeness(cw.WaveletSourceFinder(fwhm=3), image, [5, 60], count=20, rng=0)
    >>> table["completeness"].value.round(1)
    array([0., 1.])
    """
    sky, rng = without_padding(as_map(sky).compute()), np.random.default_rng(rng)
    fluxes = in_map_unit(fluxes, sky, "flux") if split_scale(fluxes)[1] else fluxes
    fluxes = u.Quantity(fluxes, dtype=float).reshape(-1)
    fluxes = fluxes * (sky.unit or 1) if fluxes.unit == u.one else fluxes
    if count < 1 or not fluxes.size or not np.all(np.isfinite(fluxes) & (fluxes.value != 0)):
        raise ValueError("Give at least one flux, each finite and not 0, and a count of 1 or more.")
    optics = Optics.of(sky, finder.fwhm, finder.pixel_window)
    reach = optics.fwhm / 2 if radius is None else radius.to_value(u.rad)
    column = "flux_density" if fluxes.unit.is_equivalent(u.Jy) and optics.jansky else "flux"
    existing, table = _search(finder, sky, optics)

    area = np.count_nonzero(~bad_pixels(sky)) * optics.grid.pixel_area
    at_once = max(int(area / (_ROOM * optics.fwhm) ** 2), 1)
    waiting = rng.permutation(np.repeat(np.arange(len(fluxes)), count))
    if len(waiting) > _MOST_ROUNDS * at_once:
        raise ValueError(
            f"The map has room for {at_once} sources at a time; pass a count below "
            f"{_MOST_ROUNDS * at_once // len(fluxes) + 1}."
        )
    ratios: list[list[float]] = [[] for _ in fluxes]
    for kinds in np.array_split(waiting, -(-len(waiting) // at_once)):
        vectors = random_positions(
            sky, optics, len(kinds), rng, apart=3 * optics.fwhm, avoid=existing
        )
        values = values_of(sky) + source_image(sky, optics, vectors, fluxes[kinds])
        found, rows = _search(finder, map_like(sky, values, uncertainty=sky.uncertainty), optics)
        distance, nearest = KDTree(found).query(vectors)
        for kind, row in zip(kinds[distance <= reach], nearest[distance <= reach], strict=True):
            ratios[kind].append(float(u.Quantity(rows[column][row]) / fluxes[kind]))

    recovered = np.array([len(one) for one in ratios])
    result = QTable(
        {"flux": fluxes, "injected": np.full(len(fluxes), count), "recovered": recovered}
    )
    result["completeness"] = recovered / count
    result["completeness_err"] = np.ptp(binom_conf_interval(recovered, count), axis=0) / 2
    result["flux_bias"] = [np.median(one) - 1 if one else np.nan for one in ratios]
    result["reliability"] = _reliability(finder, sky, optics, table, column, fluxes)
    return result
