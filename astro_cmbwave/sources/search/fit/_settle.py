"""The one loop: measure the noise, filter, find peaks, group, fit and choose, until it settles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ....noise import WAVENUMBERS, noise_like
from .. import _tuning as tuning
from ._choose import chosen
from ._doubt import expected_doubt, misfits, own_noise, with_noise
from ._field import Field
from ._filters import Filters
from ._groups import batches, distances, group_labels, linked_pairs, separations
from ._peaks import distinct, find_peaks
from ._pixels import sampled
from ._scene import Memory, Scene, observed, rescanned, scanned
from ._templates import ABSENT, POINT, Templates, blank_sources, widths_of

# S/N. A little below that at which a source is taken in, so that none comes and goes.
_LEAST_KEPT = tuning.SECURE - 0.25
# χ². A smaller gain is not worth filtering the tile again: the last fit of each source makes it.
_SETTLED = 4.0


class Round(NamedTuple):
    """Refitted sources, and how much they changed: the ``most`` χ² that a group gained, the
    ``share`` of the noise's variance that all did, and whether any of that was ``at_gap``.
    ``moved`` are those that changed, as they were."""

    sources: np.ndarray
    most: float
    share: float
    at_gap: bool
    moved: np.ndarray


def _lumps(field: Field, sources: np.ndarray) -> np.ndarray:
    """The pairs that are too close to be two sources."""
    pairs = linked_pairs(field, sources)
    first, second = sources[pairs.T]
    limits = np.maximum(first["resolution"], second["resolution"])
    return pairs[
        (distances(field, first, second) < limits) & (first["height"] * second["height"] > 0)
    ]


def _prepared(scene: Scene) -> np.ndarray:
    """The scene's sources, with what its residual says of their noise and their fit."""
    field, scan = scene.field, scene.scan
    known = with_noise(field, scan, scene.sources, scene.sources)
    noise, before = own_noise(scan, known), own_noise(scan, scene.sources)
    known["is_settled"] &= abs(noise - before) < 0.2 * before
    allowed = 3 + (field.beam_error * known["height"] / noise) ** 2
    fits_well = misfits(field, scan, known, np.ones(len(known), bool)) < allowed
    fits_well |= known["resolution"] == 0  # a first fit is seldom the last word
    known["resolution"] = np.where((known["profile"] == POINT) & fits_well, *tuning.RESOLUTION)
    known["is_settled"][_lumps(field, known)] = False
    return known


def _stirred(field: Field, sources: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Which sources are unsettled, or near one that has ``moved``."""
    if len(sources) * len(moved) > 10**5:
        return np.ones(len(sources), bool)
    apart = separations(field, sources[:, None], moved[None])
    return ~sources["is_settled"] | np.any(apart < tuning.MARGIN, axis=1)


def refitted(
    scene: Scene, new: np.ndarray, least: float | None, moved: np.ndarray | None = None
) -> Round:
    """Fit the scene's sources and ``new`` ones. Given a ``least`` S/N, choose their models too.

    If all that has changed since their last fit is that some ``moved``, most are left alone.
    """
    field, scan = scene.field, scene.scan
    sources, parts = np.concatenate([_prepared(scene), new]), [new[:0]]
    is_known, labels = np.arange(len(sources)) < len(scene.sources), group_labels(field, sources)
    is_near = field.is_near_core(sources)  # further out, one fair guess is enough
    areas = np.array([one.sample_area for one in scan.filters.rungs]) / scan.typical**2
    most, share, changes, is_left = 0.0, 0.0, [new[:0]], np.ones(len(sources), bool)
    wanted = None if moved is None else _stirred(field, sources, moved)
    for boxes, members, numbers in batches(field, scan, sources, labels, is_known, wanted=wanted):
        before, groups, present = members.copy(), np.arange(len(members)), numbers >= 0
        before["profile"][~is_known[numbers]] = ABSENT
        start, fit = boxes.fit(groups, before, False).chi2, boxes.fit(groups, members)
        brightest = abs(fit.members["height"]).max(axis=1)
        matters = np.any(is_near[numbers] & present, axis=1)
        variance = boxes.limits.variance + (np.where(matters, 1e-4, 0.05) * brightest) ** 2
        is_open = np.any(present & ~is_known[numbers], axis=1) | (start - fit.chi2 > variance)
        is_open |= matters & np.any(present & ~members["is_settled"], axis=1)
        if least is not None and is_open.any():
            fit.members[is_open], fit.chi2[is_open] = chosen(
                boxes, groups[is_open], fit.members[is_open], fit.chi2[is_open], least
            )[:2]
        changed = np.any(np.sort(fit.members["profile"]) != np.sort(before["profile"]), axis=1)
        # The boxes overstate χ² beside a gap. One mostly in it creeps on and on, but is no row.
        cover = np.max(field.cover(members.ravel()).reshape(members.shape) * present, axis=1)
        scale = np.where(cover > tuning.LEAST_COVER, cover, tuning.SECURE**-2)
        gain = np.maximum(scale * abs(start - fit.chi2) / variance, _SETTLED * changed * matters)
        fit.members["is_settled"] = gain[:, None] < 1
        widest = np.round(scene.templates.rung(members["shape"]).max(axis=1)).astype(int)
        share += float(abs(start - fit.chi2) @ areas[widest])
        changes.append(members[(gain > 1)[:, None] & present])
        most, is_left[numbers[present]] = max(most, float(gain.max())), False
        parts.append(fit.members[fit.members["profile"] > ABSENT])
    found, moved = np.concatenate([*parts, sources[is_left]]), np.concatenate(changes)
    found = found[(field.rim_depth(found["place"]) > 0) | found["is_held"]]
    at_gap = bool(np.any(field.cover(moved) < tuning.EDGE_COVER))
    return Round(found, most, share / np.count_nonzero(field.canvas.usable), at_gap, moved)


def _candidates(scene: Scene, tried: np.ndarray, *, is_early: bool) -> tuple[np.ndarray, ...]:
    """New sources to try, and rows of x, y and S/N for all that have been.

    A peak within a compact group may show that its model is wrong, and only a fit can tell. So
    while it ``is_early``, what those leave is not held against it.
    """
    field, known = scene.field, scene.sources
    scan = scene.scan.hopeful() if is_early else scene.scan
    peaks, rungs = find_peaks(scan, tuning.SECURE)
    kept = distinct(scan, peaks, rungs, 0.7 * tuning.SECURE)
    kept = kept[field.is_near_core(peaks[kept]) | (abs(peaks["height"][kept]) > tuning.DOMINANT)]
    peaks, snr = peaks[kept], peaks["height"][kept]
    peaks["height"] *= own_noise(scan, with_noise(field, scan, peaks, known[:0]))
    spared = is_early & (widths_of(known) < tuning.SIZE_STEP**1.5)
    peaks = with_noise(field, scan, peaks, known, spared)
    doubt = expected_doubt(field, peaks[None], known[None], spared)[0]
    fresh = peaks["height"] ** 2 > 0.9 * tuning.SECURE**2 * (own_noise(scan, peaks) ** 2 + doubt)
    marks, radii = np.column_stack([peaks["place"], snr]), 0.5 * field.fwhm * widths_of(peaks)
    if len(tried) and len(peaks):  # one that failed is tried again only if it has grown
        near = KDTree(tried[:, :2]).query_ball_point(peaks["place"], radii)
        fresh &= [not np.any(tried[own, 2] / snr[k] > 0.7) for k, own in enumerate(near)]
    fresh &= field.room(peaks) > widths_of(peaks)
    peaks = peaks[fresh]
    peaks["excess"] = field.beam_excess(peaks["place"])
    return peaks, np.concatenate([marks[fresh], tried])


def _settled(scene: Scene, *, is_recalled: bool = False) -> Scene:
    tried, share, gains = np.empty((0, 3)), 0.0, []
    moved = scene.blank(0) if is_recalled else None
    for number in range(tuning.MOST_ROUNDS):
        new, tried = _candidates(scene, tried, is_early=number <= tuning.PATIENCE)
        change = refitted(scene, new, _LEAST_KEPT, moved)
        share, moved = share + change.share, change.moved
        gains.append(change.most * scene.scan.typical**2)
        if len(changed := change.sources["place"][~change.sources["is_settled"]]):
            tried = tried[KDTree(changed).query(tried[:, :2])[0] > scene.field.fwhm]
        if (share > tuning.CROWDED and not is_recalled) or not scene.noise.is_screened:
            scene, share = observed(scene.field, scene.templates, change.sources, scene), 0.0
            moved = None
        elif change.most < _SETTLED:
            break
        else:
            # So little cannot have raised the noise, or hidden anything.
            is_slight = change.most < 2 * tuning.COUNTED**2 and change.share < 0.02
            keep_sigma = is_slight or is_recalled
            scene = rescanned(scene, change.sources, refill=change.at_gap, keep_sigma=keep_sigma)
            if is_slight and not change.at_gap:
                break
        if number >= tuning.PATIENCE and min(gains) > min(gains[: -tuning.PATIENCE]) / 2:
            break
    return scene


def _crowd_sign(scene: Scene) -> int:
    """The sign of sources so many and so alike that they may pass for the background, or 0."""
    field, canvas = scene.field, scene.field.canvas
    # The rings round filtered sources would pass for one.
    is_ringing = scene.noise.transfer is not None and len(scene.sources) > tuning.FEW_SOURCES
    if len(field.modes) > 1 or not scene.templates.has_points or is_ringing:
        return 0
    image = scene.residual[0]
    (rows, columns), h = image.shape, max(round(0.7 * field.fwhm), 1)

    def shifted(values: np.ndarray, dy: int, dx: int) -> np.ndarray:
        return values[h + dy : rows - h + dy : 3, h + dx : columns - h + dx : 3]

    ring = sum(shifted(image, *step) for step in ((h, 0), (-h, 0), (0, h), (0, -h)))
    sharp = (4 * shifted(image, 0, 0) - ring)[shifted(canvas.usable, 0, 0)].astype(float)
    squares = sharp * sharp
    skewness = np.sum(squares * sharp) * sharp.size**0.5 / (squares.sum() ** 1.5 + 1e-90)
    chance = 8 / (sharp.size + 1) ** 0.5
    return int(np.sign(skewness)) * (abs(skewness) > tuning.CROWD_SKEWNESS + chance)


def _as_crowd(scene: Scene, sign: int) -> Scene | None:
    """With every fair peak under a Mexican hat taken for a source, if they then stand clear."""
    field, templates, usable = scene.field, scene.templates, scene.field.canvas.usable
    hat = Filters.of(noise_like(field.canvas, 1 / (WAVENUMBERS**2 + 0.01)), templates)
    trial = scanned(field, hat, scene.blank(0), 0.0, usable)
    peaks, rungs = find_peaks(trial.scan, 1.0, rungs=1)
    high = abs(peaks["flux"][:, 0]) > 2 * np.std(trial.scan.fluxes[0][usable])
    peaks, rungs = peaks[high], rungs[high]
    peaks = peaks[distinct(trial.scan, peaks, rungs, 0)]
    peaks = peaks[peaks["height"] * sign > 0]
    if len(peaks) < 1.2 * len(scene.sources) + 4:
        return None
    peaks["excess"] = field.beam_excess(peaks["place"])
    sources = refitted(trial, with_noise(field, trial.scan, peaks, peaks[:0]), None).sources
    # The gaps between a lattice's harmonics would pass for emptied modes, so it stays screened.
    trial = observed(field, templates, sources, replace(trial, sources=sources))
    heights = sources["flux"] + sampled(trial.scan.fluxes, sources["place"])
    # That of noise's peaks would come to about 3.
    return trial if np.median(abs(heights) / trial.scan.noise_at(0, sources["place"])) > 6 else None


def settle(field: Field, templates: Templates, memory: Memory | None = None) -> Scene:
    """The field's secure sources, of either sign. With a ``memory``, its noise is not measured."""
    nothing = blank_sources(0, len(field.modes), len(templates.ladder))
    if memory is None:
        scene = _settled(observed(field, templates, nothing))
        crowd = _as_crowd(scene, sign) if (sign := _crowd_sign(scene)) else None
        scene = scene if crowd is None else _settled(crowd)
    else:
        scene = _settled(memory.recalled(field, templates), is_recalled=True)
    # The last round's sources have yet to be judged by what they leave.
    judged = scene.sources.copy()
    judged["resolution"] = tuning.RESOLUTION[1]
    if len(_lumps(field, judged[field.is_near_core(judged)])):
        change = refitted(replace(scene, sources=judged), nothing, _LEAST_KEPT, nothing)
        if change.most >= _SETTLED:
            scene = rescanned(scene, change.sources, refill=change.at_gap, keep_sigma=True)
    return scene
