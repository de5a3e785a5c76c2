"""Figures that go to files and not to a screen."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import Normalize, to_rgba
from matplotlib.image import imsave

from ..maps import SkyMap
from ._panels import plot_sources
from ._sky import COLOURS, MASK_COLOUR, axes_for, draw, robust_limits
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


def thumbnail(sky: SkyMap) -> bytes:
    """A small PNG of a map, made with no figure, so that a notebook shows nothing else."""
    view = View.of(sky)
    (height, width), most = view.values.shape, (240, 320) if view.whole_sky else (180, 320)
    zoom = min(most[0] / height, most[1] / width)
    y, x = (
        np.linspace(0, n, max(round(n * zoom), 1), endpoint=False).astype(int)
        for n in (height, width)
    )
    known = np.isfinite(view.values)

    def shrunk(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.add.reduceat(values, y, 0, dtype=float), x, 1)

    with np.errstate(invalid="ignore"):
        values = shrunk(np.where(known, view.values, 0)) / shrunk(known)
    colours = matplotlib.colormaps[COLOURS](Normalize(*robust_limits(values))(values))
    colours[np.isnan(values) & (shrunk(view.masked) > 0)] = to_rgba(MASK_COLOUR)
    file = io.BytesIO()
    imsave(file, colours[::-1, :: -1 if view.is_mirrored else 1], format="png")
    return file.getvalue()
