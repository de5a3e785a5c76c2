"""Polarised maps."""

from ._map import StokesMap, convention_name, cosmo_rows, is_list_of_stokes, moved_stokes
from ._spin import spin_of
