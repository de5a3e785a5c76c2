"""Sky maps on the COBE cube, on HEALPix, and as images."""

from ._arrays import as_floats, blanks_as_nan, float_type, uncertainty_of
from ._brightness import (
    as_brightness,
    band_of,
    from_brightness,
    in_map_unit,
    value_of_spectrum,
    value_per_y,
)
from ._common import finest_of, is_aligned, on_pixels_of
from ._convert import GRID_CARDS, cutout_layout
from ._flat import FlatMap
from ._inputs import (
    aligned,
    as_map,
    as_one_parameter,
    as_sphere,
    in_sign_of,
    is_list_of_maps,
    is_number,
    like_input,
    noise_sigma,
    pixel_values,
    with_weight,
)
from ._interface import (
    arguments_of,
    bad_pixels,
    grid_of,
    map_like,
    sigma_of,
    unmasked_count,
    values_of,
)
from ._labels import CONVENTION_CARDS, STOKES_CARD, without_mark
from ._optics import Optics, width_in_pixels, working_grid
from ._regrid import Sampler, regrid
from ._skymap import SkyMap
from ._spherical import HealpixMap, SkyCubeMap, SphericalMap, map_on_grid
from .gaps import (
    UNSEEN,
    either,
    invalid_values,
    observed_bands,
    sentinel_in,
    warn_of_sentinel,
    weightless,
    with_known_noise,
    without_padding,
)
from .stokes import (
    StokesMap,
    convention_name,
    cosmo_rows,
    is_list_of_stokes,
    moved_stokes,
    spin_of,
    stated_convention,
)
from .tapers import apodised_mask, weight_map

__all__ = ["FlatMap", "HealpixMap", "SkyCubeMap", "SkyMap", "StokesMap", "apodised_mask"]
