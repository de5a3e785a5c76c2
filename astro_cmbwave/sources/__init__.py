"""Point sources: finding, measuring, matching and removing them."""

from ..catalogues import CrossMatch, crossmatch
from ._cluster_finder import ClusterFinder
from ._completeness import completeness
from ._deboost import deboost
from ._finder import WaveletSourceFinder
from ._light_curves import LightCurves, light_curves
from ._measured import column_in, optics_for
from ._remove import remove_sources, residual_of
from ._rows import SourceFlags
from .stacks import Stack, cutouts, stack

__all__ = [
    "ClusterFinder",
    "CrossMatch",
    "LightCurves",
    "SourceFlags",
    "Stack",
    "WaveletSourceFinder",
    "completeness",
    "crossmatch",
    "cutouts",
    "deboost",
    "light_curves",
    "remove_sources",
    "stack",
]
