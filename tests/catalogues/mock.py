"""Sources placed to arcminutes, a dense catalogue, and the Bayes rule that knows all about both."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord, search_around_sky
from astropy.table import QTable
from astropy.wcs import WCS

import astro_cmbwave as cw

DENSITY, SHARE, BRIGHTER = 0.35, 0.75, 2.0  # to the square arcminute; with a counterpart; σ
RADIUS = 6 * u.arcmin


class Mock(NamedTuple):
    sources: QTable
    catalogue: QTable
    truth: np.ndarray  # each source's row, or -1
    area: float  # square degrees


def scattered(rng, count, side):
    """Evenly over a box of so many degrees on the equator."""
    top = np.sin(np.radians(side / 2))
    dec = np.degrees(np.arcsin(rng.uniform(-top, top, count)))
    return SkyCoord(rng.uniform(100, 100 + side, count), dec, unit="deg")


def mock(seed, count=4000, rows=200_000, *, offset=0.0, understated=1.0, bright=None):
    """The true errors are ``understated`` times the stated; sources lie ``offset``′ to the north.

    ``bright(rng, count)`` draws the counterparts' ln flux.
    """
    rng, area = np.random.default_rng(seed), rows / DENSITY / 3600
    side = np.sqrt(area)
    for _ in range(20):
        side = np.sqrt(area / np.sinc(side / 360))
    true, field = scattered(rng, count, side), scattered(rng, rows, side)
    error, has = rng.uniform(0.4, 1.5, count), rng.random(count) < SHARE
    east, north = rng.normal(size=(2, count)) * error * understated * u.arcmin
    seen = true.spherical_offsets_by(east, north + offset * u.arcmin)
    logs = rng.normal(BRIGHTER, 1, has.sum()) if bright is None else bright(rng, has.sum())
    order = rng.permutation(rows + has.sum())
    catalogue = QTable(
        {
            "ra": np.r_[true.ra.deg[has], field.ra.deg][order] * u.deg,
            "dec": np.r_[true.dec.deg[has], field.dec.deg][order] * u.deg,
            "flux": np.exp(np.r_[logs, rng.normal(size=rows)])[order] * u.mJy,
            "useless": rng.normal(size=len(order)),
        }
    )
    truth = np.full(count, -1)
    truth[has] = np.argsort(order)[: has.sum()]
    return Mock(QTable({"coord": seen, "position_err": error * u.arcmin}), catalogue, truth, area)


def half_covered(one, width):
    """The mock with rows only in every other strip of ``width``′, the footprint, and how many
    arcminutes each source lies inside it.
    """

    def depth(dec):
        return width / 2 - abs((dec.to_value(u.arcmin) + width / 2) % (2 * width) - width)

    side, step = 1.02 * np.sqrt(one.area), width / 60
    count = int(side / step / 2) + 2
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [step, step]
    wcs.wcs.crval, wcs.wcs.crpix = [100 + side / 2, 0], [count + 0.5] * 2
    good = np.ones((2 * count,) * 2) * (np.arange(-count, count) % 2 == 0)[:, None]
    good[:, abs(np.arange(0.5 - count, count)) * step > side / 2 + step] = 0
    kept = depth(one.catalogue["dec"]) > 0
    truth = np.where((one.truth >= 0) & kept[one.truth], np.cumsum(kept)[one.truth] - 1, -1)
    cut = Mock(one.sources, one.catalogue[kept], truth, one.area)
    return cut, cw.FlatMap(good, wcs=wcs), depth(one.sources["coord"].dec)


def likelihood(sources, catalogue, **options):
    return cw.crossmatch(sources, catalogue, **{"radius": RADIUS, "method": "likelihood"} | options)


def bayes(one, log_weight=lambda logs: BRIGHTER * logs - BRIGHTER**2 / 2):
    """Each source's likeliest row, and its probability."""
    rows = SkyCoord(one.catalogue["ra"], one.catalogue["dec"])
    i, j, distance, _ = search_around_sky(one.sources["coord"], rows, RADIUS)
    variance = one.sources["position_err"].value[i] ** 2
    weight = np.exp(log_weight(np.log(one.catalogue["flux"].value[j])))
    # To each source, the others' counterparts are part of the field.
    others = SHARE * len(one.truth) / (3600 * one.area * DENSITY)
    odds = weight / (1 + others * weight) * np.exp(-(distance.arcmin**2) / variance / 2)
    odds *= SHARE / (1 - SHARE) / (2 * np.pi * variance * DENSITY)
    best, probability = np.full(len(one.truth), -1), np.zeros(len(one.truth))
    order = np.argsort(odds)  # so that the highest is written last
    best[i[order]], probability[i[order]] = j[order], (odds / (1 + np.bincount(i, odds))[i])[order]
    return best, probability


def right(one, index):
    return (np.asarray(index) == one.truth) & (one.truth >= 0)


def calibration(probability, is_right):
    """In each quarter of the probability's range: the share that is right less the mean."""
    quarter = np.minimum(4 * np.asarray(probability), 3).astype(int)
    return np.bincount(quarter, is_right - probability, 4) / np.bincount(quarter, minlength=4).clip(
        1
    )
