"""Candidates: the peaks of a scan, in position and in size."""

import math

import numpy as np

from ...._core import inline, kernel
from ._filters import ENVELOPE_STEP, Scan, joint
from ._templates import POINT, ROUND, SIZED, blank_sources, ranks_of


@inline
def _summit(before: float, peak: float, after: float) -> float:
    """Of a parabola, from its middle cell."""
    return (after - before) / (2 * (2 * peak - before - after) + 1e-30 * peak)


@kernel
def _list_extrema(image: np.ndarray, limits: np.ndarray, size: int, out: np.ndarray) -> int:
    """The x and y of the extrema that pass the ``limits`` of their bins; returns how many."""
    count, line = 0, np.empty(image.shape[1], np.float32)
    for y in range(1, image.shape[0] - 1):
        for x in range(len(line) if y == 1 or y % size == 0 else 0):
            line[x] = limits[y // size, x // size]
        row, high = image[y], 0
        for x in range(len(row)):
            high += abs(row[x]) > line[x]
        for x in range(1, len(row) - 1 if high else 0):
            value = row[x]
            if abs(value) <= line[x] or count == len(out):
                continue
            highest = value != row[x - 1] and value != image[y - 1, x]
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    highest &= (value - image[j, i]) * np.sign(value) >= 0
            if highest:
                out[count, 0] = x + _summit(row[x - 1], value, row[x + 1])
                out[count, 1] = y + _summit(image[y - 1, x], value, image[y + 1, x])
                count += 1
    return count


@kernel
def _clear_of_shadows(
    places: np.ndarray,
    heights: np.ndarray,
    margins: np.ndarray,
    rungs: np.ndarray,
    widths: np.ndarray,
    envelopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Which peaks, the strongest first, stand their margin above all the stronger ones' responses.

    Nor may one lie within the width of a stronger one of another size, or hard by one of the
    other sign.
    """
    for k in range(len(out)):
        out[k] = True
        for other in range(k):
            if not out[other]:
                continue
            rung = max(rungs[k], rungs[other])
            dx, dy = places[k, 0] - places[other, 0], places[k, 1] - places[other, 1]
            apart = math.sqrt(dx * dx + dy * dy) / widths[rung]
            entry = int(apart / ENVELOPE_STEP)
            shadow = envelopes[rung, entry] * heights[other] if entry < envelopes.shape[1] else 0
            is_part = apart < 0.8 and rungs[k] != rungs[other]
            is_ring = apart < 1.5 and heights[k] * heights[other] < 0 and margins[k] > 0
            if is_part or is_ring or abs(heights[k]) - 1.2 * abs(shadow) < margins[k]:
                out[k] = False
                break


def _extrema(scan: Scan, number: int, threshold: float) -> np.ndarray:
    rung, images, sigmas = scan.filters.rungs[number], scan.heights[number], scan.sigmas[number]
    image, size = images[0], sigmas[0].size
    for other, sigma in zip(images[1:], sigmas[1:], strict=True):
        ratio = np.kron(sigmas[0].sigma / sigma.sigma, np.ones((size, size))).astype(np.float32)
        image = np.hypot(image, other * ratio[: image.shape[0], : image.shape[1]])
    # A summit between the cells is higher than they, and the noise changes within a bin.
    slack = 0.93 * math.exp(-rung.curvature * rung.step**2 / 4)
    places = np.empty((int(2 * image.size * (rung.step / rung.width) ** 2) + 16, 2))
    count = _list_extrema(image, slack * threshold * sigmas[0].sigma, size, places)
    return places[:count] * rung.step


def find_peaks(
    scan: Scan, threshold: float, rungs: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Records of the peaks of either sign that a fit may lift to a ``threshold``, and their rungs.

    Their heights are their S/N, less the cost of a size.
    """
    templates, parts, numbers = scan.filters.templates, [], []
    for number, rung in enumerate(scan.filters.rungs[:rungs]):
        profile = SIZED if templates.ladder[number] else POINT
        cost = templates.peak_costs[number]
        places = _extrema(scan, number, math.sqrt(threshold**2 + cost))
        snr = scan.snr_at(number, places)
        peaks = blank_sources(len(places), snr.shape[1], len(templates.ladder))
        peaks["place"], peaks["profile"] = places, profile
        peaks["shape"] = templates.ladder[number] * ROUND
        peaks["flux"] = snr * scan.noise_at(number, places) / rung.height
        peaks["height"] = np.sign(joint(snr)) * np.sqrt(np.maximum(joint(snr) ** 2 - cost, 0))
        parts.append(peaks[abs(peaks["height"]) > 0.97 * threshold])
        numbers.append(np.full(len(parts[-1]), number))
    return np.concatenate(parts), np.concatenate(numbers)


def distinct(scan: Scan, peaks: np.ndarray, rungs: np.ndarray, margin: float) -> np.ndarray:
    """The numbers of the peaks that are not a stronger one at another size, or its ring.

    Those that may be rings, by a ``margin`` in S/N, must wait until it is gone.
    """
    own, noise = scan.filters.rungs, np.ones(len(peaks))
    # They are ranked over the tile's noise, as a bright one raises that round itself.
    for number, (sigma, *_) in enumerate(scan.sigmas):
        local = scan.sigma_at(number, peaks["place"][rungs == number])[:, 0]
        noise[rungs == number] = local / np.median(sigma.sigma[::3, ::3])
    heights = peaks["height"] * noise
    order = np.argsort(-ranks_of(heights), kind="stable")
    widths = np.array([one.width for one in own])
    envelopes, clear = np.array([one.envelope for one in own]), np.empty(len(peaks), bool)
    ranked = (one[order] for one in (peaks["place"], heights, margin * noise, rungs))
    _clear_of_shadows(*ranked, widths, envelopes, clear)
    return order[clear]
