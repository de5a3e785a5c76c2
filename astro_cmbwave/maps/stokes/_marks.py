"""What maps say of their Stokes parameter and its convention, and whether two make a pair."""

from typing import Any

import astropy.units as units

from ..._core import warn_of_metadata
from ...instrument import beams_differ
from .._labels import CONVENTION_CARDS, STOKES_CARD, without_mark
from .._skymap import SkyMap

_CONVENTIONS = ("cosmo", "iau")
# Frequencies that differ by less than this share are alike.
_ALIKE = 0.02


def convention_name(convention: Any) -> str:
    if (name := str(convention).strip().lower()) not in _CONVENTIONS:
        raise ValueError(f"The convention must be 'cosmo' or 'iau', not {convention!r}.")
    return name


def stated_convention(*maps: SkyMap | None) -> str | None:
    """That of any of these maps. The last is U, whose word counts most."""
    metas = [sky.meta for sky in reversed(maps) if sky is not None]
    stated = [str(meta[key]).strip() for meta in metas for key in CONVENTION_CARDS if key in meta]
    if not stated:
        return None
    if stated[0].lower() not in _CONVENTIONS:
        raise ValueError(
            f"The maps give their convention as {stated[0]!r}; pass convention='cosmo' or 'iau'."
        )
    if {name.lower() for name in stated} >= set(_CONVENTIONS):
        warn_of_metadata(
            f"The maps name both conventions for the sign of U, and {stated[0]} is used; choose "
            "with convention=."
        )
    return stated[0].lower()


def marked(sky: SkyMap, letter: str, convention: str) -> SkyMap:
    """So that a map that is regridded or written alone still says what it is."""
    result = sky._replace(sky.data, mask=sky.mask, uncertainty=sky.uncertainty)
    result.meta = without_mark(result.meta) | {STOKES_CARD: letter, "POLCCONV": convention.upper()}
    return result


def check_pair(q: SkyMap, u: SkyMap) -> None:
    """Q and U are mixed in nearly all that is done to them, so they must be of one kind."""
    if u.unit != q.unit or {q.temperature_scale, u.temperature_scale} == {"cmb", "rj"}:
        raise units.UnitsError(f"Q and U differ in their unit: {q!r} and {u!r}; convert one.")
    first, second = q.meta.get(STOKES_CARD, "Q"), u.meta.get(STOKES_CARD, "U")
    # One map may stand for both, and some imagers mark all their files as I.
    if first != second and (first, second) != ("Q", "U"):
        warn_of_metadata(
            f"The maps given as Q and U say that they are {first} and {second}; give I, Q and U in "
            "that order, and E and B to StokesMap.from_eb."
        )
    if (q.beam is None) != (u.beam is None) or beams_differ(q.beam, u.beam):
        warn_of_metadata(
            f"Q and U differ in their beam: {q!r} and {u!r}; smooth each to one beam first, or E, "
            "B and the angles will be wrong."
        )
    known = q.frequency is not None and u.frequency is not None
    if known and not units.isclose(q.frequency, u.frequency, rtol=_ALIKE):
        warn_of_metadata(f"Q and U differ in their frequency: {q!r} and {u!r}; check the files.")
