"""The wavelet codec on a stack of faces.

Each parent's three Haar details are predicted from the *decoded* means round it, and what the
prediction misses is quantised. So smooth skies code as well as with smooth wavelets, while the
error stays that of an orthonormal transform and every level is a map of plain means.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._core import thread_map
from ._entropy import Reader, encode_symbols
from ._format import FILTER_SCALE, TAPS, level_shapes

# A level with fewer parents than this gains less from a filter than the filter takes to store.
_FEWEST_FITTED = 500
_MOST_FITTED = 12_000


def _even(face: np.ndarray) -> np.ndarray:
    odd = [(0, n % 2) for n in face.shape]
    return np.pad(face, odd, mode="edge") if odd != [(0, 0)] * 2 else face


def _corners(face: np.ndarray) -> list[np.ndarray]:
    return [face[y::2, x::2] for y in (0, 1) for x in (0, 1)]


def coarser_use(used: np.ndarray) -> np.ndarray:
    """The parents that have a used child."""
    a, b, c, d = _corners(_even(used))
    return a | b | c | d


def usage(good: np.ndarray) -> list[np.ndarray]:
    """For each level from the coarsest, the pixels with data under them."""
    shapes = level_shapes(good.shape[1:])
    if good.all():
        return [np.ones((len(good), *shape), bool) for shape in shapes]
    levels = [good]
    for _ in shapes[1:]:
        levels.insert(0, np.stack([coarser_use(face) for face in levels[0]]))
    return levels


def _pyramid(face: np.ndarray, used: list[np.ndarray]) -> list[np.ndarray]:
    """Means at each level from the coarsest. A gap takes the mean of its siblings."""
    levels: list[np.ndarray] = []
    for here in used[:0:-1]:
        face = _even(face)
        if not here.all():
            here = _even(here)
            face = np.where(here, face, 0)
            counts = np.maximum(sum(part.view(np.uint8) for part in _corners(here)), 1)
            fill = sum(part / counts for part in _corners(face))
            for part, known in zip(_corners(face), _corners(here), strict=True):
                np.copyto(part, fill, where=~known, casting="same_kind")
        levels.insert(0, face)
        pairs = np.add(face[::2], face[1::2], dtype=float)
        face = (pairs[:, ::2] + pairs[:, 1::2]) * 0.25
    return [np.where(used[0], face, 0), *levels]


def _fit_filters(
    truth: list[np.ndarray], means: list[np.ndarray], used: np.ndarray, step: float
) -> np.ndarray:
    """Least-squares filters, with bright places weighted down so that they do not rule the fit."""
    stride = max(1, int(np.count_nonzero(used)) // _MOST_FITTED) | 1
    faces, ys, xs = np.unravel_index(np.flatnonzero(used.ravel()[::stride]) * stride, used.shape)
    if len(faces) < _FEWEST_FITTED:
        return np.zeros((3, len(TAPS)), "<i2")
    dy, dx = np.array(TAPS).T[:, :, None]
    samples = []
    for face, (fine, coarse) in enumerate(zip(truth, means, strict=True)):
        y, x = ys[faces == face], xs[faces == face]
        ahead, behind = (
            coarse[y + 2 + s * dy, x + 2 + s * dx] - coarse[y + 2, x + 2] for s in (1, -1)
        )
        a, b, c, d = (part[y, x].astype(float) for part in _corners(fine))
        offsets = np.array([b - a + d - c, c - a + d - b, d - c - b + a]) / 4
        samples.append(np.concatenate([ahead - behind, ahead + behind, offsets]) / step)
    slopes, curves, offsets = np.split(np.concatenate(samples, axis=1), [len(TAPS), 2 * len(TAPS)])
    activity = np.mean(slopes**2, axis=0)
    weights = 1 / (activity + np.median(activity) + 1)
    filters = []
    for terms, target in zip((slopes, slopes, curves), offsets, strict=True):
        gram = np.einsum("in,jn->ij", terms * weights, terms)
        ridge = (1e-9 * np.trace(gram) + 1e-9) * np.eye(len(TAPS))
        filters.append(np.linalg.solve(gram + ridge, np.einsum("in,n->i", terms, weights * target)))
    return np.rint(np.clip(filters, -1, 1) * FILTER_SCALE).astype("<i2")


def _padded(face: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.pad(face[: shape[0], : shape[1]], 2, mode="edge")


def _level_step(step: float, level: int, count: int) -> float:
    """The step in one level's offsets, which in orthonormal terms is the same at all."""
    return step * 0.5 ** (count - 1 - level)


@dataclass
class Quantised:
    """A map after quantising, before entropy coding."""

    step: float
    rms_error: float
    roots: np.ndarray
    filters: list[np.ndarray]
    symbols: list[np.ndarray]

    def payload(self) -> bytes:
        parts = [self.roots.astype("<f8").tobytes()]
        for filters, symbols in zip(self.filters, self.symbols, strict=True):
            parts += [
                b"\1" + filters.tobytes() if filters.any() else b"\0",
                encode_symbols(symbols),
            ]
        return b"".join(parts)


class Encoder:
    def __init__(self, faces: np.ndarray, good: np.ndarray) -> None:
        self._faces = faces
        self._used = usage(good)
        self.count = int(np.count_nonzero(good))
        self._pyramids = list(
            thread_map(lambda k: _pyramid(faces[k], [u[k] for u in self._used]), range(len(faces)))
        )
        extremes = [(float(p[-1].min()), float(p[-1].max())) for p in self._pyramids]
        self.span = float(np.ptp(extremes))

    def _refine(self, result: Quantised, level: int, means: list[np.ndarray]) -> list[Any]:
        """Add one level. Returns each face's decoded children or, at the last, its error."""
        from ._kernels import encode_level, squared_error

        used, unit = self._used[level], _level_step(result.step, level, len(self._used))
        truth = [pyramid[level + 1] for pyramid in self._pyramids]
        padded = list(thread_map(partial(_padded, shape=used.shape[1:]), means))
        filters = _fit_filters(truth, padded, used, unit)
        weights = filters / FILTER_SCALE
        # No symbol can pass this, whatever the filter makes of the worst case.
        reach = (self.span / unit + 16) * (1 + 2 * abs(weights).sum(axis=1).max())
        symbols = np.empty((3, *used.shape), np.int16 if reach < 2**14 else np.int64)

        def encode(k: int) -> Any:
            children, own = np.empty(truth[k].shape), np.empty_like(symbols[:, k], order="C")
            encode_level(truth[k], padded[k], used[k], weights, unit, own, children)
            symbols[:, k] = own
            if level < len(self._used) - 2:
                return children
            return squared_error(self._faces[k], children, self._used[-1][k], result.step)

        outcome = list(thread_map(encode, range(len(truth))))
        result.filters.append(filters)
        result.symbols.append(symbols.ravel() if used.all() else symbols[:, used].ravel())
        return outcome

    def quantise(self, step: float) -> Quantised:
        outcome: list[Any] = [pyramid[0] for pyramid in self._pyramids]
        result = Quantised(step, 0.0, np.ravel(outcome), [], [])
        for level in range(len(self._used) - 1):
            outcome = self._refine(result, level, outcome)
        if result.symbols:
            result.rms_error = step * float(np.sqrt(sum(outcome) / max(self.count, 1)))
        return result


def decode(
    reader: Reader, used: list[np.ndarray], step: float, drop: int, dtype: np.dtype
) -> np.ndarray:
    """The face stack, leaving the ``drop`` finest levels unread."""
    from ._kernels import decode_level

    count = len(used[0])
    means = list(np.frombuffer(reader.take(8 * count), "<f8").astype(float).reshape(count, 1, 1))
    last = len(used) - 1 - drop
    result = np.empty(used[last].shape, dtype)
    if last == 0:
        result[...] = means

    def expand(level: int, filters: np.ndarray, symbols: np.ndarray, k: int) -> Any:
        rows, columns = used[level].shape[1:]
        children = np.empty((2 * rows, 2 * columns))
        unit, own = _level_step(step, level, len(used)), np.ascontiguousarray(symbols[:, k])
        decode_level(_padded(means[k], (rows, columns)), filters, unit, own, children)
        if level < last - 1:
            return children
        result[k] = children[: result.shape[1], : result.shape[2]]
        return None

    for level, here in enumerate(used[:last]):
        filters = np.zeros((3, len(TAPS)))
        if reader.take(1)[0]:
            filters = np.frombuffer(reader.take(6 * len(TAPS)), "<i2").reshape(3, -1) / FILTER_SCALE
        symbols = reader.symbols(3 * int(np.count_nonzero(here))).reshape(3, -1)
        if not here.all():
            listed, symbols = symbols, np.zeros((3, *here.shape), symbols.dtype)
            symbols[:, here] = listed
        means = list(
            thread_map(
                partial(expand, level, filters, symbols.reshape(3, *here.shape)), range(count)
            )
        )
    return result
