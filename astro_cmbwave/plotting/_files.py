"""Figures for the command line, which has no screen."""

from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np

from ._panels import plot_sources
from ._sky import axes_for, draw, robust_limits
from ._view import View


def use_no_screen() -> None:
    matplotlib.use("agg")


def save_figure(axes: Any, path: Path, kind: str) -> None:
    figure = np.ravel(axes)[0].figure
    figure.savefig(path, format=kind, dpi=150)
    plt.close(figure)


def demo_figure(observed: Any, clean: Any, truth: Any, sources: Any) -> np.ndarray:
    views = [View.of(sky) for sky in (observed, clean, truth, observed)]
    axes = axes_for(views)
    limits: dict[str, Any] = dict(
        zip(("vmin", "vmax"), robust_limits(views[2].values), strict=True)
    )
    for view, ax, title in zip(views, axes, ("Observed", "Denoised", "True sky"), strict=False):
        draw(view, ax, title=title, **limits)
    plot_sources(clean, sources, ax=axes[3], title="Sources found", **limits)
    return axes
