"""Polarised maps."""

from ._map import StokesMap, cosmo_rows, is_list_of_stokes, moved_stokes
from ._marks import convention_name, stated_convention
from ._spin import spin_of
