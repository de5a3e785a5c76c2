"""What a brighter source's model may have left behind, which counts as noise for its neighbours."""

import math

import numpy as np

from ...._core import kernel
from .. import _tuning as tuning
from ._field import Field
from ._filters import ENVELOPE_STEP, Scan
from ._pixels import nearest_cells, sampled, value_at
from ._templates import ABSENT, ranks_of, widths_of

# A source's widths. The rings on which its fit is judged.
_RINGS = np.outer([0.75, 1.25], np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
_RING_POINTS = 16
# Share of a source's response. No beam, however wrong, leaves more of it far away.
_WORST_BEAM = 0.1


def shape_error(field: Field, sources: np.ndarray) -> np.ndarray:
    """The share of each source that its model may miss."""
    resolved = 1 - widths_of(sources) ** -2
    is_tapered = field.rim_depth(sources["place"]) < tuning.TAPER
    return field.beam_error + tuning.SHAPE_ERROR * np.maximum(resolved, 2 * is_tapered)


@kernel
def _add_doubts(
    places: np.ndarray,
    heights: np.ndarray,
    other_places: np.ndarray,
    other_heights: np.ndarray,
    doubts: np.ndarray,
    shapes: np.ndarray,
    to_sigmas: np.ndarray,
    widths: np.ndarray,
    other_widths: np.ndarray,
    out: np.ndarray,
) -> None:
    for group in range(len(out)):
        for k in range(out.shape[1]):
            for other in range(doubts.shape[1]):
                own, theirs = heights[group, k], other_heights[group, other]
                weaker = tuning.NEGATIVE_RANK
                if max(theirs, -weaker * theirs) > max(own, -weaker * own):
                    dx = places[group, k, 0] - other_places[group, other, 0]
                    dy = places[group, k, 1] - other_places[group, other, 1]
                    east = dx * to_sigmas[0, 0] + dy * to_sigmas[1, 0]
                    north = dx * to_sigmas[0, 1] + dy * to_sigmas[1, 1]
                    ee, en, nn = shapes[group, other]
                    squared = nn * east**2 - 2 * en * east * north + ee * north**2
                    squared /= (ee * nn - en * en) * 8 * math.log(2)
                    if squared < 16:
                        ratio = widths[group, k] / other_widths[group, other]
                        likeness = 2 / (ratio + 1 / ratio) if ratio < 1 else 1.0
                        # A close neighbour of the other sign is likelier to be a misfit.
                        least = tuning.SHAPE_ERROR * (own * theirs < 0)
                        doubt = max(doubts[group, other], least) * theirs
                        out[group, k] += (doubt * likeness) ** 2 * 4**-squared


def _ranks(sources: np.ndarray) -> np.ndarray:
    return ranks_of(sources["height"] * (sources["profile"] > ABSENT))


def expected_doubt(
    field: Field, sources: np.ndarray, others: np.ndarray, spared: np.ndarray | bool = False
) -> np.ndarray:
    """The variance that the brighter ``others`` add to each height; both are (group, member).

    It is their `shape_error`, halved at one of their widths, and less for a narrower source.
    For those that are ``spared`` it is the beam's error alone.
    """
    out = np.zeros(sources.shape)
    seen = field.core + others["shape"] + others["excess"]
    doubts = np.where(spared, field.beam_error, shape_error(field, others))
    mine, theirs = (
        (np.ascontiguousarray(one["place"]), one["height"] * (one["profile"] > ABSENT))
        for one in (sources, others)
    )
    _add_doubts(
        *mine, *theirs, doubts, seen, field.to_sigmas, widths_of(sources), widths_of(others), out
    )
    return out


@kernel
def _add_rings(
    image: np.ndarray,
    envelope: np.ndarray,
    width: float,
    sources: np.ndarray,
    others: np.ndarray,
    out: np.ndarray,
) -> None:
    """Rows are x, y, rank and sign; then a source's σ in the image and its noise, or another's
    width and how many of those it spares."""
    for k in range(len(out)):
        x, y, sigma, noise = sources[k, 0], sources[k, 1], sources[k, 4], sources[k, 5]
        for other in others:
            if other[2] <= sources[k, 2]:
                continue
            dx, dy, span = x - other[0], y - other[1], max(other[4], width)
            apart = math.sqrt(dx * dx + dy * dy) / span
            if (
                apart <= other[5] * (other[3] == sources[k, 3])
                or apart >= len(envelope) * ENVELOPE_STEP
            ):
                continue
            share = max(envelope[int(apart / ENVELOPE_STEP)], 1 / (1 + apart**3))
            most = (_WORST_BEAM * share * other[2] / noise) ** 2
            if most < 0.1:
                continue
            total, highest = 0.0, 0.0
            for n in range(2, _RING_POINTS - 1):  # not the source's own side
                c = math.cos(2 * math.pi * n / _RING_POINTS)
                s = math.sin(2 * math.pi * n / _RING_POINTS)
                value = value_at(image, other[0] + c * dx - s * dy, other[1] + s * dx + c * dy)
                total += value**2
                # One high point is likelier another source, unless a tail would lie there.
                highest = max(highest, value**2 * (2 * n != _RING_POINTS))
            out[k] += min(max((total - highest) / (_RING_POINTS - 4) / sigma**2 - 1.5, 0), most)


def with_noise(
    field: Field,
    scan: Scan,
    sources: np.ndarray,
    others: np.ndarray,
    spared: np.ndarray | bool = False,
) -> np.ndarray:
    """The sources with their local noise, raised by what ``others`` have left all round themselves
    at that distance; which keeps rings and sidelobes out.

    Those that are ``spared`` add nothing to sources of their own sign within their group.
    """
    sources, rungs = sources.copy(), scan.filters.rungs
    for number in range(len(rungs)):
        sources["noise"][:, number] = scan.sigma_at(number, sources["place"])[:, 0]
    own_rung, ranks = np.round(scan.filters.templates.rung(sources["shape"])), _ranks(sources)
    signs, widths = np.sign(others["height"]), widths_of(others) * field.fwhm
    known = np.column_stack(
        [others["place"], _ranks(others), signs, widths, np.full(len(signs), tuning.GROUP) * spared]
    )
    signs = np.sign(sources["height"])
    for number, rung in enumerate(rungs if len(others) else ()):
        own, scale = np.flatnonzero(own_rung == number), [1 / rung.step] * 2
        places, added = sources["place"][own], np.zeros(len(own))
        sigmas, theirs = scan.sigma_at(number, places), known * [*scale, 1, 1, scale[0], 1]
        for image, sigma in zip(scan.heights[number], sigmas.T, strict=True):
            mine = np.column_stack(
                [places * scale, ranks[own], signs[own], sigma, sources["noise"][own, number]]
            )
            _add_rings(image, rung.envelope, rung.width / rung.step, mine, theirs, added)
        sources["noise"][own] *= np.sqrt(1 + added / sigmas.shape[1])[:, None]
    return sources


def own_noise(scan: Scan, sources: np.ndarray) -> np.ndarray:
    """Of each one's height, at its size."""
    return np.sum(scan.filters.templates.shares(sources["shape"]) * sources["noise"], axis=-1)


def misfits(
    field: Field, scan: Scan, sources: np.ndarray, known: np.ndarray, *, roughly: bool = False
) -> np.ndarray:
    """The mean square left round each over that of noise; the scan is without those ``known``.

    It is read ``roughly`` at the nearest cells.
    """
    rung, places = scan.filters.rungs[0], sources["place"]
    offsets = _RINGS * np.maximum(field.fwhm * widths_of(sources), 0.8 * rung.width)[:, None]
    # The fit of a flux and a place has taken this share of the noise there.
    reach = rung.curvature * abs(offsets) ** 2
    expected = np.maximum(1 - np.mean(np.exp(-reach) * (1 + reach), axis=1), 0.1)
    offsets = np.stack([offsets.real, offsets.imag], axis=-1) / rung.step
    points = places[:, None] / rung.step + offsets
    left = (nearest_cells if roughly else sampled)(scan.heights[0], points)
    still_in = sampled(scan.heights[0], places[~known] / rung.step)
    left[~known] -= still_in[:, None] * sampled(rung.response, offsets[~known])
    return np.mean((left / scan.sigma_at(0, places)[:, None]) ** 2, axis=(1, 2)) / expected


def doubted(field: Field, sources: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The cells in which some source's model may miss by more than half of its ``noise``."""
    cells = np.zeros(field.plane.shape, bool)
    excess = shape_error(field, sources) * abs(sources["height"]) / noise
    radii = widths_of(sources) * field.fwhm * np.sqrt(np.log2(np.maximum(2 * excess, 1)))
    for (x, y), radius in zip(sources["place"][excess > 1], radii[excess > 1], strict=True):
        box = tuple(slice(max(int(c - radius), 0), max(int(c + radius) + 2, 0)) for c in (y, x))
        rows, columns = (np.arange(n)[part] for n, part in zip(cells.shape, box, strict=True))
        cells[box] |= (rows[:, None] - y) ** 2 + (columns - x) ** 2 < radius**2
    return cells
