"""Compiled loops that measure a tile's variance by band and by place."""

import math

import numpy as np

from .._core import kernel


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
def _sum_bins(
    image: np.ndarray, usable: np.ndarray, size: int, power: np.ndarray, weight: np.ndarray
) -> None:
    rows, columns = image.shape
    squares, counts = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for j in range(power.shape[0]):
        for x in range(columns):
            squares[x] = counts[x] = 0
        for y in range(j * size, min((j + 1) * size, rows)):
            for x in range(columns):
                squares[x] += image[y, x] * image[y, x] * np.float32(usable[y, x])
                counts[x] += np.float32(usable[y, x])
        for i in range(power.shape[1]):
            total = count = 0.0
            for x in range(i * size, min((i + 1) * size, columns)):
                total += squares[x]
                count += counts[x]
            power[j, i], weight[j, i] = total / max(count, 1.0), count / (size * size)


def binned(image: np.ndarray, usable: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean square of the usable cells in each bin, and their share of it."""
    power, weight = np.empty((2, *(max(-(-n // size), 2) for n in image.shape)))
    _sum_bins(image, usable, size, power, weight)
    return power, weight


@kernel
def _box_sum(values: np.ndarray, reach: int, running: np.ndarray, out: np.ndarray) -> None:
    """Sums over ``reach`` rows and columns to each side; ``running`` starts at 0."""
    rows, columns = values.shape
    for j in range(-reach, rows):
        if j + reach < rows:
            for i in range(columns):
                running[i] += values[j + reach, i]
        if j > reach:
            for i in range(columns):
                running[i] -= values[j - reach - 1, i]
        if j >= 0:
            total = 0.0
            for i in range(-reach, columns):
                if i + reach < columns:
                    total += running[i + reach]
                if i > reach:
                    total -= running[i - reach - 1]
                if i >= 0:
                    out[j, i] = total


def tent_sum(values: np.ndarray, reach: int) -> np.ndarray:
    """Sums under a tent of peak 1: two boxes, each ``2 reach + 1`` wide."""
    for _ in range(2):
        sums = np.empty(values.shape)
        _box_sum(values, reach, np.zeros(values.shape[1]), sums)
        values = sums
    return values / (2 * reach + 1) ** 2


@kernel
def rescale(
    variance: np.ndarray, sums: np.ndarray, support: np.ndarray, chance: float, lower: bool
) -> float:
    """Multiply ``variance`` by ``sums / support``, whose log is shrunk by the garrote rule.

    The cut is ``chance`` for a single bin. Returns the largest rise.
    """
    most, squared = 0.0, chance * chance / 2.25  # a tent's effective area is 9/4 of its sum
    for j in range(variance.shape[0]):
        for i in range(variance.shape[1]):
            total, count = max(sums[j, i], 1e-3 * support[j, i]), support[j, i]
            excess = total - count
            if count >= 1e-3 and excess * excess > squared * total and (lower or excess > 0):
                change = math.log(total / count)
                change *= max(1 - squared / (count * change * change), 0.0)
                variance[j, i] *= math.exp(change)
                most = max(most, change)
    return most
