"""Galaxy clusters: the filters for several sizes, their fit, and its rows."""

from ._target import Clusters, default_sizes, sizes_between
