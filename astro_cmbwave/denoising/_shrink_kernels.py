"""Compiled loops for shrinking details as they stream by. Details come in rows of three."""

import numpy as np

from .._core import kernel

# Magnitudes are binned by their leading bits as 32-bit floats: 256 bins to an octave.
_SHIFT = 15
_LEAST, _MOST = np.float32(2.0**-12), np.float32(2.0**28)
_FIRST_BIN = int(_LEAST.view(np.int32)) >> _SHIFT
_BINS = (int(_MOST.view(np.int32)) >> _SHIFT) - _FIRST_BIN + 1
BIN_CENTRES = (
    ((np.arange(_BINS, dtype=np.int32) + _FIRST_BIN << _SHIFT) + (1 << _SHIFT - 1))
    .view(np.float32)
    .astype(float)
)


@kernel
def count_magnitudes(
    details: np.ndarray, gains: np.ndarray, scratch: np.ndarray, counts: np.ndarray
) -> None:
    """Add |detail| times its column's gain to a histogram over `BIN_CENTRES`."""
    g0, g1, g2 = gains[0], gains[1], gains[2]
    for k in range(details.size // 3):
        scratch[3 * k] = abs(details[3 * k]) * g0
        scratch[3 * k + 1] = abs(details[3 * k + 1]) * g1
        scratch[3 * k + 2] = abs(details[3 * k + 2]) * g2
    bits = scratch.view(np.int32)
    for k in range(details.size):
        bits[k] = min(max((bits[k] >> _SHIFT) - _FIRST_BIN, 0), _BINS - 1)
    for k in range(details.size):
        counts[np.uint32(bits[k])] += 1


@kernel
def shrink_in_place(details: np.ndarray, thresholds: np.ndarray, soft: bool) -> None:
    """`_rules.shrink`, with a threshold for each column."""
    limits = (thresholds[0], thresholds[1], thresholds[2])
    for k in range(details.size // 3):
        for column in range(3):
            y, t = details[3 * k + column], limits[column]
            kept = y - (t if y > 0 else -t) if soft else y
            details[3 * k + column] = kept if abs(y) > t else 0.0
