"""Matching two lists of positions."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from ..instrument import angle_in_radians
from ._astrometry import Candidates, Odds, astrometry_table, offsets_of
from ._columns import add_rows, float_values
from ._likelihood import Errors, Likelihood, sample_of
from ._listing import Listing, in_radians
from ._pairs import Pairs, closest_first, shifted, tree_of
from ._positions import coord_column
from ._result import CrossMatch

_LEAST_LISTED = 1e-4
_PROBABILITIES = ("probability", "probability_any")
_LIKELIHOOD_META = ("counterpart_share", "stray_share", "match_prior", "match_prefix")


class _Found(NamedTuple):
    """Candidates. ``matched`` indexes the matches. Only by likelihood is there a ``model``."""

    pairs: Pairs
    probability: np.ndarray
    matched: np.ndarray
    chance_rate: float
    model: Likelihood | None = None


def _errors(
    ours: Listing, theirs: Listing, given: tuple[Any, Any], systematic: Any, are_needed: bool
) -> Errors | None:
    source, row = (
        side.variances(one, are_needed=are_needed)
        for side, one in zip((ours, theirs), given, strict=True)
    )
    if source is None and row is None and systematic is None and len(ours.placed):
        if are_needed:
            raise ValueError(
                "Matching by likelihood needs the errors of position; pass source_error=, as an "
                "angle or the name of a column."
            )
        return None
    shared = 0.0 if systematic is None else in_radians(systematic, "systematic") ** 2
    if np.ndim(shared) or np.isnan(shared):
        raise ValueError(f"systematic must be one finite angle, not {systematic}.")
    errors = Errors(
        shared + (np.zeros(len(ours.placed)) if source is None else source),
        np.zeros(len(theirs.placed)) if row is None else row,
    )
    if errors.source.all() or errors.row.all():
        return errors
    if are_needed:
        raise ValueError("Some pairs have no error of position at all; pass systematic=.")
    return None


def _nearest(vectors: np.ndarray, tree: KDTree, radius: float) -> _Found:
    order = tree_of(vectors).indices
    pairs = closest_first(vectors, tree, radius, order)
    chance = np.mean(
        [len(closest_first(v, tree, radius, order).row) for v in shifted(vectors, radius)]
    )
    count = len(pairs.row)
    return _Found(pairs, np.ones(count), np.arange(count), float(chance) / max(len(vectors), 1))


def _astrometry(found: _Found, ours: Listing, theirs: Listing, errors: Errors | None) -> QTable:
    pairs, weight, model, odds = found.pairs, found.probability, found.model, None
    if model is not None:  # the fit then iterates, so a sample has to serve
        sample = sample_of(np.bincount(pairs.source, minlength=len(ours.placed)) > 0)
        share, chosen = model.prior.share, sample[pairs.source]
        pairs, odds = pairs.where(chosen), Odds(share, weight[chosen].sum() / share)
        weight = model.weigh(pairs, with_strays=False)[0]
        pairs, weight = pairs.where(weight > 1e-12), weight[weight > 1e-12]
    candidates = Candidates(
        np.unique(pairs.source, return_inverse=True)[1],
        offsets_of(pairs, ours.vectors, theirs.vectors),
        np.ones(len(pairs.row)) if errors is None else errors.of(pairs),
        weight,
    )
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
        angles["error"] = np.sqrt(errors.of(pairs))
    columns = {"source_index": ours.placed[pairs.source], "is_match": is_match[listed]}
    if found.model is not None:
        columns["probability"] = found.probability[listed]
    columns |= {name: angle * u.rad.to(u.arcmin) << u.arcmin for name, angle in angles.items()}
    table = QTable(columns, copy=False, meta={"prefix": prefix})
    # This prefix would give the catalogue's row numbers the name of the sources'.
    add_rows(table, theirs.table, theirs.placed[pairs.row], prefix + "_" * (prefix == "source_"))
    return table


def _set_aside_probabilities(table: QTable, are_replaced: bool) -> None:
    """Those of an earlier match take its prefix, so that they do not pass for this one's."""
    earlier = table.meta.get("match_prefix")
    for name in _PROBABILITIES:
        if name in table.colnames and (are_replaced or earlier is not None):
            renamed = f"{earlier or 'source_'}{name}"
            table.add_column(table.columns.pop(name), name=renamed, rename_duplicate=True)
    for key in _LIKELIHOOD_META:
        table.meta.pop(key, None)


def _matched_table(found: _Found, ours: Listing, theirs: Listing, prefix: str) -> QTable:
    table, pairs = ours.table.copy(), found.pairs.where(found.matched)
    _set_aside_probabilities(table, found.model is not None)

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
    table[f"{prefix}index"] = index
    if coord_column(theirs.table) and not coord_column(table):  # or theirs would pass for ours
        table.add_column(ours.coords, name="coord", rename_duplicate=True)
    add_rows(table, theirs.table, index, prefix)
    return table


def crossmatch(
    sources: Any,
    catalogue: Any,
    *,
    radius: u.Quantity,
    prefix: str = "catalogue_",
    method: str = "nearest",
    prior: Any = None,
    source_error: Any = None,
    catalogue_error: Any = None,
    systematic: u.Quantity | None = None,
    min_probability: float = 0.0,
) -> CrossMatch:
    """Match sources to a catalogue.

    Parameters
    ----------
    sources, catalogue
        Each a table, a SkyCoord, or a path for `read_catalogue`. A table's positions are its
        first SkyCoord column, or else columns with names such as RA and Dec, or GLON and GLAT.
    radius
        The greatest separation. By likelihood, four times the largest errors is enough.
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
        ignored.
    source_error, catalogue_error
        1σ along each axis: one angle, one for each row, or the name of a column. By default
        ``position_err`` if the table has that, or else 0.
    systematic
        An error to add to every pair's, in quadrature.
    min_probability
        A source whose likeliest row is less probable stays unmatched.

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
    if np.ndim(radius):
        raise ValueError(
            "The radius must be one angle; for each row's own reach, give the largest, and match "
            "with method='likelihood' and source_error= or catalogue_error=."
        )
    reach, by_likelihood = float(angle_in_radians(radius, "matching radius")), method != "nearest"
    if method not in ("nearest", "likelihood"):
        raise ValueError(f"method must be 'nearest' or 'likelihood', not {method!r}.")
    if not by_likelihood and (prior is not None or min_probability):
        raise ValueError("A prior and a least probability need the method 'likelihood'; choose it.")
    if not 0 <= min_probability <= 1:
        raise ValueError(f"min_probability must lie from 0 to 1, not {min_probability}.")
    ours, theirs = Listing(sources, "source"), Listing(catalogue, "catalogue")
    if f"{prefix}index" in ours.table.colnames:
        raise ValueError(f"The sources already have columns {prefix}*; pass another prefix=.")
    errors = _errors(ours, theirs, (source_error, catalogue_error), systematic, by_likelihood)
    tree = tree_of(theirs.vectors)
    meta: dict[str, Any] = {}
    if by_likelihood:
        assert errors is not None
        values = float_values(0 if prior is None else theirs.column(prior, "prior"), "The prior")
        model = Likelihood(ours.vectors, tree, reach, errors, theirs.at_placed(values))
        probability, best = model.weigh(model.pairs)
        matched = best[probability[best] >= min_probability]
        found = _Found(model.pairs, probability, matched, model.chance_rate(min_probability), model)
        meta = {"counterpart_share": model.prior.share, "stray_share": model.prior.strays}
        meta["match_prefix"] = prefix
        if prior is not None:
            name = prior if isinstance(prior, str) else "given"
            meta["match_prior"] = name + " (uninformative)" * (not model.prior.is_informative)
    else:
        found = _nearest(ours.vectors, tree, reach)
    table = _matched_table(found, ours, theirs, prefix)
    table.meta.update(match_radius=radius, chance_rate=found.chance_rate, **meta)
    candidates = _candidates(found, ours, theirs, errors, prefix)
    is_left = np.ones(len(theirs.table), bool)
    is_left[theirs.placed[found.pairs.row[found.matched]]] = False
    astrometry = _astrometry(found, ours, theirs, errors)
    return CrossMatch(table, theirs.table[is_left], found.chance_rate, candidates, astrometry)
