"""The compiled loop that turns a map's pixels into a tile's cells."""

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
    """Add each point's (weight · value, weight) to the cells round it; ``out`` is (y, 2 x)."""
    width = table.shape[1]
    rows, columns, line = len(out), out.shape[1] // 2, np.empty(2 * width, np.float32)
    reach = width // 2 - 1
    for k in range(x.size):
        px, py, weight = x[k] - reach, y[k] - reach, weights[k]
        if not (weight > 0 and 0 <= px < columns - width and 0 <= py < rows - width):
            continue
        ix, iy = int(px), int(py)
        x_phase, y_phase = np.uint64((px - ix) * PHASES + 0.5), np.uint64((py - iy) * PHASES + 0.5)
        weighted = weight * values[k]
        for i in range(width):
            line[2 * i], line[2 * i + 1] = table[x_phase, i] * weighted, table[x_phase, i] * weight
        for j in range(width):
            row, start, share = np.uint64(iy + j), np.uint64(2 * ix), table[y_phase, j]
            for i in range(np.uint64(2 * width)):
                out[row, start + i] += share * line[i]
