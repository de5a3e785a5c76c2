"""Positions in tables, and cross-matching."""

from ._crossmatch import CrossMatch, crossmatch
from ._positions import EQUATORIAL, as_qtable, has_positions, position_columns, table_positions

__all__ = ["CrossMatch", "crossmatch"]
