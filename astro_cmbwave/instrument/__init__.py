"""Beams, units and brightness. Nothing here knows a map class."""

from ._band import Band, band_holds, central_frequency, checked_bandpass, planck_band
from ._beam import (
    FWHM_PER_SIGMA,
    beam_area,
    beam_fwhm,
    beam_matrix,
    beam_profile,
    beam_transfer,
    beam_window,
    blurred,
    checked_beam,
    is_tabulated,
    window_of_profile,
)
from ._brightness import Calibration
from ._cluster import CLUSTER_EDGE, UNIVERSAL, PressureProfile, pressure_profile
from ._units import (
    T_CMB,
    angle_in_radians,
    checked_frequency,
    in_unit,
    is_absurd_frequency,
    is_per_beam,
    is_per_pixel,
    on_scale,
    parse_unit,
    scale_name,
    split_scale,
)

__all__: list[str] = []
