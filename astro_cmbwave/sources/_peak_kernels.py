"""Compiled loops that take sources out of a filtered tile, one by one.

A source is a row (x, y, flux). The *response* is the filtered image of a source of flux 1, so
the filtered tile reads as the flux of a source at each place. A *scene* is the binned noise, the
bins' side, the share of a source that we distrust at each distance, the FWHM and the typical noise.
"""

import math

import numpy as np

from .._core import inline, kernel
from ._stamp_kernels import RIM, add_source, is_inside, value_at

# In FWHM: the least distance of two sources of one sign and of opposite signs, the distance
# within which they are fitted together, and how far a source's misfit is looked for.
_LEAST_APART, _OPPOSITE_APART, _GROUP, _RING_REACH = 0.5, 1.5, 2.0, 4.0
_RING_POINTS = 16
# How many times its neighbours' misfit a source must be.
_CLEAR = 5.0
# Among close positive sources, their rings add up to a trough as deep as their peaks. So a
# negative peak ranks as this much weaker, which still leaves a true one above its own ring.
NEGATIVE_RANK = 0.7


@inline
def _outranks(first: float, second: float) -> bool:
    return max(first, -NEGATIVE_RANK * first) > max(second, -NEGATIVE_RANK * second)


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


@inline
def _refit(residual: np.ndarray, response: np.ndarray, source: np.ndarray, fwhm: float) -> float:
    """Fit one source again with the others held still; returns about how much that changed."""
    x, y, flux = source[0], source[1], source[2]
    add_source(residual, response, x, y, flux)
    source[0], source[1], source[2] = _climb(residual, x, y, np.sign(flux), fwhm)
    if source[2] * flux <= 0:
        source[2] = 0.0
    add_source(residual, response, source[0], source[1], -source[2])
    return abs(source[2] - flux) + 2 * abs(flux) * math.hypot(source[0] - x, source[1] - y) / fwhm


@inline
def _ring(residual: np.ndarray, x: float, y: float, radius: float) -> np.ndarray:
    values = np.empty(_RING_POINTS)
    for k in range(_RING_POINTS):
        angle = 2 * math.pi * k / _RING_POINTS
        values[k] = value_at(residual, x + radius * math.cos(angle), y + radius * math.sin(angle))
    return values


@inline
def noise_at(noise: np.ndarray, bin_size: int, x: float, y: float) -> float:
    """The binned noise map, interpolated linearly."""
    u = min(max((x + 0.5) / bin_size - 0.5, 0.0), noise.shape[1] - 1.001)
    v = min(max((y + 0.5) / bin_size - 0.5, 0.0), noise.shape[0] - 1.001)
    i, j = int(u), int(v)
    low = noise[j, i] + (u - i) * (noise[j, i + 1] - noise[j, i])
    high = noise[j + 1, i] + (u - i) * (noise[j + 1, i + 1] - noise[j + 1, i])
    return low + (v - j) * (high - low)


@inline
def error_of(
    residual: np.ndarray, sources: np.ndarray, source: np.ndarray, scene: tuple, ring_reach: float
) -> float:
    """A source's error: the local noise, and what brighter neighbours may have left behind.

    Of each neighbour we distrust a fixed share, and also whatever its fit leaves all round it at
    this source's distance. That is what keeps rings and sidelobes out; a ``ring_reach`` of 0
    skips it.
    """
    noise, bin_size, distrust, fwhm, typical = scene
    sigma = noise_at(noise, bin_size, source[0], source[1])
    variance, alone = sigma**2, sigma > 2 * typical
    for k in range(len(sources)):
        if not _outranks(sources[k, 2], source[2]):
            continue
        squared = (sources[k, 0] - source[0]) ** 2 + (sources[k, 1] - source[1]) ** 2
        if squared >= len(distrust) ** 2:
            continue
        distance = math.sqrt(squared)
        alone = alone and distance > _RING_REACH * fwhm
        doubt = abs(distrust[int(distance)] * sources[k, 2])
        variance += doubt**2
        if ring_reach and (distance < ring_reach * fwhm or doubt > 0.1 * sigma):
            ring = _ring(residual, sources[k, 0], sources[k, 1], distance)
            variance += max(np.sum(ring * ring) / _RING_POINTS - 2 * sigma**2, 0.0)
    if (
        alone
        and is_inside(residual, source[0] - 4 * fwhm, source[1] - 4 * fwhm)
        and is_inside(residual, source[0] + 4 * fwhm, source[1] + 4 * fwhm)
    ):
        # A bright knot's misfit passes for local noise. Quiet sky all round shows that it is not.
        highest = typical
        for radius in 3.0, 3.5, 4.0:
            for value in _ring(residual, source[0], source[1], radius * fwhm):
                highest = max(highest, abs(value))
        variance += min(highest**2 - sigma**2, 0.0)
    return math.sqrt(variance)


@inline
def _crowded(sources: np.ndarray, source: np.ndarray, fwhm: float) -> bool:
    """Whether a brighter source is too close for this one to be told from it."""
    for k in range(len(sources)):
        if _outranks(sources[k, 2], source[2]):
            least = _LEAST_APART if sources[k, 2] * source[2] > 0 else _OPPOSITE_APART
            if (sources[k, 0] - source[0]) ** 2 + (sources[k, 1] - source[1]) ** 2 < (
                least * fwhm
            ) ** 2:
                return True
    return False


@inline
def _holds_up(
    residual: np.ndarray, sources: np.ndarray, source: np.ndarray, scene: tuple, threshold: float
) -> bool:
    """However low the threshold, a source must stand well clear of its neighbours' misfit."""
    error, sigma = (
        error_of(residual, sources, source, scene, _RING_REACH),
        noise_at(scene[0], scene[1], source[0], source[1]),
    )
    return abs(source[2]) >= max(
        threshold * error, _CLEAR * math.sqrt(max(error**2 - sigma**2, 0.0))
    )


@inline
def _try_source(
    residual: np.ndarray,
    response: np.ndarray,
    sources: np.ndarray,
    scene: tuple,
    threshold: float,
    jointly: bool,
) -> bool:
    """Fit the last source, perhaps with its neighbours, and undo that unless it holds up."""
    noise, bin_size, _, fwhm, _ = scene
    new = sources[-1]
    first = 0 if jointly else len(sources) - 1
    group = [
        k
        for k in range(first, len(sources))
        if (sources[k, 0] - new[0]) ** 2 + (sources[k, 1] - new[1]) ** 2 < (_GROUP * fwhm) ** 2
    ]
    before = sources.copy() if len(group) > 1 else sources
    add_source(residual, response, new[0], new[1], -new[2])
    tolerance = 0.02 * noise_at(noise, bin_size, new[0], new[1]) + 3e-4 * abs(new[2])
    for _ in range(60 if len(group) > 1 else 0):
        change = 0.0
        for k in group:
            if sources[k, 2] != 0:
                change = max(change, _refit(residual, response, sources[k], fwhm))
        if change < tolerance:
            break
    sound = True
    for k in group:
        if sources[k, 2] != 0 and _crowded(sources, sources[k], fwhm):
            sound = False
        # The fit may have swapped roles, so each member must hold up, not only the new one.
        if k == group[-1] or abs(sources[k, 2]) < abs(new[2]):
            sound = sound and _holds_up(residual, sources, sources[k], scene, threshold)
    if not sound:
        for k in group:
            add_source(residual, response, sources[k, 0], sources[k, 1], sources[k, 2])
            if k != group[-1]:
                sources[k, 0], sources[k, 1], sources[k, 2] = (
                    before[k, 0],
                    before[k, 1],
                    before[k, 2],
                )
                add_source(residual, response, sources[k, 0], sources[k, 1], -sources[k, 2])
    return sound


@kernel
def find_peaks(
    residual: np.ndarray,
    closed: np.ndarray,
    noise: np.ndarray,
    bin_size: int,
    threshold: float,
    slack: float,
    sign: int,
    out: np.ndarray,
) -> int:
    """List as (x, y, value) the open cells that are extrema and reach ``slack`` thresholds."""
    count = 0
    limits = np.empty(residual.shape[1], np.float32)
    for y in range(RIM, residual.shape[0] - RIM):
        if y == RIM or y % bin_size == 0:
            for b in range(noise.shape[1]):  # a peak between cells is higher than they are
                limits[b * bin_size : (b + 1) * bin_size] = (
                    slack * threshold * noise[y // bin_size, b]
                )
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
                out[count, 0], out[count, 1], out[count, 2] = x, y, value
                count += 1
    return count


@kernel
def extract(
    residual: np.ndarray,
    response: np.ndarray,
    closed: np.ndarray,
    peaks: np.ndarray,
    sources: np.ndarray,
    count: int,
    scene: tuple,
    threshold: float,
    jointly: bool,
) -> int:
    """Turn peaks, brightest first, into sources after the first ``count``; returns the total."""
    noise, bin_size, _, fwhm, _ = scene
    for k in range(len(peaks)):
        i, j, value = int(peaks[k, 0]), int(peaks[k, 1]), peaks[k, 2]
        # A peak that has changed much was a brighter source's ring, or has moved.
        if count == len(sources) or abs(residual[j, i] - value) > 0.3 * abs(value):
            continue
        new = sources[count]
        rise = 0.0  # by parabolas, which is enough to spare most peaks the climb
        for before, after in (
            (residual[j, i - 1], residual[j, i + 1]),
            (residual[j - 1, i], residual[j + 1, i]),
        ):
            rise += (after - before) ** 2 / (8 * abs(2 * value - before - after) + 1e-30)
        if 1.1 * (abs(residual[j, i]) + rise) < threshold * noise_at(
            noise, bin_size, float(i), float(j)
        ):
            continue
        new[0], new[1], new[2] = _climb(residual, float(i), float(j), np.sign(value), fwhm)
        if abs(new[2]) < threshold * error_of(residual, sources[:count], new, scene, 0.0):
            continue
        if not _crowded(sources[:count], new, fwhm) and _try_source(
            residual, response, sources[: count + 1], scene, threshold, jointly
        ):
            count += 1
        else:
            closed[j, i] = True
    return count


@kernel
def polish(
    residual: np.ndarray, response: np.ndarray, sources: np.ndarray, scene: tuple, threshold: float
) -> float:
    """Refit every source, zeroing those that no longer hold up; returns the most change in σ."""
    noise, bin_size, _, fwhm, _ = scene
    most = 0.0
    for k in range(len(sources)):
        source = sources[k]
        if source[2] == 0:
            continue
        sigma = noise_at(noise, bin_size, source[0], source[1])
        most = max(
            most, _refit(residual, response, source, fwhm) / (sigma + 0.003 * abs(source[2]))
        )
        if _crowded(sources, source, fwhm) or abs(source[2]) < threshold * error_of(
            residual, sources, source, scene, 0.0
        ):
            add_source(residual, response, source[0], source[1], source[2])
            source[2] = 0.0
    return most


@kernel
def describe(
    residual: np.ndarray,
    response: np.ndarray,
    gaps: np.ndarray,
    sources: np.ndarray,
    points: np.ndarray,
    scene: tuple,
    out: np.ndarray,
) -> None:
    """For each point (x, y, flux): local noise, error, share of its response on data, distances
    to the two nearest other sources, and the mean residual on a circle of 0.75 FWHM."""
    noise, bin_size, _, fwhm, _ = scene
    centre, reach = len(response) // 2, int(1.5 * fwhm + 1)
    for n in range(len(points)):
        x, y = points[n, 0], points[n, 1]
        total = covered = 0.0
        for j in range(max(round(y) - reach, 0), min(round(y) + reach + 1, gaps.shape[0])):
            for i in range(max(round(x) - reach, 0), min(round(x) + reach + 1, gaps.shape[1])):
                weight = response[centre + j - round(y), centre + i - round(x)] ** 2
                total += weight
                covered += 0.0 if gaps[j, i] else weight
        nearest = second = np.inf
        for k in range(len(sources)):
            squared = (sources[k, 0] - x) ** 2 + (sources[k, 1] - y) ** 2
            if squared > 0:
                nearest, second = min(nearest, squared), min(second, max(nearest, squared))
        out[n, 0] = noise_at(noise, bin_size, x, y)
        out[n, 1] = error_of(residual, sources, points[n], scene, _RING_REACH)
        out[n, 2], out[n, 3] = covered / total, math.sqrt(nearest)
        out[n, 4] = math.sqrt(second)
        out[n, 5] = np.sum(_ring(residual, x, y, 0.75 * fwhm)) / _RING_POINTS
