"""One-to-one matching of two lists of positions."""

import os
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from scipy.spatial import KDTree

from ..geometry import FRAMES, tangent_basis, to_vectors
from ..instrument import angle_in_radians
from ._columns import as_qtable, rows_at
from ._positions import coord_column, table_positions

# Chance matches are counted with the sources moved by these multiples of the radius.
_SHIFTS = (4, 5, 6, 7) * 4


def _listing(sources: Any) -> tuple[QTable, SkyCoord]:
    if isinstance(sources, str | os.PathLike):
        from ..io import read_catalogue

        sources = read_catalogue(sources)
    elif sources is None:  # what a finder gives for an empty sky
        sources = SkyCoord([], [], unit="deg")
    if isinstance(sources, SkyCoord):
        sources = QTable({"coord": sources.reshape(-1)})
    if not isinstance(sources, Table):
        raise TypeError(f"Expected a table, a SkyCoord or a path, not a {type(sources).__name__}.")
    return as_qtable(sources), table_positions(sources)


def _pairs(
    vectors: np.ndarray, tree: KDTree, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Indices and separations of pairs, the closest taken first, each member used once."""
    chord = 2 * np.sin(min(radius, np.pi) / 2)
    near = KDTree(vectors).sparse_distance_matrix(tree, chord * (1 + 1e-12), output_type="ndarray")
    near.sort(order=["v", "i", "j"])
    matched: dict[int, tuple[int, float]] = {}
    taken = set()
    for i, j, distance in near.tolist():
        if i not in matched and j not in taken:
            matched[i] = j, distance
            taken.add(j)
    first = np.array(sorted(matched), dtype=int)
    second, distance = np.array([matched[i] for i in first]).reshape(-1, 2).T
    return first, second.astype(int), 2 * np.arcsin(distance / 2)


@dataclass(frozen=True, repr=False, eq=False)
class CrossMatch:
    """What `crossmatch` returns. Its length is the number of matches.

    Attributes
    ----------
    table : QTable
        Every source, with ``matched``, ``separation``, ``catalogue_index`` (-1 if unmatched) and
        the catalogue's columns, masked where unmatched, under names that start with the prefix.
    unmatched_catalogue : QTable
        The catalogue's rows that no source matches.
    chance_rate : float
        The share of sources that match when they are moved by a few times the radius.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.coordinates import SkyCoord
    >>> import astro_cmbwave as cw
    >>> found = SkyCoord([10, 50], [0, 0], unit="deg")
    >>> match = cw.crossmatch(found, SkyCoord([10.1, 90], [0, 0], unit="deg"), radius=0.5 * u.deg)
    >>> len(match.matches), len(match.unmatched_sources), len(match.unmatched_catalogue)
    (1, 1, 1)
    """

    table: QTable
    unmatched_catalogue: QTable
    chance_rate: float

    @property
    def matches(self) -> QTable:
        """The rows of `table` that have a match."""
        return self.table[self.table["matched"]]

    @property
    def unmatched_sources(self) -> QTable:
        """The rows of `table` that have none."""
        return self.table[~self.table["matched"]]

    def __len__(self) -> int:
        return int(np.count_nonzero(self.table["matched"]))

    def __repr__(self) -> str:
        return (
            f"<CrossMatch {len(self)} of {len(self.table)} sources matched, "
            f"{len(self.unmatched_catalogue)} catalogue rows not; chance rate "
            f"{self.chance_rate:.1%}>"
        )


def crossmatch(
    sources: Any, catalogue: Any, *, radius: u.Quantity, prefix: str = "catalogue_"
) -> CrossMatch:
    """Match sources to a catalogue, one to one, the closest pairs first.

    Parameters
    ----------
    sources, catalogue
        Each a table, a SkyCoord, or a path for `read_catalogue`. A table's positions are its
        first SkyCoord column, or else columns with names such as RA and Dec, or GLON and GLAT.
    radius
        The greatest separation.
    prefix
        Put before the names of the catalogue's columns. A table can be matched again under
        another prefix; ``matched`` and ``separation`` then describe the new match.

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
    reach = float(angle_in_radians(radius, "matching radius"))
    (table, ours), (known, theirs) = _listing(sources), _listing(catalogue)
    if f"{prefix}index" in table.colnames:
        raise ValueError(f"The sources already have columns {prefix}*; pass another prefix=.")
    vectors, others = (to_vectors(coords, FRAMES["equatorial"]) for coords in (ours, theirs))
    placed, listed = (np.flatnonzero(np.isfinite(v).all(axis=1)) for v in (vectors, others))
    vectors, tree = vectors[placed], KDTree(others[listed])
    first, second, separation = _pairs(vectors, tree, reach)

    east, north = tangent_basis(vectors)
    chance = 0
    for turn, shift in enumerate(_SHIFTS):
        angle, step = 2 * np.pi * turn / len(_SHIFTS), min(shift * reach, np.pi / 2)
        moved = vectors * np.cos(step) + (east * np.cos(angle) + north * np.sin(angle)) * np.sin(
            step
        )
        chance += len(_pairs(moved, tree, reach)[0])

    index, distance = np.full(len(table), -1), np.full(len(table), np.nan)
    index[placed[first]], distance[placed[first]] = listed[second], separation
    table = table.copy()
    table["matched"], table["separation"] = index >= 0, (distance * u.rad).to(u.arcmin)
    table[f"{prefix}index"] = index
    if coord_column(known) and not coord_column(table):  # or the catalogue's would pass for ours
        table.add_column(ours, name="coord", rename_duplicate=True)
    for name, column in known.columns.items():
        table.add_column(
            rows_at(column, index),
            name=f"{prefix}{name}{'_' * (name == 'index')}",
            rename_duplicate=True,
        )
    rate = chance / len(_SHIFTS) / max(len(placed), 1)
    table.meta.update(match_radius=radius, chance_rate=rate)
    return CrossMatch(table, known[np.setdiff1d(np.arange(len(known)), index)], rate)
