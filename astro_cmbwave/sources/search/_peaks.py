"""The extrema of a filtered tile."""

import numpy as np

from ..._core import kernel
from . import _tuning as tuning
from ._records import SOURCE, Scene
from ._stamp_kernels import RIM


@kernel
def _list_extrema(
    residual: np.ndarray,
    closed: np.ndarray,
    scene: Scene,
    threshold: float,
    slack: float,
    sign: int,
    out: np.ndarray,
) -> int:
    """List the open cells that are extrema and reach ``slack`` thresholds."""
    noise, bin_size, count = scene.noise, scene.bin_size, 0
    limits = np.empty(residual.shape[1], np.float32)
    for y in range(RIM, residual.shape[0] - RIM):
        if y == RIM or y % bin_size == 0:
            for b in range(noise.shape[1]):
                for x in range(b * bin_size, min((b + 1) * bin_size, len(limits))):
                    limits[x] = slack * threshold * noise[y // bin_size, b]
        row, high = residual[y], 0
        for x in range(len(row)):
            high += abs(row[x]) > limits[x]
        for x in range(RIM, len(row) - RIM):
            if not high:
                break
            value = row[x]
            if abs(value) <= limits[x]:
                continue
            high -= 1
            if value * sign < 0 or closed[y, x] or count == len(out):
                continue
            highest = True
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    highest &= (value - residual[j, i]) * value >= 0
            if highest:
                out[count].x, out[count].y, out[count].flux = x, y, value
                count += 1
    return count


def find_peaks(
    residual: np.ndarray,
    closed: np.ndarray,
    scene: Scene,
    threshold: float,
    slack: float,
    sign: int,
    room: int,
) -> np.ndarray:
    """Up to ``room`` cells that may hold a source, as `SOURCE` records, the brightest first.

    ``slack`` is what is left of a peak at the cell furthest from it. A ``sign`` of 0 takes both.
    """
    peaks = np.empty(room, SOURCE)
    peaks = peaks[: _list_extrema(residual, closed, scene, threshold, slack, sign, peaks)]
    rank = np.maximum(peaks["flux"], -tuning.NEGATIVE_RANK * peaks["flux"])
    return peaks[np.argsort(-rank, kind="stable")]
