"""How a map is cut into tiles."""

from collections.abc import Sequence

import numpy as np

from ....geometry import FlatGrid
from ....instrument import beam_matrix
from ....maps import Optics
from .. import _tuning as tuning
from ._image import image_tiles
from ._sky import sky_tiles
from ._tile import Tile


def plan_tiles(optics: Sequence[Optics], extent: float) -> list[Tile]:
    """Tiles for these beams, and for objects that reach ``extent`` radians."""
    grid = optics[0].grid
    widths = [max(one.fwhm, tuning.NARROWEST_SOURCE * grid.pixel_size) for one in optics]
    widest = max(
        w * np.linalg.norm(beam_matrix(one.beam), 2) for w, one in zip(widths, optics, strict=True)
    )
    if widest > tuning.WIDEST_SOURCE or (
        isinstance(grid, FlatGrid) and widest > max(grid.face_shape) * grid.pixel_size / 2
    ):
        raise ValueError(
            f"Sources {np.degrees(widest):.3g} deg ({widest / grid.pixel_size:.3g} pixels) wide "
            "are too large to find in this map; check the beam and its unit, or use a larger or "
            "finer map."
        )
    margin = max(tuning.MARGIN * widest, extent, tuning.LEAST_MARGIN * grid.pixel_size)
    core = min(tuning.CORE * float(np.median(widths)), tuning.MOST_PIXELS_A_SIDE * grid.pixel_size)
    core = max(core, tuning.LEAST_CORE * widest, tuning.EXTENDED_CORE * extent)
    core = min(core, tuning.WIDEST_CORE)
    if isinstance(grid, FlatGrid):
        larger = min(
            tuning.IMAGE_CORE * float(np.median(widths)),
            tuning.MOST_PIXELS_A_SIDE * grid.pixel_size,
            tuning.WIDEST_CORE,
        )
        for side in max(larger, core), core:
            if tiles := image_tiles(grid, side, margin, optics[0].phase_centre):
                return tiles
    return sky_tiles(grid, core, min(margin, 0.9), min(widths) / tuning.CELLS_PER_FWHM)
