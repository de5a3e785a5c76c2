"""The pixels round given positions."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ._frames import tangent_basis
from ._grid import Grid

_POINTS_AT_ONCE = 2**19


def _probe_spacing(grid: Grid, vectors: np.ndarray, radius: float) -> float:
    """A step that cannot jump over any pixel within a radius of these positions."""
    if grid.n_faces > 1:
        return 0.45 * grid.pixel_size
    _, x, y = grid.vectors_to_face(vectors)
    sides = grid.pixel_sides(0, x, y)
    heights = np.linalg.norm(np.cross(*sides), axis=-1) / np.linalg.norm(sides, axis=-1).clip(1e-30)
    # Any disc 1.42 steps wide holds a probe; but near a pole the pixels shrink within the radius.
    share = 0.68 if radius < 0.03 * np.hypot(*vectors.T[:2]).min() else 0.45
    return share * float(heights[heights > 0].min(initial=grid.pixel_size))


def pixels_near(
    grid: Grid, vectors: np.ndarray, radii: Any
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of (source, pixel index, pixel centre) for the pixels within each source's radius.

    The pixel that holds a source is always among them.
    """
    radii = np.broadcast_to(radii, len(vectors))
    placed = np.flatnonzero(np.isfinite(vectors).all(axis=1))
    # Each class of radius is probed out to its own largest.
    classes = np.floor(2 * np.log2(radii[placed] / grid.pixel_size + 4))
    centres = cache(grid.centres)
    for own in (placed[classes == one] for one in np.unique(classes)):
        outer = radii[own].max() + grid.pixel_size
        half = int(np.ceil(outer / _probe_spacing(grid, vectors[own], outer)))
        if half <= max(150, np.sqrt(grid.size / 40)):
            yield from _probed(grid, vectors, radii, own, outer, half)
            continue
        for one in own:  # as near the pole of a plate carrée: looking at every pixel is quicker
            index = np.flatnonzero(centres() @ vectors[one] >= np.cos(radii[one]))
            yield np.full(len(index), one), index, centres()[index]


def _probed(
    grid: Grid, vectors: np.ndarray, radii: np.ndarray, placed: np.ndarray, outer: float, half: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    offsets = np.mgrid[-half : half + 1, -half : half + 1].reshape(2, -1) * (outer / half)
    offsets = offsets[:, np.hypot(*offsets) <= outer]
    angle = np.hypot(*offsets)[:, None]
    batches = -(-len(placed) * len(angle) // _POINTS_AT_ONCE)
    for batch in np.array_split(placed, min(batches, len(placed))):
        own = vectors[batch]
        sideways = np.einsum("ap,anj->npj", offsets, np.array(tangent_basis(own)))
        index = grid.nearest(own[:, None] * np.cos(angle) + sideways * np.sinc(angle / np.pi))
        index.sort()
        source, probe = np.nonzero(np.diff(index, prepend=-1))
        index = index[source, probe]
        if index.size:
            centres = grid.centres(index)
            near = np.linalg.norm(centres - own[source], axis=1) <= 2 * np.sin(
                radii[batch][source] / 2
            )
            near |= index == grid.nearest(own)[source]
            yield batch[source[near]], index[near], centres[near]
