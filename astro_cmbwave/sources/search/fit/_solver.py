"""The compiled least-squares fit of groups of sources to whitened Fourier modes.

A source's parameters are x, y, its shape's three numbers, and a flux for each plane. Modes come as
all their real parts and then all their imaginary ones, for each plane in turn.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._core import inline, kernel, pasted

# The bits that set a source's parameters free.
FLUX, PLACE, ELLIPSE, SIZE = 1, 2, 4, 8

# A profile's transform and its slope are tabulated at these kᵀΣk, which crowd round 0.
_ENTRIES, _LEAST_REACH, _KNEE = 4096, -10.0, 8.0
_SHARES = np.arange(_ENTRIES + 1) / (_ENTRIES + 1)
TABLE_REACHES = (_KNEE * _SHARES / (1 - _SHARES)) ** 2 + _LEAST_REACH
_MOST_STEPS = 40


class Modes(NamedTuple):
    """Of a square box: their whole-number indices, wavenumbers by which a shape's numbers are
    multiplied (3, mode), and the root of a point's weight (plane, mode)."""

    side: int
    ix: np.ndarray
    iy: np.ndarray
    reaches: np.ndarray
    weights: np.ndarray


class Limits(NamedTuple):
    """For each group: of x and y, of a shape's axes, and the variance of a mode."""

    place: np.ndarray
    least: np.ndarray
    most: np.ndarray
    variance: np.ndarray


@inline
def _template(
    modes: Modes, table: np.ndarray, source: np.ndarray, blur: np.ndarray, out: np.ndarray
) -> None:
    """The real and imaginary parts for a flux of 1, and those of its slope with kᵀΣk.

    ``blur`` is the beam's transform at the source over that of the tile's.
    """
    half = modes.side // 2
    turns = np.empty((2, modes.side), np.complex128)
    for axis in range(2):
        angle = -2 * math.pi * source[axis] / modes.side
        step, turn = complex(math.cos(angle), math.sin(angle)), complex(1, 0)
        for k in range(half + 1):
            turns[axis, half + k], turns[axis, half - k] = turn, turn.conjugate()
            turn *= step
    is_point = table[0, 1] == 0 and table[-1, 0] == 1
    for n in range(len(modes.ix)):
        phase = turns[0, half + modes.ix[n]] * turns[1, half + modes.iy[n]]
        ee, en, nn = modes.reaches[0, n], modes.reaches[1, n], modes.reaches[2, n]
        value, slope = 1.0, 0.0
        if not is_point:
            root = math.sqrt(
                max(source[2] * ee + source[3] * en + source[4] * nn - _LEAST_REACH, 0)
            )
            entry = min(root / (root + _KNEE) * (_ENTRIES + 1), _ENTRIES - 1e-6)
            k = int(entry)
            value = table[k, 0] + (entry - k) * (table[k + 1, 0] - table[k, 0])
            slope = table[k, 1] + (entry - k) * (table[k + 1, 1] - table[k, 1])
        value, slope = value * blur[n], slope * blur[n]
        out[0, n], out[1, n] = value * phase.real, value * phase.imag
        out[2, n], out[3, n] = slope * phase.real, slope * phase.imag


@inline
def _subtract(
    modes: Modes,
    planes: np.ndarray,
    source: np.ndarray,
    free: int,
    template: np.ndarray,
    left: np.ndarray,
    slopes: np.ndarray,
    row: int,
) -> float:
    """Take a source from what is ``left``, write its ``slopes`` from ``row`` on, and return the
    square of its height."""
    count, total = len(modes.ix), 0.0
    unit = 2 * math.pi / modes.side
    for plane in range(len(planes)):
        flux, weights = source[5 + plane], modes.weights[plane]
        for part in range(2):
            start, own, other = (2 * plane + part) * count, template[part], template[1 - part]
            rest, scale, next_row = left[start : start + count], flux * planes[plane], row
            for n in range(count):
                value = scale * weights[n] * own[n]
                rest[n] -= value
                total += value * value
            for axis in range(2 if free & PLACE else 0):
                out, index = slopes[next_row, start:], modes.iy if axis else modes.ix
                factor = scale * unit * (1 - 2 * part)
                for n in range(count):
                    out[n] = factor * index[n] * weights[n] * other[n]
                next_row += 1
            for k in range(3 if free & ELLIPSE else 1 if free & SIZE else 0):
                out, slope, also = slopes[next_row, start:], template[2 + part], free & SIZE > 0
                for n in range(count):
                    reach = modes.reaches[k, n] + also * modes.reaches[2, n]
                    out[n] = scale * reach * weights[n] * slope[n]
                next_row += 1
            for k in range(len(planes) if free & FLUX else 0):
                out, factor = slopes[next_row + k, start:], planes[plane] * (k == plane)
                for n in range(count):
                    out[n] = factor * weights[n] * own[n]
    return total


@inline
def _confine(source: np.ndarray, free: int, place: float, least: float, most: float) -> None:
    for axis in range(2 if free & PLACE else 0):
        source[axis] = min(max(source[axis], -place), place)
    if free & SIZE:
        source[2] = source[4] = min(max(source[2], least), most)
    elif free & ELLIPSE:
        mean, half = (source[2] + source[4]) / 2, (source[2] - source[4]) / 2
        gap = math.hypot(half, source[3]) + 1e-300
        high, low = min(max(mean + gap, least), most), min(max(mean - gap, least), most)
        mean, shrink = (high + low) / 2, (high - low) / (2 * gap)
        source[2], source[4] = mean + half * shrink, mean - half * shrink
        source[3] *= shrink


@inline
def _solve(matrix: np.ndarray, size: int, damping: float, work: np.ndarray, x: np.ndarray) -> None:
    """Turn ``x`` into the solution, by Cholesky's method, with the diagonal raised by a share.

    A negative share uses the factor that is already in ``work``.
    """
    for i in range(size if damping >= 0 else 0):
        for j in range(i + 1):
            total = matrix[i, j] * (1 + damping * (i == j))
            for k in range(j):
                total -= work[i, k] * work[j, k]
            least = 1e-7 * matrix[i, i] + 1e-300
            work[i, j] = math.sqrt(max(total, least)) if i == j else total / work[j, j]
    for i in range(size):
        for k in range(i):
            x[i] -= work[i, k] * x[k]
        x[i] /= work[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            x[i] -= work[k, i] * x[k]
        x[i] /= work[i, i]


@pasted
def _number(free: np.ndarray, planes: int, owners: np.ndarray, firsts: np.ndarray) -> np.int64:
    """List each free parameter's source and column, and each source's first; returns how many."""
    size = np.int64(0)  # a plain 0 would have what it is passed to compiled twice
    for member in range(len(free)):
        firsts[member] = size
        for column in range(5 + planes):
            bits = PLACE if column < 2 else FLUX if column > 4 else ELLIPSE | SIZE * (column == 2)
            if free[member] & bits:
                owners[size, 0], owners[size, 1] = member, column
                size += 1
    return size


@pasted
def _normal_equations(
    slopes: np.ndarray, left: np.ndarray, size: int, matrix: np.ndarray, pull: np.ndarray
) -> None:
    for i in range(size):
        first, force = slopes[i], 0.0
        for n in range(len(left)):
            force += first[n] * left[n]
        pull[i] = force
        for j in range(i + 1):
            second, total = slopes[j], np.float32(0)
            for n in range(len(left)):
                total += first[n] * second[n]
            matrix[i, j] = total


@kernel
def fit_groups(
    modes: Modes,
    tables: np.ndarray,
    data: np.ndarray,
    planes: np.ndarray,
    limits: Limits,
    groups: np.ndarray,
    profiles: np.ndarray,
    free: np.ndarray,
    blurs: np.ndarray,
    goals: np.ndarray,
    parameters: np.ndarray,
    heights: np.ndarray,
    chi2: np.ndarray,
    covariances: np.ndarray,
    lefts: np.ndarray,
) -> None:
    """Levenberg and Marquardt's method, in place, for each of the ``groups``.

    ``data``, the ``planes``' weights and the ``limits`` are indexed by group, and the rest by its
    turn and member. A fit is given up once its χ² cannot fall to its goal. Each source's own
    ``covariances``, and what each fit leaves of the data, are written if those arrays have room.
    """
    members, columns = parameters.shape[1:]
    room, length = members * columns, data.shape[1]
    slopes, template = np.empty((room, length), np.float32), np.empty((4, len(modes.ix)))
    matrix, work = np.empty((room, room)), np.empty((room, room))
    pull, step, trial = np.empty(room), np.empty(room), np.empty((members, columns))
    base, left, squares = np.empty(length), np.empty(length), np.zeros(members)
    owners, firsts = np.empty((room, 2), np.int64), np.empty(members, np.int64)
    for turn in range(len(groups)):
        group, best, own = groups[turn], parameters[turn], free[turn]
        place, least, most = limits.place[group], limits.least[group], limits.most[group]
        spread = most - least + 1e-6
        size, variance = _number(own, columns - 5, owners, firsts), limits.variance[group]
        for n in range(length):
            base[n] = data[group, n]
        for member in range(members):
            for column in range(columns):
                trial[member, column] = best[member, column]
        lowest, damping = np.inf, 1e-5
        for attempt in range(-1, _MOST_STEPS):
            # Sources with nothing free are taken out once, at first.
            for n in range(length if attempt >= 0 else 0):
                left[n] = base[n]
            for member in range(members):
                if profiles[turn, member] >= 0 and (own[member] == 0) == (attempt < 0):
                    source, bits = trial[member], own[member]
                    _confine(source, bits, place, least, most)
                    table, rest = tables[profiles[turn, member]], left if bits else base
                    _template(modes, table, source, blurs[turn, member], template)
                    squares[member] = _subtract(
                        modes, planes[group], source, bits, template, rest, slopes, firsts[member]
                    )
            if attempt < 0:
                continue
            total = 0.0
            for n in range(length):
                total += left[n] * left[n]
            gain = lowest - total
            if gain > 0:
                lowest, damping = total, max(damping / 10, 1e-7)
                for member in range(members):
                    heights[turn, member] = math.sqrt(squares[member])
                    for column in range(columns):
                        best[member, column] = trial[member, column]
                _normal_equations(slopes, left, size, matrix, pull)
                for i in range(size):  # no error is larger than the room that there is
                    span = place if owners[i, 1] < 2 else spread if owners[i, 1] < 5 else np.inf
                    matrix[i, i] += variance / span**2
            else:
                damping = max(10 * damping, 1e-2)
            for i in range(size):
                step[i] = pull[i]
            _solve(matrix, size, damping, work, step)
            hope = 0.0
            for i in range(size):
                hope += step[i] * pull[i]
            # Against a limit, steps promise much and gain nothing.
            enough = 0.001 * size * variance + 0.1 * max(lowest - goals[turn], 0)
            # A bright source's fit need not be exact, if it is poor anyway.
            enough += min(0.002 * max(lowest - length * variance, 0), 3e-4 * heights[turn, 0] ** 2)
            if not hope > enough or 0 <= gain < enough:
                break
            for member in range(members):
                for column in range(columns):
                    trial[member, column] = best[member, column]
            for i in range(size):
                trial[owners[i, 0], owners[i, 1]] += step[i]
        chi2[turn] = lowest
        for n in range(length if len(lefts) else 0):
            lefts[turn, n] = left[n]
        for i in range(size if len(covariances) else 0):
            for j in range(size):
                step[j] = i == j
            _solve(matrix, size, -1.0 if i else 0.0, work, step)
            for j in range(size):
                if owners[j, 0] == owners[i, 0]:
                    covariances[turn, owners[i, 0], owners[i, 1], owners[j, 1]] = step[j]
