"""Choosing the quantiser's steps for an error or a size, and coding a map with them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import norm

from .._core import computed, is_lazy, run_tasks
from ..maps import SkyMap, grid_of, sigma_of, values_of
from ._layout import PieceLayout
from .codec import Piece, Steps, Trial

T = TypeVar("T")

# The levels to an octave of a σ that is kept, and of one that only sets the steps.
_KEPT, _COARSE = 32, 4
# Half steps, over a bound on the error, of the wavelets that are tried under rounded pixels.
_UNDER_PIXELS = (0.0, 0.6, 1.0, 1.8)
# The first guess for a map of several pieces comes from so many of them, and their squares.
_SAMPLED_PIECES, _SAMPLE_SIDE = 24, 256


def search(
    trial: Callable[[float], tuple[float, T]], x: float, limits: tuple[float, float], slack: float
) -> T | None:
    """The result for the largest ``x`` found whose cost is at most 1; the cost rises with x."""
    best, low, high, last = None, 0.0, np.inf, None
    for _ in range(40):
        x = float(np.clip(x, *limits))
        cost, result = trial(x)
        if cost <= 1:
            best, low = result, x
        else:
            high = x
        if (
            1 - slack <= cost <= 1
            or low >= limits[1]
            or high <= limits[0]
            or high < low * (1 + slack / 4)
        ):
            break
        point = np.log([x, max(cost, 1e-3)])
        slope = (
            1.0
            if last is None or point[0] == last[0]
            else (point[1] - last[1]) / (point[0] - last[0])
        )
        x, last = x * np.exp((np.log(1 - slack / 2) - point[1]) / np.clip(slope, 0.05, 4)), point
        if not low < x < high:
            x = np.sqrt(low * high)
    return best


class Coded(NamedTuple):
    """A map's pieces as bytes, once `finish` is called, and its errors as in `Trial`."""

    finish: Callable[[], list[bytes]]
    rms_error: float
    rms_share: float
    largest: float


def _piece(layout: PieceLayout, per_octave: int, arrays: Any) -> Piece:
    values, mask, sigma = arrays
    values = values if mask is None else np.where(mask, values.dtype.type(np.nan), values)
    return Piece(layout.stack(values), None if sigma is None else layout.stack(sigma), per_octave)


def _bounded(piece: Piece, bound: float, relative: bool) -> tuple[Trial, bytes]:
    """The smallest of the ways to keep every error within the bound."""
    half_step = bound * (1 - piece.rounding(bound, relative))
    shares = _UNDER_PIXELS[: 1 if relative else None]
    trials = (piece.tried(Steps(share * bound, half_step, relative)) for share in shares)
    return min(((trial, piece.encoded(trial)) for trial in trials), key=lambda pair: len(pair[1]))


def _code(load: Callable[[Any], Piece], how: Any, number: int, arrays: Any) -> tuple[Any, ...]:
    """``how`` is the `Steps`, or a bound and whether it is relative."""
    piece = load(arrays)
    if isinstance(how, Steps):
        data = piece.encoded(trial := piece.tried(how))
    else:
        trial, data = _bounded(piece, *how)
    return (
        data,
        piece.count**0.5 * np.array([trial.rms_error, trial.rms_share]),
        trial.largest,
        piece.count,
    )


class MapCoder:
    """If ``relative``, errors are shares of each pixel's σ, and only pixels are coded."""

    def __init__(
        self, sky: SkyMap, *, relative: bool, keeps_sigma: bool, progress: bool | None
    ) -> None:
        layout, self._relative, self._progress = PieceLayout(grid_of(sky)), relative, progress
        arrays = [values_of(sky), sky.mask, sigma_of(sky) if relative or keeps_sigma else None]
        self._is_lazy = any(map(is_lazy, arrays))
        self._tasks = list(enumerate(map(list, zip(*map(layout.cut, arrays), strict=True))))
        self._load = partial(
            _piece, layout, 0 if arrays[2] is None else _KEPT if keeps_sigma else _COARSE
        )
        self._side, self._only = max(layout.shapes[0][1:]), None
        if len(self._tasks) == 1:
            self._only = self._load(computed(self._tasks[0][1]))

    def _steps(self, half_step: float) -> Steps:
        return Steps(0.0, half_step, True) if self._relative else Steps(half_step)

    def _coded(self, how: Any) -> Coded:
        if self._only is not None and isinstance(how, Steps):
            piece, trial = self._only, self._only.tried(how)
            return Coded(
                lambda: [piece.encoded(trial)], trial.rms_error, trial.rms_share, trial.largest
            )
        work = partial(_code, self._load, how)
        results = run_tasks(
            work, self._tasks, lazy=self._is_lazy, progress=self._progress, title="Compressing"
        )
        data, errors, largest, counts = zip(*results, strict=True)
        rms, share = (float(norm(one)) / max(sum(counts), 1) ** 0.5 for one in np.transpose(errors))
        return Coded(lambda: list(data), rms, share, max(largest))

    def _sample(self) -> Piece:
        """Squares from all over the map, or all of a small one."""
        if self._only is not None:
            return self._only
        squares, side = [], _SAMPLE_SIDE
        for number, arrays in self._tasks[:: len(self._tasks) // _SAMPLED_PIECES + 1]:
            values, mask, _ = computed(arrays)
            faces = self._load([values, mask, None]).faces()
            if min(faces.shape[1:]) >= side:
                # Each piece gives other squares, so that no latitude or edge is favoured.
                rows, columns = (n // side for n in faces.shape[1:])
                blocks = (
                    faces[:, : rows * side, : columns * side]
                    .reshape(-1, rows, side, columns, side)
                    .swapaxes(2, 3)
                )
                blocks = blocks.reshape(-1, side, side)
                squares += list(
                    blocks[
                        np.random.default_rng(number).permutation(len(blocks))[
                            : max(24 // len(self._tasks), 1)
                        ]
                    ]
                )
        return Piece(np.array(squares or faces))

    def for_rms(self, error: float) -> Coded | None:
        """None if the map's own precision is too coarse."""

        def trial(
            coded: Callable[[Steps], Any], target: float, half_step: float
        ) -> tuple[float, Any]:
            result = coded(self._steps(half_step))
            # The margin covers the rounding of whoever checks the error in single precision.
            return result.rms_share / target * (1 + 1e-5), result

        half_step, limits = error * 3**0.5, (error / 8, error * 8 * self._side)
        if not self._relative:
            sample = self._sample()
            if sample.span > error * 2.0**52 / self._side:
                return None
            half_step = sample.wavelets.half_step_for(error)
            if self._only is None and (
                near := search(
                    partial(trial, sample.tried, 0.985 * error), half_step, limits, 0.006
                )
            ):
                half_step = near.steps.wavelets
        return search(
            partial(trial, self._coded, error), half_step, limits, 0.01 if self._only else 0.03
        )

    def for_bound(self, bound: float) -> Coded | None:
        coded = self._coded((bound, self._relative))
        return coded if coded.largest <= bound else None

    def for_size(self, size: float) -> tuple[Coded | None, int]:
        """The least error in so many bytes; if there is none, the fewest bytes that can be had."""
        span, fewest = self._sample().span or 1.0, [0]

        def trial(fineness: float) -> tuple[float, Coded]:
            coded = self._coded(Steps(1 / fineness))
            data = coded.finish()
            fewest[0] = sum(4 + len(piece) for piece in data)
            return fewest[0] / max(size, 1), Coded(lambda: data, *coded[1:])

        coarsest = 4 * span * self._side
        return search(trial, 200 / span, (1 / coarsest, 2.0**54 / coarsest), 0.01), fewest[0]
