"""Figures. This is the only subpackage that imports matplotlib."""

from ._charts import plot_completeness, plot_null_test, plot_power
from ._files import demo_figure, save_figure, use_no_screen
from ._panels import plot_adaptive_pixels, plot_coefficients, plot_denoised, plot_sources
from ._sky import plot_map

__all__ = [
    "plot_adaptive_pixels",
    "plot_coefficients",
    "plot_completeness",
    "plot_denoised",
    "plot_map",
    "plot_null_test",
    "plot_power",
    "plot_sources",
]
