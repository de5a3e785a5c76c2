"""Compiled loops of the codec. The manual's format page is their specification.

A decoder must give the same bits everywhere, so the order of these operations is fixed.
"""

import numpy as np

from .._core import exact_kernel
from ._format import TAPS

_TAP_Y, _TAP_X = np.array(TAPS).T.copy()


@exact_kernel
def _predict(means: np.ndarray, y: int, filters: np.ndarray, out: np.ndarray) -> None:
    """Predict one row's three offsets from the parents' means, which are padded by 2."""
    out[:] = 0.0
    n = out.shape[1]
    if not filters.any():
        return
    centre, along_x, along_y, checker = means[y + 2, 2 : 2 + n], out[0], out[1], out[2]
    for tap in range(len(_TAP_Y)):
        dy, dx = _TAP_Y[tap], _TAP_X[tap]
        ahead, behind = (
            means[y + 2 + dy, 2 + dx : 2 + dx + n],
            means[y + 2 - dy, 2 - dx : 2 - dx + n],
        )
        f0, f1, f2 = filters[0, tap], filters[1, tap], filters[2, tap]
        for x in range(n):
            slope = ahead[x] - behind[x]
            along_x[x] += f0 * slope
            along_y[x] += f1 * slope
            checker[x] += f2 * ((ahead[x] - centre[x]) + (behind[x] - centre[x]))


@exact_kernel
def _expand(centre: np.ndarray, offsets: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Two rows of children from their parents' means and offsets."""
    for x in range(offsets.shape[1]):
        below, above = centre[x] - offsets[1, x], centre[x] + offsets[1, x]
        narrow, wide = offsets[0, x] - offsets[2, x], offsets[0, x] + offsets[2, x]
        low[2 * x], low[2 * x + 1] = below - narrow, below + narrow
        high[2 * x], high[2 * x + 1] = above - wide, above + wide


@exact_kernel
def encode_level(
    truth: np.ndarray,
    means: np.ndarray,
    used: np.ndarray,
    filters: np.ndarray,
    step: float,
    symbols: np.ndarray,
    children: np.ndarray,
) -> None:
    """Quantise what the prediction misses, and rebuild the children as a decoder will."""
    rows, columns = used.shape
    offsets, target = np.empty((3, columns)), np.empty((3, columns))
    for y in range(rows):
        _predict(means, y, filters, offsets)
        low, high = truth[2 * y], truth[2 * y + 1]
        for x in range(columns):
            a, b = np.float64(low[2 * x]), np.float64(low[2 * x + 1])
            c, d = np.float64(high[2 * x]), np.float64(high[2 * x + 1])
            target[0, x] = 0.25 * ((b - a) + (d - c))
            target[1, x] = 0.25 * ((c - a) + (d - b))
            target[2, x] = 0.25 * ((d - c) - (b - a))
        inverse, row_used = 1 / step, used[y]
        for k in range(3):
            wanted, offset, out = target[k], offsets[k], symbols[k, y]
            for x in range(columns):
                miss = (wanted[x] - offset[x]) * inverse if row_used[x] else 0.0
                whole = np.rint(miss)  # a wider bin of 0 would save bits, but take away power
                out[x] = whole
                offset[x] += whole * step
        _expand(means[y + 2, 2:], offsets, children[2 * y], children[2 * y + 1])


@exact_kernel
def decode_level(
    means: np.ndarray, filters: np.ndarray, step: float, symbols: np.ndarray, children: np.ndarray
) -> None:
    _, rows, columns = symbols.shape
    offsets = np.empty((3, columns))
    for y in range(rows):
        _predict(means, y, filters, offsets)
        for k in range(3):
            offset, whole = offsets[k], symbols[k, y]
            for x in range(columns):
                offset[x] += np.float64(whole[x]) * step
        _expand(means[y + 2, 2:], offsets, children[2 * y], children[2 * y + 1])


@exact_kernel
def squared_error(truth: np.ndarray, decoded: np.ndarray, good: np.ndarray, scale: float) -> float:
    """Σ ((decoded - truth) / scale)² over good pixels, after rounding to the map's precision."""
    row, sums = np.empty(good.shape[1], truth.dtype), np.zeros(good.shape[1])
    for y in range(good.shape[0]):
        for x in range(len(row)):
            row[x] = decoded[y, x]
        for x in range(len(row)):
            error = (np.float64(row[x]) - np.float64(truth[y, x])) * (1 / scale)
            sums[x] += error * error if good[y, x] else 0.0
    return sums.sum()


@exact_kernel
def pack(symbols: np.ndarray, base: int, per_byte: int, digits: np.ndarray, out: np.ndarray) -> int:
    """Symbols as digits of bytes; returns how many were too large and became the last digit."""
    reach, escapes = base // 2 - 1, 0
    for k in range(symbols.size):
        large = abs(symbols[k]) > reach
        digits[k] = base - 1 if large else symbols[k] + reach
        escapes += large
    digits[symbols.size :] = reach
    for k in range(out.size):
        byte = 0
        for place in range(per_byte - 1, -1, -1):
            byte = byte * base + digits[k * per_byte + place]
        out[k] = byte
    return escapes


@exact_kernel
def unpack(
    data: np.ndarray, table: np.ndarray, escape: int, large: np.ndarray, out: np.ndarray
) -> int:
    """The reverse of `pack`, by a table of each byte's symbols; returns the escapes met."""
    per_byte, met = table.shape[1], 0
    for k in range(data.size):
        for place in range(per_byte):
            symbol = table[data[k], place]
            if symbol == escape:
                symbol = large[met] if met < large.size else 0
                met += 1
            out[k * per_byte + place] = symbol
    return met
