"""One fitter for every kind of source. Each step hands the next a frozen record:

``_field``      a tile's planes, and sources drawn on them from ``_templates``;
``_filters``    the filters that a noise model gives, and the tile seen through them;
``_scene``      the tile without the sources known so far, and its noise;
``_peaks``      candidates, in position and in size;
``_groups``     sets of neighbours, which ``_solver`` fits;
``_choose``     the simplest model that Δχ² allows, given the ``_doubt`` in brighter ones;
``_settle``     the loop over those;
``_describe``   errors, sizes and the goodness of the last fits.

At ``_given`` places the fit is ``_linear``, and so takes any number of sources at once, with their
``_correlations``. ``_forced`` gives each one's flux that way, and ``_tied`` each group's.
"""

from ._describe import Described, detected, significance_at
from ._doubt import doubted
from ._field import Field, FilterOptions, plane_of
from ._forced import Forcing, measured, measured_apart
from ._given import Given
from ._scene import Memory, Scene
from ._settle import settle
from ._templates import (
    POINT,
    SIZED,
    Profile,
    Templates,
    as_matrix,
    as_shape,
    at_least,
    axes_of,
    widths_of,
)
from ._tied import tied_terms
