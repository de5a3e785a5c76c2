"""Pieces of a wide survey, from the independent simulator beside the real data."""

import runpy

import astropy.units as u
import dask.array as da
import numpy as np
from astropy.nddata import StdDevUncertainty

import astro_cmbwave as cw
from tests.real_data import DATA

# ACT's bands, in GHz, and their beams in arcminutes.
BANDS = {150: 1.4, 98: 2.0, 220: 1.0}


def piece(size=2400, dec=-50.0, seed=1, frequency=150):
    """The map, and its sources' x and y."""
    survey = runpy.run_path(str(DATA.parent / "tools" / "wide_survey.py"))["survey"]
    survey.__globals__["SIGMA"] *= BANDS[frequency] / BANDS[150]
    values, weights, wcs, places = survey(size, dec, seed)
    sigma = np.where(weights > 0, weights, np.nan) ** -0.5
    if frequency != 150:  # the same sky, with the simulator's second draw, its noise, made anew
        first = np.random.default_rng(seed).normal(size=(2, size, size))[1]
        own = np.random.default_rng([seed, frequency]).normal(size=first.shape)
        values += np.nan_to_num(sigma) * (own - first)
    labels = {"unit": "uK_CMB", "beam": BANDS[frequency] * u.arcmin, "frequency": frequency * u.GHz}
    noise = StdDevUncertainty(sigma)
    return cw.FlatMap(values, wcs=wcs, mask=weights == 0, uncertainty=noise, **labels), places


def bands(size=2400, dec=-50.0, seed=1):
    """Three of one sky. A source is as high in each, which makes its spectrum a falling one."""
    return [piece(size, dec, seed, frequency)[0] for frequency in BANDS]


def whole(frequency=150):
    """A lazy map of ACT's size, from -63° round the sky: for each belt, a piece and its mirror
    image in turn."""
    side = 2136  # over which the depth repeats along y
    pieces = [piece(side, -63 + (k + 0.5) * side / 120, 1, frequency)[0] for k in range(5)]

    def tiled(of):
        pairs = (da.from_array(np.hstack([of(one), of(one)[:, ::-1]]), side // 2) for one in pieces)
        return da.concatenate([da.tile(one, (1, 11)) for one in pairs])[:10320, :43200]

    first = pieces[0]
    (wcs := first.wcs.deepcopy()).wcs.crpix[0] = 21600.5
    noise = tiled(lambda one: one.uncertainty.array)
    labels = {name: getattr(first, name) for name in ("beam", "frequency")}
    return cw.FlatMap(tiled(cw.FlatMap.filled), wcs=wcs, unit="uK_CMB", uncertainty=noise, **labels)
