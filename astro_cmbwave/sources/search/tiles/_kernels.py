"""Compiled loops that turn a map's pixels into a tile's cells."""

import numpy as np

from ...._core import kernel

PHASES = 1024


def spreading_table(sigma: float) -> np.ndarray:
    """Gaussian weights of the cells round a point, for each of its offsets within a cell."""
    width = 2 * int(np.ceil(4 * sigma))
    offsets = np.arange(width) - (width // 2 - 1) - np.arange(PHASES + 1)[:, None] / PHASES
    weights = np.exp(-0.5 * (offsets / sigma) ** 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@kernel
def spread(
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each point's (weight · value, weight) to the cells round it; ``out`` is (y, x, 2)."""
    width = table.shape[1]
    rows, columns = out.shape[:2]
    flat, line = out.reshape(-1), np.empty(2 * width, np.float32)
    reach = width // 2 - 1
    for k in range(x.size):
        px, py, weight = x[k] - reach, y[k] - reach, weights[k]
        if not (weight > 0 and 0 <= px < columns - width and 0 <= py < rows - width):
            continue
        ix, iy = int(px), int(py)
        along_x, along_y = (
            table[int((px - ix) * PHASES + 0.5)],
            table[int((py - iy) * PHASES + 0.5)],
        )
        weighted = weight * values[k]
        for i in range(width):
            line[2 * i], line[2 * i + 1] = along_x[i] * weighted, along_x[i] * weight
        for j in range(width):
            start, share = np.uint64(2 * ((iy + j) * columns + ix)), along_y[j]
            for i in range(np.uint64(2 * width)):
                flat[start + i] += share * line[i]


@kernel
def normalise(values: np.ndarray, bad: np.ndarray, out: np.ndarray, offset: float) -> float:
    """Write (values - offset) / unit, or 0 where bad; the unit returned keeps them within ±1.

    So their squares fit single precision, whatever the map's own unit.
    """
    highest = np.zeros(values.shape[1])
    for y in range(len(values)):
        for x in range(len(highest)):
            size = 0.0 if bad[y, x] else abs(values[y, x] - offset)
            highest[x] = size if size > highest[x] else highest[x]
    unit = 0.0
    for size in highest:
        unit = max(unit, size)
    unit = unit or 1.0
    for y in range(len(values)):
        for x in range(len(highest)):
            out[y, x] = 0.0 if bad[y, x] else (values[y, x] - offset) * (1 / unit)
    return unit
