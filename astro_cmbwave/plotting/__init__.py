"""Figures. This is the only subpackage that imports matplotlib."""

from ._charts import plot_completeness, plot_null_test, plot_power
from ._cutouts import plot_cutouts
from ._files import demo_figure, save_figure, thumbnail, use_no_screen
from ._matches import plot_match
from ._panels import plot_adaptive_pixels, plot_coefficients, plot_denoised, plot_sources
from ._photometry import group_figure, plot_light_curves
from ._polarisation import plot_polarisation
from ._sky import plot_map
from ._stacks import plot_stack

__all__ = [
    "plot_adaptive_pixels",
    "plot_coefficients",
    "plot_completeness",
    "plot_cutouts",
    "plot_denoised",
    "plot_light_curves",
    "plot_map",
    "plot_match",
    "plot_null_test",
    "plot_polarisation",
    "plot_power",
    "plot_sources",
    "plot_stack",
]
