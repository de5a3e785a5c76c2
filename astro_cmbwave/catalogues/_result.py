"""The result of a cross-match."""

from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._core import html_summary

# In a table's meta, the prefix of the match whose footprint gave it ``is_covered``.
FOOTPRINT_KEY = "footprint_prefix"


@dataclass(frozen=True, repr=False, eq=False)
class CrossMatch:
    """What `crossmatch` returns. Its length is the number of matches.

    Attributes
    ----------
    table : QTable
        Every source, with ``matched``, ``separation``, ``catalogue_index`` (-1 if unmatched) and
        the catalogue's columns, masked where unmatched, under names that start with the prefix.
        By likelihood, also ``probability``, that the match is the counterpart, and
        ``probability_any``, that one of the rows within the radius is. With a footprint, also
        ``is_covered``, whether the source lies inside it.
    unmatched_catalogue : QTable
        The catalogue's rows that no source matches.
    chance_rate : float
        The share of sources that match when they are moved by a few times the radius. With a
        footprint, of those that lie inside it before and after.
    candidates : QTable
        The pairs, by ``source_index`` and then best first: the matches and, by likelihood, all
        others with a ``probability`` over 1e-4. Each has its ``separation``, the source's
        ``offset_east`` and ``offset_north`` from the row (ICRS), the two positions' ``error``
        together in that direction if it is known, ``is_match``, and the catalogue's columns.
    astrometry : QTable
        To the east and to the north: the sources' mean ``offset`` from their counterparts, its
        error, the ``scatter`` about it, the RMS of the ``stated`` errors, and the ``ratio`` of
        offsets to errors, whose RMS is 1 if those are right.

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
    candidates: QTable = field(default_factory=QTable)
    astrometry: QTable = field(default_factory=QTable)

    @property
    def matches(self) -> QTable:
        """The rows of `table` that have a match."""
        return self.table[self.table["matched"]]

    @property
    def unmatched_sources(self) -> QTable:
        """The rows of `table` that have none."""
        return self.table[~self.table["matched"]]

    @property
    def expected_false(self) -> float:
        """How many matches are wrong: by their probabilities, or else at most by chance."""
        if "counterpart_share" in self.table.meta and "probability" in self.table.colnames:
            return float(np.sum(1 - self.matches["probability"]))
        return self.chance_rate * self._covered

    @property
    def _covered(self) -> int:
        has_footprint = FOOTPRINT_KEY in self.table.meta and "is_covered" in self.table.colnames
        return int(np.sum(self.table["is_covered"])) if has_footprint else len(self.table)

    def plot(self, **options: Any) -> Any:
        """Draw the offsets, and fluxes if asked; see `plot_match`."""
        from ..plotting import plot_match

        return plot_match(self, **options)

    def _facts(self) -> dict[str, Any]:
        meta = self.table.meta
        share, radius = meta.get("counterpart_share"), meta.get("match_radius")
        facts = {
            "Matched": f"{len(self):,} of {len(self.table):,} sources",
            "Not covered": f"{len(self.table) - self._covered:,}"
            if FOOTPRINT_KEY in meta
            else None,
            "Radius": None if radius is None else f"{radius.to(u.arcmin):.3g}",
            "Expected false": f"{self.expected_false:.1f}",
            "Chance rate": f"{self.chance_rate:.1%}",
            "With a counterpart": None if share is None else f"{share:.0%}",
            "With a wider error": f"{meta['stray_share']:.0%}" if meta.get("stray_share") else None,
            "Prior": meta.get("match_prior"),
        }
        for row in (
            self.astrometry[np.isfinite(self.astrometry["scatter"])] if self.astrometry else ()
        ):
            text = (
                f"{row['offset'].value:.3g} ± {row['offset_err']:.2g}; scatter {row['scatter']:.3g}"
            )
            if np.isfinite(row["ratio"]):
                text += f", {row['ratio']:.2f} of the stated errors"
            facts[f"Offset {row['axis']}"] = text
        return {name: fact for name, fact in facts.items() if fact is not None}

    def _repr_html_(self) -> str:
        return html_summary("CrossMatch", self._facts())

    def __len__(self) -> int:
        return int(np.count_nonzero(self.table["matched"]))

    def __repr__(self) -> str:
        return (
            f"<CrossMatch {len(self)} of {len(self.table)} sources matched, "
            f"{len(self.unmatched_catalogue)} catalogue rows not; chance rate "
            f"{self.chance_rate:.1%}>"
        )
