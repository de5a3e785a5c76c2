"""Positions in tables, and cross-matching."""

from ._columns import as_qtable
from ._crossmatch import CrossMatch, crossmatch
from ._positions import (
    EQUATORIAL,
    FRAME_KEYWORDS,
    PositionColumns,
    coord_column,
    frame_of_names,
    has_positions,
    position_columns,
    table_positions,
)

__all__ = ["CrossMatch", "crossmatch"]
