"""The matched search. Importing it loads numba.

A map goes through these stages, and `_tuning` holds the constants of them all:

``tiles``        cut it into overlapping flat tiles of regular cells;
``background``   measure each tile's power by scale, its noise by place, and fill its gaps;
``_filter``      weight the modes by the source over that power;
``_peaks``       list the extrema of the filtered tile;
``_fit``         fit and subtract them, and go back to the background until it settles;
``_rows``        turn the fits into fluxes, errors and flags.

`_jobs` takes one tile through them, `_run` all the tiles, and `_search` joins the results.
"""

from ._filter import FilterOptions
from ._points import PointSources
from ._search import detect, measure, significance
from ._tuning import CLUSTER_BAND_CENTRES, CONTAMINANT_INDICES
from .clusters import Clusters, default_sizes, sizes_between
from .polarised import PolarisedSources
