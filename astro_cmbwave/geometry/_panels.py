"""A wide image in rectangles, over each of which the pixels' shape on the sky changes little.

A filter is applied for the shapes at a panel's edges and its middle, and the results are
interpolated. So it is right at every declination, and only a panel need be in memory.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core import Array, cached_property, deferred, is_lazy, lazy_arrays, thread_map
from ._flat_grid import FlatGrid, binned_wcs
from ._frames import tangent_basis
from ._waves import pixel_steps

# Shares of a pixel's side. It may change this much over a panel, from the middle; and with less
# than the second, one filter serves.
MOST_DISTORTION, _UNIFORM = 0.1, 0.001
# Past this, three filters cannot follow it.
_FOLLOWED = 0.3
# An image of up to so many pixels is cut only for its distortion; a larger one into such sides.
_MOST_WHOLE, _SIDE = 2**22, 1280


def quadratic_weights(places: np.ndarray) -> np.ndarray:
    """Of values at 0, 1/2 and 1, one to a row, that interpolate to these places."""
    t = places
    return np.array([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)])


def even_parts(whole: range, count: int) -> list[range]:
    cuts = np.linspace(whole.start, whole.stop, count + 1).astype(int).tolist()
    return list(itertools.starmap(range, itertools.pairwise(cuts)))


@dataclass(frozen=True)
class Span:
    """So many ``pixels`` from the ``first`` on, round a ``core``, of an axis of this ``length``."""

    core: range
    first: int
    pixels: int
    length: int
    wraps: bool

    @property
    def slices(self) -> list[slice]:
        ends = (self.first - turn * self.length for turn in ((-1, 0, 1) if self.wraps else (0,)))
        parts = (slice(max(end, 0), min(end + self.pixels, self.length)) for end in ends)
        return [part for part in parts if part.stop > part.start]

    @property
    def inner(self) -> slice:
        """The core, among the ``pixels``."""
        return slice(self.core.start - self.first, self.core.stop - self.first)

    @property
    def overlapping(self) -> slice:
        """The core, and half of the pixels after it."""
        return slice(self.inner.start, (self.inner.stop + self.pixels) // 2)

    def weights(self, places: np.ndarray) -> np.ndarray:
        """Of the core's first, middle and last pixel, at places among the ``pixels``."""
        return quadratic_weights((places - self.inner.start) / max(len(self.core) - 1, 1))


class Shapes(NamedTuple):
    """The ``sides`` along x and y, as vectors, of nine pixels of a rectangle: (y, x, side, 3)."""

    sides: np.ndarray

    @classmethod
    def of(
        cls, grid: FlatGrid, rows: range, columns: range, fixed: tuple[float, float] | None = None
    ) -> "Shapes":
        """Given a ``fixed`` x and y, all pixels count as the one there."""
        y, x = (  # a row may lie on a pole
            np.linspace(part[0], part[-1], 3).clip(min(0.3, n / 2 - 0.5), max(n - 1.3, n / 2 - 0.5))
            for part, n in zip((rows, columns), grid.shape, strict=True)
        )
        x, y = np.meshgrid(x, y) if fixed is None else np.full((3, 3, 2), fixed).T
        return cls(np.moveaxis(2 * grid.pixel_sides(0, x, y, 0.5), 0, -2))

    @property
    def metric(self) -> np.ndarray:
        return self.sides @ self.sides.swapaxes(-1, -2)

    @property
    def areas(self) -> np.ndarray:
        """0 off the sky."""
        return np.nan_to_num(np.linalg.norm(np.cross(*np.moveaxis(self.sides, 2, 0)), axis=-1))

    def changes(self) -> np.ndarray:
        """The most by which a length's logarithm differs from that at the middle."""
        ratios = np.linalg.eigvals(np.linalg.solve(self.metric[1, 1], self.metric)).real
        return abs(np.log(ratios)).max(axis=-1) / 2

    def worst_axis(self) -> int:
        changes = self.changes()
        return int(changes[1].max() > changes[:, 1].max())


def pixels_per_radian(steps: np.ndarray) -> np.ndarray:
    """Along y and x, the most among a `Panel`'s steps."""
    return np.linalg.norm(np.linalg.inv(steps), axis=-1).max(axis=(0, 1))[::-1]


def _root(metric: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(metric)
    return axes * np.sqrt(values)[..., None, :] @ axes.swapaxes(-1, -2)


class Panel(NamedTuple):
    """Rows and columns with their margins, and for nine pixels of the core the matrix from steps
    in x and y to radians east and north."""

    y: Span
    x: Span
    steps: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.core), len(self.x.core)

    @property
    def bending(self) -> float:
        """The most by which the pixels' sides change in a radian, as a share."""
        changes = self._changes()
        halves = np.linalg.norm(self.steps[1, 1], axis=0)[::-1] * np.subtract(self.shape, 1) / 2
        return float(np.max([changes[:, 1].max(), changes[1].max()] / halves.clip(1e-30)))

    @property
    def is_uniform(self) -> bool:
        return bool(self._changes().max() < _UNIFORM)

    def _changes(self) -> np.ndarray:
        return abs(np.linalg.solve(self.steps[1, 1], self.steps) - np.eye(2)).max(axis=(2, 3))

    def cut(self, array: Array | None) -> Any:
        if array is None:
            return None
        parts = [array[self.y.slices[0], part] for part in self.x.slices]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def wcs(self, grid: FlatGrid) -> Any:
        first = np.array([self.x.first, self.y.first])
        return None if grid.given_wcs is None else binned_wcs(grid.given_wcs, 1, first)

    def filtered(self, apply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The core, where ``apply(steps)`` filters what was `cut` as if those held everywhere."""
        steps, changes, nodes = self.steps, self._changes(), []
        for span, change in (self.y, changes[:, 1]), (self.x, changes[1]):
            weights = span.weights(np.arange(span.pixels)[span.inner])
            nodes.append([(1, np.ones(1))] if change.max() < _UNIFORM else list(enumerate(weights)))
        return sum(
            apply(steps[j, i])[..., self.y.inner, self.x.inner] * (down[:, None] * across)
            for (j, down), (i, across) in itertools.product(*nodes)
        )  # type: ignore[return-value]


class Panels:
    """Of an image, for filters that reach so many radians, or pixels if those are more.

    No core is halved to fewer than the ``least`` pixels.
    """

    def __init__(
        self,
        grid: FlatGrid,
        radians: float,
        pixels: int = 1,
        *,
        least: int = 2,
        fixed: tuple[float, float] | None = None,
        is_whole: bool = False,
    ) -> None:
        self._grid, self._fixed, self._reach = grid, fixed, (radians, pixels)
        side = max(_SIDE, least, 8 * radians / grid.pixel_size if radians else 0)
        side = np.inf if grid.size <= _MOST_WHOLE or is_whole else side
        self._cuts = [even_parts(range(n), max(round(n / side), 1)) for n in grid.shape]
        self._is_whole = is_whole
        self._shapes: dict[tuple[range, ...], Shapes] = {}
        while not is_whole and (crowded := self._distorted(least)):
            for axis, parts in enumerate(self._cuts):
                halves = (even_parts(one, 1 + ((axis, one) in crowded)) for one in parts)
                parts[:] = itertools.chain.from_iterable(halves)

    def _shapes_of(self, core: tuple[range, ...]) -> Shapes | None:
        """None if the image, or part of the core, is not on the sky."""
        if not self._grid.on_sky:
            return None
        if core not in self._shapes:
            self._shapes[core] = Shapes.of(self._grid, core[0], core[1], self._fixed)
        return self._shapes[core] if self._shapes[core].areas.all() else None

    def _distorted(self, least: int) -> set[tuple[int, range]]:
        found = set()
        for core in itertools.product(*self._cuts):
            shapes = self._shapes_of(core)
            if shapes is not None and shapes.changes().max() > MOST_DISTORTION:
                axis = shapes.worst_axis()
                found |= {(axis, core[axis])} if len(core[axis]) >= 2 * least else set()
        return found

    @cached_property
    def _turn(self) -> np.ndarray:
        """From x and y to east and north. It is the whole image's, so that there is no seam."""
        y, x = (np.array(self._grid.shape)[:, None] - 1) / 2
        middle = self._grid.face_to_vectors(0, x[0], y[0])
        steps = np.array(tangent_basis(middle)) @ self._grid.pixel_sides(0, x, y)[:, 0].T
        return steps @ np.linalg.inv(_root(steps.T @ steps))

    def _panel(self, core: tuple[range, ...]) -> Panel:
        grid, shapes, (radians, pixels) = self._grid, self._shapes_of(core), self._reach
        is_followed = shapes is not None and (
            len(core[shapes.worst_axis()]) <= 3 or shapes.changes().max() < _FOLLOWED
        )
        if shapes is not None and is_followed and np.isfinite(self._turn).all():
            steps = self._turn @ _root(shapes.metric)
        else:
            steps = np.broadcast_to(pixel_steps(grid), (3, 3, 2, 2))
        per_radian = pixels_per_radian(steps)
        wrapping, spans = (False, grid.on_sky and bool(grid.wraps) and not self._is_whole), []
        for part, scale, n, wraps in zip(core, per_radian, grid.shape, wrapping, strict=True):
            margin = min(max(int(radians * scale) + 1, pixels), n // 2 if wraps else n)
            first, last = part.start - margin, part.stop + margin
            first, last = (first, last) if wraps else (max(first, 0), min(last, n))
            spans.append(Span(part, first, last - first, n, wraps))
        return Panel(spans[0], spans[1], steps)

    @cached_property
    def all(self) -> list[list[Panel]]:
        """By row."""
        return [[self._panel((j, i)) for i in self._cuts[1]] for j in self._cuts[0]]


def _faded(
    axis: int, length: int, own: Sequence[np.ndarray], before: Sequence[np.ndarray] | None, end: int
) -> list[np.ndarray]:
    """The first ``length`` along an axis, faded in from what those before have past ``end``."""
    results = [np.moveaxis(one, axis, 0)[:length].copy() for one in own]
    for result, other in zip(results, before or (), strict=False):
        other = np.moveaxis(other, axis, 0)[end : end + length]
        share = np.cos(np.pi / 2 * (np.arange(len(other)) + 0.5) / max(len(other), 1)) ** 2
        result[: len(other)] += share[:, None] * np.nan_to_num(other - result[: len(other)])
    return [np.moveaxis(one, 0, axis) for one in results]


def over_panels(
    panels: Sequence[Sequence[Panel]],
    work: Callable[[Panel, list[Any]], Sequence[np.ndarray]],
    arrays: Sequence[Array | None],
    dtypes: Sequence[Any],
    *,
    fades: bool = False,
) -> list[Array]:
    """Whole images, from the cores that ``work(panel, cuts)`` gives; lazy if any array is.

    If each ``fades`` into the next, it gives its spans' `Span.overlapping` pixels instead.
    """
    lazy = any(map(is_lazy, arrays))
    call: Any = deferred if lazy else operator.call
    every = {(j, i): one for j, row in enumerate(panels) for i, one in enumerate(row)}

    def first(one: Panel) -> Any:
        return call(partial(work, one), list(map(one.cut, arrays)))

    found = thread_map(first, list(every.values()), workers=1 if lazy else None)
    parts = dict(zip(every, found, strict=True))
    for axis in (1, 0) if fades else ():
        earlier = parts.copy()
        for (j, i), one in every.items():
            last = (j, (i - 1) % len(panels[0]) if one.x.wraps else i - 1) if axis else (j - 1, i)
            end = every[last].shape[axis] if last in every else 0
            parts[j, i] = call(_faded, axis, one.shape[axis], earlier[j, i], earlier.get(last), end)
    if lazy:
        parts = {key: lazy_arrays(one, every[key].shape, dtypes) for key, one in parts.items()}
    return [
        np.block([[parts[j, i][k] for i in range(len(row))] for j, row in enumerate(panels)])
        for k in range(len(dtypes))
    ]
