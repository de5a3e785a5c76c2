"""The pixels round given positions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ._frames import tangent_basis
from ._grid import Grid

_POINTS_AT_ONCE = 2**19


def _probe_spacing(grid: Grid, vectors: np.ndarray) -> float:
    """A step that cannot jump over any pixel near these positions."""
    if grid.n_faces > 1:
        return 0.45 * grid.pixel_size
    _, x, y = grid.vectors_to_face(vectors)
    sides = np.linalg.norm(grid.pixel_sides(0, x, y), axis=-1)
    return 0.45 * float(sides[sides > 0].min(initial=grid.pixel_size))


def pixels_near(
    grid: Grid, vectors: np.ndarray, radii: Any
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of (source, pixel index, pixel centre) for the pixels within each source's radius.

    The pixel that holds a source is always among them.
    """
    radii = np.broadcast_to(radii, len(vectors))
    placed = np.flatnonzero(np.isfinite(vectors).all(axis=1))
    if not placed.size:
        return
    outer = radii.max() + grid.pixel_size
    half = int(np.ceil(outer / _probe_spacing(grid, vectors[placed])))
    if half > 150:  # as near the pole of a plate carrée: looking at every pixel is quicker
        centres = grid.centres()
        for one in placed:
            index = np.flatnonzero(centres @ vectors[one] >= np.cos(radii[one]))
            yield np.full(len(index), one), index, centres[index]
        return
    offsets = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1) * (outer / half)
    offsets = offsets[:, np.hypot(*offsets) <= outer]
    angle = np.hypot(*offsets)[:, None]
    for batch in np.array_split(placed, -(-len(placed) * len(angle) // _POINTS_AT_ONCE)):
        own = vectors[batch]
        sideways = np.einsum("ap,anj->npj", offsets, np.array(tangent_basis(own)))
        index = grid.nearest(own[:, None] * np.cos(angle) + sideways * np.sinc(angle / np.pi))
        source, index = np.divmod(
            np.unique((np.arange(len(batch))[:, None] * grid.size + index)[index >= 0]), grid.size
        )
        if index.size:
            centres = grid.centres(index)
            near = np.linalg.norm(centres - own[source], axis=1) <= 2 * np.sin(
                radii[batch][source] / 2
            )
            near |= index == grid.nearest(own)[source]
            yield batch[source[near]], index[near], centres[near]
