"""Compiled loops of the codec. The manual's format page is their specification.

A decoder must give the same bits everywhere, so the order of these operations is fixed.
"""

import numpy as np

from ..._core import exact_kernel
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
        ahead = means[y + 2 + dy, 2 + dx : 2 + dx + n]
        behind = means[y + 2 - dy, 2 - dx : 2 - dx + n]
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
def unpack(
    data: np.ndarray, table: np.ndarray, escape: int, large: np.ndarray, out: np.ndarray
) -> int:
    """Symbols from a table of each byte's own, and the large ones; returns the escapes met."""
    per_byte, met = table.shape[1], 0
    for k in range(data.size):
        for place in range(per_byte):
            symbol = table[data[k], place]
            if symbol == escape:
                symbol = large[met] if met < large.size else 0
                met += 1
            out[k * per_byte + place] = symbol
    return met
