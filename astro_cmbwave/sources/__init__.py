"""Point sources: finding, measuring, matching and removing them."""

from ..catalogues import CrossMatch, crossmatch
from ._completeness import completeness
from ._finder import WaveletSourceFinder
from ._remove import remove_sources
from ._rows import SourceFlags

__all__ = [
    "CrossMatch",
    "SourceFlags",
    "WaveletSourceFinder",
    "completeness",
    "crossmatch",
    "remove_sources",
]
