"""Compiled loops that take sources out of a filtered tile, one by one.

Sources and peaks are `SOURCE` records. The *response* is the filtered image of a source of flux 1,
and the *residual* the filtered tile less the sources so far.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._core import inline, kernel, pasted
from . import _tuning as tuning
from ._records import Scene
from ._stamp_kernels import add_source, is_inside, value_at

_RING_POINTS = 16


class _Ring(NamedTuple):
    mean: float
    mean_square: float
    highest: float


@inline
def _squared_distance(first: Any, second: Any) -> float:
    dx, dy = first.x - second.x, first.y - second.y
    return dx * dx + dy * dy


@inline
def _outranks(first: float, second: float) -> bool:
    return max(first, -tuning.NEGATIVE_RANK * first) > max(second, -tuning.NEGATIVE_RANK * second)


@inline
def _rise(before: float, peak: float, after: float) -> float:
    """Of a parabola's summit over its middle cell, which spares most peaks the climb."""
    return (after - before) * (after - before) / (8 * abs(2 * peak - before - after) + 1e-30)


@inline
def _climb(
    image: np.ndarray, x: float, y: float, sign: float, fwhm: float
) -> tuple[float, float, float]:
    """The nearest peak of ``sign * image``, by Newton's method, and the image's value there."""
    h = 0.05 * fwhm
    for _ in range(8):
        here = sign * value_at(image, x, y)
        east, west = sign * value_at(image, x + h, y), sign * value_at(image, x - h, y)
        north, south = sign * value_at(image, x, y + h), sign * value_at(image, x, y - h)
        gx, gy = (east - west) / 2, (north - south) / 2
        xx, yy = 2 * here - east - west, 2 * here - north - south
        xy = east + north - here - sign * value_at(image, x + h, y + h)
        determinant = xx * yy - xy * xy
        if xx > 0 and determinant > 0:
            dx, dy = (yy * gx - xy * gy) / determinant, (xx * gy - xy * gx) / determinant
        else:
            dx, dy = 2 * np.sign(gx), 2 * np.sign(gy)
        length = math.hypot(dx, dy)
        scale = h * min(1.0, 4 / length) if length > 0 else 0.0
        if not is_inside(image, x + scale * dx, y + scale * dy):
            break
        x, y = x + scale * dx, y + scale * dy
        if length < 0.1:
            break
    return x, y, value_at(image, x, y)


@kernel
def climb_all(image: np.ndarray, peaks: np.ndarray, fwhm: float) -> None:
    """Move each peak from its cell to its summit."""
    for k in range(len(peaks)):
        peak = peaks[k]
        peak.x, peak.y, peak.flux = _climb(image, peak.x, peak.y, np.sign(peak.flux), fwhm)


@pasted
def _refit(residual: np.ndarray, response: np.ndarray, source: Any, fwhm: float) -> float:
    """Fit one source again with the others held still; returns about how much that changed."""
    x, y, flux = source.x, source.y, source.flux
    add_source(residual, response, x, y, flux)
    source.x, source.y, source.flux = _climb(residual, x, y, np.sign(flux), fwhm)
    if source.flux * flux <= 0:
        source.flux = 0.0
    add_source(residual, response, source.x, source.y, -source.flux)
    return abs(source.flux - flux) + 2 * abs(flux) * math.hypot(source.x - x, source.y - y) / fwhm


@inline
def _ring(residual: np.ndarray, x: float, y: float, radius: float) -> _Ring:
    total = squares = highest = 0.0
    for k in range(_RING_POINTS):
        angle = 2 * math.pi * k / _RING_POINTS
        value = value_at(residual, x + radius * math.cos(angle), y + radius * math.sin(angle))
        total, squares, highest = total + value, squares + value**2, max(highest, abs(value))
    return _Ring(total / _RING_POINTS, squares / _RING_POINTS, highest)


@inline
def noise_at(scene: Scene, x: float, y: float) -> float:
    """The binned noise map, interpolated linearly."""
    noise, bin_size = scene.noise, scene.bin_size
    u = min(max((x + 0.5) / bin_size - 0.5, 0.0), noise.shape[1] - 1.001)
    v = min(max((y + 0.5) / bin_size - 0.5, 0.0), noise.shape[0] - 1.001)
    i, j = int(u), int(v)
    low = noise[j, i] + (u - i) * (noise[j, i + 1] - noise[j, i])
    high = noise[j + 1, i] + (u - i) * (noise[j + 1, i + 1] - noise[j + 1, i])
    return low + (v - j) * (high - low)


@inline
def error_of(
    residual: np.ndarray, sources: np.ndarray, source: Any, scene: Scene, ring_reach: float
) -> float:
    """A source's error: the local noise, and what brighter neighbours may have left behind.

    Of each neighbour we distrust a fixed share, and also whatever its fit leaves all round it at
    this source's distance. That is what keeps rings and sidelobes out; a ``ring_reach`` of 0
    skips it.
    """
    distrust, fwhm, typical = scene.distrust, scene.fwhm, scene.typical
    sigma = noise_at(scene, source.x, source.y)
    variance, alone = sigma**2, sigma > 2 * typical
    for k in range(len(sources)):
        if not _outranks(sources[k].flux, source.flux):
            continue
        squared = _squared_distance(sources[k], source)
        if squared >= len(distrust) ** 2:
            continue
        distance = math.sqrt(squared)
        alone = alone and distance > tuning.RING_REACH * fwhm
        doubt = abs(distrust[int(distance)] * sources[k].flux)
        most = scene.ceiling * noise_at(scene, sources[k].x, sources[k].y)
        most = max(most, tuning.PAINTED_ERROR * abs(sources[k].flux))
        variance += (distrust[int(distance)] * min(abs(sources[k].flux), most)) ** 2
        if ring_reach and (distance < ring_reach * fwhm or doubt > 0.1 * sigma):
            ring = _ring(residual, sources[k].x, sources[k].y, distance)
            variance += max(ring.mean_square - 2 * sigma**2, 0.0)
    if (
        alone
        and is_inside(residual, source.x - 4 * fwhm, source.y - 4 * fwhm)
        and is_inside(residual, source.x + 4 * fwhm, source.y + 4 * fwhm)
    ):
        # A bright knot's misfit passes for local noise. Quiet sky all round shows that it is not.
        highest = typical
        for radius in 3.0, 3.5, 4.0:
            highest = max(highest, _ring(residual, source.x, source.y, radius * fwhm).highest)
        variance += min(highest**2 - sigma**2, 0.0)
    return math.sqrt(variance)


@inline
def _crowded(sources: np.ndarray, source: Any, fwhm: float) -> bool:
    """Whether a brighter source is too close for this one to be told from it."""
    for k in range(len(sources)):
        if _outranks(sources[k].flux, source.flux):
            least = (
                tuning.LEAST_APART if sources[k].flux * source.flux > 0 else tuning.OPPOSITE_APART
            )
            if _squared_distance(sources[k], source) < (least * fwhm) ** 2:
                return True
    return False


@pasted
def _holds_up(
    residual: np.ndarray, sources: np.ndarray, source: Any, scene: Scene, threshold: float
) -> bool:
    """However low the threshold, a source must stand well clear of its neighbours' misfit."""
    error = error_of(residual, sources, source, scene, tuning.RING_REACH)
    sigma = noise_at(scene, source.x, source.y)
    return abs(source.flux) >= max(
        threshold * error, tuning.CLEAR * math.sqrt(max(error**2 - sigma**2, 0.0))
    )


@pasted
def _try_source(
    residual: np.ndarray,
    response: np.ndarray,
    sources: np.ndarray,
    scene: Scene,
    threshold: float,
    jointly: bool,
    near: np.ndarray,
    before: np.ndarray,
) -> bool:
    """Fit the last source, perhaps with its neighbours, and undo that unless it holds up.

    ``near`` and ``before`` are room for the neighbours' numbers, and for copies of them.
    """
    fwhm = scene.fwhm
    new = sources[-1]
    first = 0 if jointly else len(sources) - 1
    size = 0
    for k in range(first, len(sources)):
        if _squared_distance(sources[k], new) < (tuning.GROUP * fwhm) ** 2:
            near[size], before[k], size = k, sources[k], size + 1
    add_source(residual, response, new.x, new.y, -new.flux)
    tolerance = 0.02 * noise_at(scene, new.x, new.y) + 3e-4 * abs(new.flux)
    for _ in range(60 if size > 1 else 0):
        change = 0.0
        for n in range(size):
            k = near[n]
            if sources[k].flux != 0:
                change = max(change, _refit(residual, response, sources[k], fwhm))
        if change < tolerance:
            break
    sound = True
    for n in range(size):
        k = near[n]
        if sources[k].flux != 0 and _crowded(sources, sources[k], fwhm):
            sound = False
        # The fit may have swapped roles, so each member must hold up, not only the new one.
        if n == size - 1 or abs(sources[k].flux) < abs(new.flux):
            sound = sound and _holds_up(residual, sources, sources[k], scene, threshold)
    if not sound:
        for n in range(size):
            k = near[n]
            add_source(residual, response, sources[k].x, sources[k].y, sources[k].flux)
            if n < size - 1:
                sources[k] = before[k]
                add_source(residual, response, sources[k].x, sources[k].y, -sources[k].flux)
    return sound


@kernel
def extract(
    residual: np.ndarray,
    response: np.ndarray,
    closed: np.ndarray,
    peaks: np.ndarray,
    sources: np.ndarray,
    count: int,
    scene: Scene,
    threshold: float,
    jointly: bool,
) -> int:
    """Turn peaks, brightest first, into sources after the first ``count``; returns the total."""
    fwhm = scene.fwhm
    near, before = np.empty(len(sources), np.int64), np.empty(len(sources), sources.dtype)
    for k in range(len(peaks)):
        i, j, value = int(peaks[k].x), int(peaks[k].y), peaks[k].flux
        # A peak that has changed much was a brighter source's ring, or has moved.
        if count == len(sources) or abs(residual[j, i] - value) > 0.3 * abs(value):
            continue
        new = sources[count]
        rise = _rise(residual[j, i - 1], value, residual[j, i + 1])
        rise += _rise(residual[j - 1, i], value, residual[j + 1, i])
        if 1.1 * (abs(residual[j, i]) + rise) < threshold * noise_at(scene, float(i), float(j)):
            continue
        new.x, new.y, new.flux = _climb(residual, float(i), float(j), np.sign(value), fwhm)
        known = sources[: count + 1]  # no source outranks itself
        if abs(new.flux) < threshold * error_of(residual, known, new, scene, 0.0):
            continue
        if not _crowded(known, new, fwhm) and _try_source(
            residual, response, known, scene, threshold, jointly, near, before
        ):
            count += 1
        else:
            closed[j, i] = True
    return count


@kernel
def polish(
    residual: np.ndarray,
    response: np.ndarray,
    sources: np.ndarray,
    fixed: np.ndarray,
    scene: Scene,
    threshold: float,
) -> float:
    """Refit the free sources, zeroing any that no longer hold up; returns the most change in σ."""
    fwhm = scene.fwhm
    most = 0.0
    for k in range(len(sources)):
        source = sources[k]
        if source.flux == 0 or fixed[k]:
            continue
        sigma = noise_at(scene, source.x, source.y)
        most = max(
            most, _refit(residual, response, source, fwhm) / (sigma + 0.003 * abs(source.flux))
        )
        if _crowded(sources, source, fwhm) or abs(source.flux) < threshold * error_of(
            residual, sources, source, scene, 0.0
        ):
            add_source(residual, response, source.x, source.y, source.flux)
            source.flux = 0.0
    return most


@kernel
def describe(
    residual: np.ndarray,
    response: np.ndarray,
    rings: np.ndarray,
    gaps: np.ndarray,
    sources: np.ndarray,
    points: np.ndarray,
    scene: Scene,
    out: np.ndarray,
) -> None:
    """Fill in each point's `DESCRIPTION`; its rings are read from the image ``rings``."""
    fwhm = scene.fwhm
    centre, reach = len(response) // 2, int(1.5 * fwhm + 1)
    for n in range(len(points)):
        x, y = points[n].x, points[n].y
        column, row, total, covered = round(x), round(y), 0.0, 0.0
        for j in range(max(row - reach, 0), min(row + reach + 1, gaps.shape[0])):
            for i in range(max(column - reach, 0), min(column + reach + 1, gaps.shape[1])):
                weight = response[centre + j - row, centre + i - column] ** 2
                total += weight
                covered += 0.0 if gaps[j, i] else weight
        nearest = second = np.inf
        for k in range(len(sources)):
            squared = _squared_distance(sources[k], points[n])
            if squared > 0:
                nearest, second = min(nearest, squared), min(second, max(nearest, squared))
        out[n].noise = noise_at(scene, x, y)
        out[n].error = error_of(residual, sources, points[n], scene, tuning.RING_REACH)
        out[n].cover, out[n].nearest = covered / total, math.sqrt(nearest)
        out[n].second = math.sqrt(second)
        near = _ring(rings, x, y, tuning.MISFIT_RINGS[0] * fwhm)
        far = _ring(rings, x, y, tuning.MISFIT_RINGS[1] * fwhm)
        out[n].ring, out[n].misfit = near.mean, (near.mean_square + far.mean_square) / 2
        out[n].inner = _ring(rings, x, y, tuning.INNER_RING * fwhm).mean
