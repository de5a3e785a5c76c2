"""Compiled loops that measure a tile's variance by band and by place."""

import math

import numpy as np

from ...._core import inline, kernel


@kernel
def fold_bands(
    modes: np.ndarray, bins: np.ndarray, band: np.ndarray, upper: np.ndarray, out: np.ndarray
) -> None:
    """Split half-plane modes into bands, aliased on to small planes (band, y, x).

    A bin's modes go to ``band[bin]`` and, for the share ``upper[bin]``, to the next. Transforming
    a small plane back gives exactly the band's image at every few cells.
    """
    count, rows, columns = out.shape
    for y in range(modes.shape[0]):
        j, i = y % rows, 0
        for x in range(modes.shape[1]):
            first = band[bins[y, x]]
            if first < count - 1:
                mode = modes[y, x] if x else np.float32(0.5) * modes[y, x]
                part = upper[bins[y, x]] * mode
                out[first, j, i] += mode - part
                out[first + 1, j, i] += part
            i = i + 1 if i + 1 < columns else 0


@kernel
def binned_power(
    image: np.ndarray, usable: np.ndarray, size: int, power: np.ndarray, weight: np.ndarray
) -> None:
    """The mean square of the usable cells in each bin, and their share of it."""
    squares, counts = np.zeros(image.shape[1], np.float32), np.zeros(image.shape[1], np.float32)
    for j in range(power.shape[0]):
        squares[:] = 0
        counts[:] = 0
        for y in range(j * size, min((j + 1) * size, image.shape[0])):
            row, use = image[y], usable[y]
            for x in range(len(row)):
                squares[x] += row[x] * row[x] * np.float32(use[x])
                counts[x] += np.float32(use[x])
        for i in range(power.shape[1]):
            total = count = 0.0
            for x in range(i * size, min((i + 1) * size, len(squares))):
                total += squares[x]
                count += counts[x]
            power[j, i], weight[j, i] = total / max(count, 1.0), count / size**2


@inline
def _box_down(values: np.ndarray, reach: int) -> np.ndarray:
    """Sums over ``reach`` rows to each side, transposed."""
    rows, columns = values.shape
    out, running = np.empty((columns, rows)), np.zeros(columns)
    for j in range(-reach, rows):
        if j + reach < rows:
            for i in range(columns):
                running[i] += values[j + reach, i]
        if j > reach:
            for i in range(columns):
                running[i] -= values[j - reach - 1, i]
        if j >= 0:
            for i in range(columns):
                out[i, j] = running[i]
    return out


@kernel
def tent_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sums under a tent of peak 1: two boxes, each ``2 reach + 1`` wide."""
    for _ in range(4):
        values = _box_down(values, reach)
    return values / (2 * reach + 1) ** 2


@kernel
def refine_variance(
    variance: np.ndarray,
    power: np.ndarray,
    weight: np.ndarray,
    support: np.ndarray,
    reach: int,
    scatter: float,
    cut: float,
    lower: bool,
) -> float:
    """Correct ``variance`` where the mean power within ``reach`` differs from it beyond chance.

    ``scatter`` is the relative σ of one bin's power, and ``support`` the `tent_sum` of the weights.
    The log of the ratio is shrunk by the garrote rule at ``cut`` σ. Returns the largest rise.
    """
    ratios, ceiling = np.empty_like(power), 1 + 4 * scatter
    for j in range(power.shape[0]):
        for i in range(power.shape[1]):
            ratios[j, i] = weight[j, i] * min(power[j, i] / variance[j, i], ceiling)
    sums, most = tent_sum(ratios, reach), 0.0
    for j in range(power.shape[0]):
        for i in range(power.shape[1]):
            if support[j, i] < 1e-3:
                continue
            # A tent's effective area is 9/4 of the sum under it.
            total, count = max(sums[j, i], 1e-3 * support[j, i]), support[j, i]
            if (total - count) ** 2 > (cut * scatter) ** 2 / 2.25 * total and (
                lower or total > count
            ):
                least, ratio = (cut * scatter) ** 2 / (2.25 * count), total / count
                change = math.log(ratio)
                change *= max(1 - least / change**2, 0.0)
                variance[j, i] *= math.exp(change)
                most = max(most, change)
    return most
