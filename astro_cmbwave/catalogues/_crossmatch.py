"""Matching two lists of positions."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ._astrometry import Candidates, Odds, astrometry_table
from ._columns import add_rows, float_values
from ._errors import Errors, stated_errors
from ._likelihood import Likelihood, sample_of
from ._listing import Listing
from ._pairs import Pairs, offsets_of, place_order
from ._positions import coord_column
from ._reach import Reach
from ._result import FOOTPRINT_KEY, CrossMatch

_LEAST_LISTED = 1e-4
_PROBABILITIES = ("probability", "probability_any")
_LIKELIHOOD_META = ("counterpart_share", "stray_share", "size_scatter", "match_prior")


class _Found(NamedTuple):
    """Candidates. ``matched`` indexes the matches. Only by likelihood is there a ``model``."""

    pairs: Pairs
    probability: np.ndarray
    matched: np.ndarray
    chance_rate: float
    model: Likelihood | None = None


def _nearest(vectors: np.ndarray, reach: Reach) -> _Found:
    order = place_order(vectors)
    pairs = reach.closest(vectors, np.arange(len(vectors)), order)
    matched = tried = 0
    for numbers, places in reach.moved(vectors, order[reach.covers(vectors)[order]]):
        matched += len(reach.closest(places, numbers, np.arange(len(numbers))).row)
        tried += len(numbers)
    count = len(pairs.row)
    return _Found(pairs, np.ones(count), np.arange(count), matched / max(tried, 1))


def _priors(prior: Any) -> list[Any]:
    """A list of numbers is one column, and a list of names or columns is several."""
    is_several = isinstance(prior, list | tuple) and all(
        isinstance(one, str) or np.ndim(one) for one in prior
    )
    return list(prior) if is_several else [] if prior is None else [prior]


def _by_likelihood(
    ours: Listing, theirs: Listing, reach: Reach, errors: Errors, prior: Any, least: float
) -> tuple[_Found, dict[str, Any]]:
    priors = _priors(prior)
    columns = [theirs.column(one, "prior") for one in priors] or [0]
    values = [theirs.at_placed(float_values(one, "The prior")) for one in columns]
    model = Likelihood(ours.vectors, reach, errors, Errors(ours.sizes(), theirs.sizes()), values)
    probability, best = model.weigh(model.pairs)
    meta: dict[str, Any] = {
        "counterpart_share": model.prior.share,
        "stray_share": model.prior.strays,
    }
    meta["size_scatter"] = model.size_scatter
    if priors:
        meta["match_prior"] = ", ".join(
            (one if isinstance(one, str) else "given") + " (uninformative)" * (not is_used)
            for one, is_used in zip(priors, model.prior.are_informative, strict=False)
        )
    matched = best[probability[best] >= least]
    return _Found(model.pairs, probability, matched, model.chance_rate(least), model), meta


def _astrometry(found: _Found, ours: Listing, theirs: Listing, errors: Errors | None) -> QTable:
    pairs, weight, model, odds = found.pairs, found.probability, found.model, None
    if model is not None:  # the fit then iterates, so a sample has to serve
        sample = sample_of(np.bincount(pairs.source, minlength=len(ours.placed)) > 0)
        share, chosen = model.prior.share, sample[pairs.source]
        pairs, odds = pairs.where(chosen), Odds(share, weight[chosen].sum() / share)
        weight = model.weigh(pairs, with_strays=False)[0]
        pairs, weight = pairs.where(weight > 1e-12), weight[weight > 1e-12]
    variance, correlation = np.ones((2, len(weight))), np.zeros(len(weight))
    if errors is not None:
        variance, correlation = errors.of(pairs, ours.vectors, theirs.vectors).by_axis
    offsets = offsets_of(pairs, ours.vectors, theirs.vectors)
    source = np.unique(pairs.source, return_inverse=True)[1]
    candidates = Candidates(source, offsets, variance, correlation, weight)
    return astrometry_table(candidates, odds, are_stated=errors is not None)


def _candidates(
    found: _Found, ours: Listing, theirs: Listing, errors: Errors | None, prefix: str
) -> QTable:
    is_match = np.zeros(len(found.probability), bool)
    is_match[found.matched] = True
    listed = np.flatnonzero(is_match | (found.probability > _LEAST_LISTED))
    listed = listed[
        np.lexsort((~is_match[listed], -found.probability[listed], found.pairs.source[listed]))
    ]
    pairs = found.pairs.where(listed)
    east, north = offsets_of(pairs, ours.vectors, theirs.vectors)
    angles = {"separation": pairs.separation, "offset_east": east, "offset_north": north}
    if errors is not None:
        angles["error"] = errors.of(pairs, ours.vectors, theirs.vectors).error
    columns = {"source_index": ours.placed[pairs.source], "is_match": is_match[listed]}
    if found.model is not None:
        columns["probability"] = found.probability[listed]
    columns |= {name: angle * u.rad.to(u.arcmin) << u.arcmin for name, angle in angles.items()}
    table = QTable(columns, copy=False, meta={"prefix": prefix})
    # This prefix would give the catalogue's row numbers the name of the sources'.
    add_rows(table, theirs.table, theirs.placed[pairs.row], prefix + "_" * (prefix == "source_"))
    return table


def _set_aside(table: QTable, names: tuple[str, ...], key: str, are_replaced: bool) -> None:
    """An earlier match's columns take its prefix, ``meta[key]``, so as not to pass for new ones."""
    earlier = table.meta.pop(key, None)
    for name in names:
        if name in table.colnames and (are_replaced or earlier is not None):
            renamed = f"{earlier or 'source_'}{name}"
            table.add_column(table.columns.pop(name), name=renamed, rename_duplicate=True)


def _matched_table(
    found: _Found, ours: Listing, theirs: Listing, reach: Reach, prefix: str
) -> QTable:
    table, pairs = ours.table.copy(), found.pairs.where(found.matched)
    _set_aside(table, _PROBABILITIES, "match_prefix", found.model is not None)
    _set_aside(table, ("is_covered",), FOOTPRINT_KEY, reach.footprint is not None)
    for key in _LIKELIHOOD_META:
        table.meta.pop(key, None)

    def spread(values: np.ndarray, blank: Any) -> np.ndarray:
        column = np.full(len(table), blank)
        column[ours.placed[pairs.source]] = values
        return column

    index = spread(theirs.placed[pairs.row], -1)
    table["matched"] = index >= 0
    table["separation"] = (spread(pairs.separation, np.nan) * u.rad).to(u.arcmin)
    if found.model is not None:
        table["probability"] = spread(found.probability[found.matched], 0.0)
        sums = np.bincount(ours.placed[found.pairs.source], found.probability, len(table))
        table["probability_any"] = np.minimum(sums, 1.0)
    if reach.footprint is not None:
        table["is_covered"], table.meta[FOOTPRINT_KEY] = np.zeros(len(table), bool), prefix
        table["is_covered"][ours.placed] = reach.covers(ours.vectors)
    table[f"{prefix}index"] = index
    if coord_column(theirs.table) and not coord_column(table):  # or theirs would pass for ours
        table.add_column(ours.coords, name="coord", rename_duplicate=True)
    add_rows(table, theirs.table, index, prefix)
    return table


def crossmatch(
    sources: Any,
    catalogue: Any,
    *,
    radius: u.Quantity | str,
    prefix: str = "catalogue_",
    method: str = "nearest",
    prior: Any = None,
    source_error: Any = None,
    catalogue_error: Any = None,
    systematic: u.Quantity | None = None,
    min_probability: float = 0.0,
    footprint: Any = None,
) -> CrossMatch:
    """Match sources to a catalogue.

    Parameters
    ----------
    sources, catalogue
        Each a table, a SkyCoord, or a path for `read_catalogue`. A table's positions are its
        first SkyCoord column, or else columns with names such as RA and Dec, or GLON and GLAT.
    radius
        The greatest separation. By likelihood, four times the largest errors is enough. For a
        radius of each row's own, give an angle for each row of either table, or the name of a
        column. Where that fits both tables, it is the sources'.
    prefix
        Put before the names of the catalogue's columns. A table can be matched again under
        another prefix; ``matched``, ``separation`` and any probabilities then describe the new
        match, and the old probabilities take the old prefix.
    method
        ``"nearest"`` pairs them one to one, the closest first. ``"likelihood"`` gives each source
        its likeliest row, by the errors, the catalogue's density there, and any prior.
    prior
        A column of the catalogue, or its name, that tells counterparts from other rows: a flux
        or a magnitude, say. How it does so is learnt from the data, and if it does not it is
        ignored. A list of columns or names uses them together.
    source_error, catalogue_error
        1σ along each axis: one angle, one for each row, or the name of a column. An ellipse is
        three of those: (major, minor, position angle), east of north in the table's own frame.
        By default ``position_err`` with the finder's ellipse, if the table has that, or else 0.
    systematic
        An error to add to every pair's, in quadrature.
    min_probability
        A source whose likeliest row is less probable stays unmatched.
    footprint : map, MOC or path, optional
        Where the catalogue looked: a mask (1 is covered), any other map (covered where it is
        neither masked nor 0), mocpy's MOC, or a file of any of them. It adds ``is_covered``, and
        the densities, probabilities and chance rate allow for its edges.

    Returns
    -------
    CrossMatch
        Every source with its match, the other candidates, and the chance rate.

    Warns
    -----
    MetadataWarning
        If errors or radii are blank, the catalogue repeats its objects, or many of its rows lie
        outside the footprint.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> from astropy.table import Table
    >>> import astro_cmbwave as cw
    >>> catalogue = Table({"name": ["3C 273"], "ra": ["12:29:06.7"], "dec": ["+02:03:09"]})
    >>> found = SkyCoord([289.95], [64.36], unit="deg", frame="galactic")
    >>> print(cw.crossmatch(found, catalogue, radius=5 * u.arcmin).matches["catalogue_name"][0])
    3C 273
    """
    by_likelihood = method != "nearest"
    if method not in ("nearest", "likelihood"):
        raise ValueError(f"method must be 'nearest' or 'likelihood', not {method!r}.")
    if not by_likelihood and (prior is not None or min_probability):
        raise ValueError("A prior and a least probability need the method 'likelihood'; choose it.")
    if not 0 <= min_probability <= 1:
        raise ValueError(f"min_probability must lie from 0 to 1, not {min_probability}.")
    ours, theirs = Listing(sources, "source"), Listing(catalogue, "catalogue")
    if f"{prefix}index" in ours.table.colnames:
        raise ValueError(f"The sources already have columns {prefix}*; pass another prefix=.")
    reach = Reach(ours, theirs, radius, footprint)
    errors = stated_errors(ours, theirs, (source_error, catalogue_error), systematic, by_likelihood)
    meta: dict[str, Any] = {}
    if by_likelihood:
        assert errors is not None
        found, meta = _by_likelihood(ours, theirs, reach, errors, prior, min_probability)
        assert found.model is not None
        errors, meta["match_prefix"] = found.model.errors, prefix
    else:
        found = _nearest(ours.vectors, reach)
    table = _matched_table(found, ours, theirs, reach, prefix)
    table.meta.update(match_radius=reach.largest, chance_rate=found.chance_rate, **meta)
    candidates = _candidates(found, ours, theirs, errors, prefix)
    is_left = np.ones(len(theirs.table), bool)
    is_left[theirs.placed[found.pairs.row[found.matched]]] = False
    astrometry = _astrometry(found, ours, theirs, errors)
    return CrossMatch(table, theirs.table[is_left], found.chance_rate, candidates, astrometry)
