"""One level's weights, place by place.

Weights fitted to N modes cancel about (bands - constraints) / N of the component's own power, by
chance. So they start from the whole map, and each smaller domain changes them only as far as its
data call for beyond chance: much in the Galactic plane, and hardly at all in a clean sky.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..geometry import FaceStack, block_sums
from ..noise import least_variance

# Two smoothings make a domain that counts as this many blocks.
_BLOCKS_IN_DOMAIN = 13.6
# For each free weight: the fewest modes in a domain, and the χ² that chance is allowed.
_LEAST_MODES, _CHANCE = 12.0, 4.0
# A place is bright from this multiple of the median variance that is left.
_BRIGHT = 1.2


class LocalWeights(NamedTuple):
    """A stack of faces for each band, and the share of the component's power that they cancel; and
    the ``overall`` weights of the quiet sky."""

    weights: np.ndarray
    bias: float
    overall: np.ndarray


def _variance(covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...ij,...j->...", weights, covariance, weights)


def on_pixels(weights: np.ndarray, faces: FaceStack) -> np.ndarray:
    """One band's weights, interpolated from their blocks to a level's pixels."""
    if weights.shape[1:] == faces.grid.face_shape:
        return weights
    coarse = faces.halved()
    return coarse.refined(on_pixels(weights, coarse), faces)


def _in_domains(stack: FaceStack, blocks: np.ndarray) -> np.ndarray:
    return np.array([stack.smooth(stack.smooth(one, 1), 1) for one in blocks])


def _covariance(sums: np.ndarray) -> np.ndarray:
    """From rows of products, the upper triangle's, and a last one that counts their pixels."""
    count = int(np.sqrt(2 * (len(sums) - 1)))
    (i, j), matrix = np.triu_indices(count), np.empty((*sums.shape[1:], count, count))
    matrix[..., i, j] = matrix[..., j, i] = np.moveaxis(
        sums[:-1] / np.maximum(sums[-1], 1e-9), 0, -1
    )
    # Bands may be copies of one another, and a domain may have no data.
    typical = np.median(matrix.reshape(-1, count, count), axis=0)
    return matrix + np.eye(count) * (1e-11 * (matrix + typical) + 1e-100)


def _quiet_shares(stack: FaceStack, blocks: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """For each block: 1, or less where weights that suit most of the sky leave much more."""
    local, shares = _covariance(_in_domains(stack, blocks)), np.ones(blocks.shape[1:])
    for _ in range(5):
        weights = least_variance(_covariance(np.sum(blocks * shares, axis=(1, 2, 3))), responses)
        left = _variance(local, weights)
        shares = 1 / np.maximum(left / (_BRIGHT * np.median(left[blocks[-1] > 0])), 1) ** 4
    return shares


def _overall(
    covariance: np.ndarray, responses: np.ndarray, modes: float, prior: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Weights for the whole map, and how many of them count as fitted to its ``modes``.

    They leave the ``prior`` only as far as they gain more than chance would (James and Stein).
    """
    best, free = least_variance(covariance, responses), len(covariance) - responses.shape[1]
    if prior is None:
        return best, free
    gain = modes * (_variance(covariance, prior) / _variance(covariance, best) - 1)
    trust = max(1 - free / max(gain, 1e-9), 0)
    return prior + trust * (best - prior), trust * free


def local_weights(
    faces: FaceStack,
    levels: np.ndarray,
    good: np.ndarray,
    responses: np.ndarray,
    modes: float,
    prior: np.ndarray | None,
) -> LocalWeights:
    """``levels`` has a stack for each band, of which all the pixels together hold so many modes."""
    free, stacks, density = len(levels) - responses.shape[1], [faces], modes / good.size
    while max(stacks[-1].grid.face_shape) > 1:
        stacks.append(stacks[-1].halved())
    least = _LEAST_MODES * max(free, 1) / (_BLOCKS_IN_DOMAIN * density)
    first = min(int(np.ceil(np.log2(max(least, 1)) / 2)), len(stacks) - 1)
    products = (
        levels[i] * (levels[j] * good) for i, j in zip(*np.triu_indices(len(levels)), strict=True)
    )
    finest = np.array([block_sums(one, 2**first) for one in itertools.chain(products, [good])])
    # Bright places would rule every wide domain; they get their own weights in the narrowest.
    sums = [finest * _quiet_shares(stacks[first], finest, responses)]
    for _ in stacks[first + 1 :]:
        sums.append(block_sums(sums[-1], 2))
    total = sums[-1].sum(axis=(1, 2, 3))
    known = max(total[-1] * density, 1)
    overall, fitted = _overall(_covariance(total), responses, known, prior)
    weights = overall[:, None, None, None] * np.ones(sums[-1].shape[1:])
    bias = np.full(sums[-1].shape[1:], min(fitted / known, 1))
    steps, last = list(zip(stacks[first:], sums, strict=True))[::-1], stacks[-1]
    for stack, blocks in [*steps[:-1], (stacks[first], finest)]:
        if stack is not last:
            *refined, bias = (last.refined(one, stack) for one in (*weights, bias))
            weights, last = np.array(refined), stack
        means = _in_domains(stack, blocks)
        covariance, before = _covariance(means), np.moveaxis(weights, 0, -1)
        best = least_variance(covariance, responses)
        local = np.minimum(_BLOCKS_IN_DOMAIN * density * means[-1], known)
        gain = local * (_variance(covariance, before) / _variance(covariance, best) - 1)
        trust = np.maximum(1 - _CHANCE * free / np.maximum(gain, 1e-9), 0) * (local > 2 * free)
        weights += np.moveaxis(best - before, -1, 0) * trust
        bias += trust * (free / np.maximum(local, 1) - bias)
    mean_bias = float(np.sum(bias * finest[-1]) / max(finest[-1].sum(), 1))
    return LocalWeights(weights, mean_bias, overall)
