"""Point sources: finding, measuring, matching and removing them."""

from ..catalogues import CrossMatch, crossmatch
from ._cluster_finder import ClusterFinder
from ._completeness import completeness
from ._deboost import deboost
from ._finder import WaveletSourceFinder
from ._remove import can_subtract, remove_sources
from ._rows import SourceFlags

__all__ = [
    "ClusterFinder",
    "CrossMatch",
    "SourceFlags",
    "WaveletSourceFinder",
    "completeness",
    "crossmatch",
    "deboost",
    "remove_sources",
]
