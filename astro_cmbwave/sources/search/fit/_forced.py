"""Photometry at known positions: the same fit, with the places held."""

import numpy as np
from scipy.spatial import KDTree

from .. import _tuning as tuning
from ._describe import Described, describe
from ._doubt import own_noise, with_noise
from ._filters import joint
from ._groups import batches, group_labels
from ._scene import Scene, observed, rescanned
from ._settle import refitted
from ._templates import ABSENT, POINT, ROUND, SIZED, widths_of


def _with_neighbours(scene: Scene, given: np.ndarray) -> np.ndarray:
    """The given sources, each in the stead of what was found at its place, and then the others."""
    field, templates, found = scene.field, scene.templates, scene.sources.copy()
    given, tree = given.copy(), KDTree(given["place"])
    if not templates.has_points:
        scan, loose = scene.scan.again(field.modes), ~given["is_rigid"]
        snr = [joint(scan.snr_at(k, given["place"][loose])) for k in range(len(templates.ladder))]
        given["profile"] = SIZED
        given["shape"][loose] = templates.ladder[np.argmax(snr, axis=0), None] * ROUND
    widths = field.fwhm * widths_of(found)
    apart, nearest = tree.query(found["place"])
    is_claimed = apart < np.maximum(
        0.75 * field.fwhm, (0.25 if templates.has_points else 1) * widths
    )
    is_alone = tree.query_ball_point(found["place"], widths, return_length=True) == 1
    heirs = is_claimed & is_alone & ~given["is_rigid"][nearest]
    for name in "shape", "profile", "flux", "height":
        given[name][nearest[heirs]] = found[name][heirs]
    found["is_held"] = found["is_rigid"] = True
    return np.concatenate([given, found[~is_claimed]])


def _taken_noise(scene: Scene, rng: np.random.Generator) -> np.ndarray | float:
    """The modes of what fitting the scene's sources takes from one draw of its noise.

    A dense list takes half of it, and what is left would pass for a quieter map.
    """
    field, parts = scene.field, []
    sources = with_noise(field, scene.scan, scene.sources, scene.sources[:0])
    sources["is_rigid"], sources["flux"] = True, 0
    labels, known = group_labels(field, sources), np.zeros(len(sources), bool)
    for boxes, members, _ in batches(field, scene.scan, sources, labels, known):
        boxes.data[:] = rng.normal(size=boxes.data.shape) * own_noise(scene.scan, members[:, :1])
        members = boxes.fit(np.arange(len(members)), members).members
        parts.append(members[members["profile"] > ABSENT])
    return scene.drawn(np.concatenate(parts))


def _held(scene: Scene, sources: np.ndarray) -> Scene:
    rng, rung = np.random.default_rng(0), scene.scan.filters.rungs[0]
    is_dense = len(sources) * rung.sample_area > 0.1 * np.count_nonzero(scene.field.canvas.usable)
    scene = rescanned(scene, sources, refill=False, keep_sigma=True)
    last = np.inf
    for number in range(tuning.MOST_ROUNDS // 2):
        change = refitted(scene, sources[:0], None)
        if not (1 <= change.most < 0.7 * last or (is_dense and number < 5)):
            break
        last = change.most
        scene = rescanned(scene, change.sources, refill=change.at_gap, keep_sigma=True)
        if is_dense and number < 4:  # the sources too faint to find had passed for noise
            unseen = _taken_noise(scene, rng)
            scene = observed(scene.field, scene.templates, scene.sources, scene, unseen)
            scene = rescanned(scene, scene.sources, refill=False, keep_sigma=True)
    return scene


def measured(
    scene: Scene, places: np.ndarray, shapes: np.ndarray, profiles: np.ndarray
) -> Described:
    """The sources at these places, fitted together and with their neighbours.

    Where ``profiles`` is above `POINT` the shape is held too. Any other is that of the source
    found at the same place, if there is one. Places that no data can tell apart are one.
    """
    given = scene.blank(len(places))
    given["place"] = places
    given["is_held"] = True
    given["excess"] = scene.field.beam_excess(places)
    given["is_rigid"], given["profile"] = profiles > POINT, profiles
    given["shape"] = shapes * given["is_rigid"][:, None]
    if not len(given):
        return describe(scene, given)
    twins = KDTree(places).query_ball_point(places, 0.02 * scene.field.fwhm)
    firsts, each = np.unique([min(own) for own in twins], return_inverse=True)
    sources = _with_neighbours(scene, given[firsts])
    sources["number"] = np.arange(len(sources))
    found = describe(_held(scene, sources))
    return found[np.argsort(found.sources["number"])[each]]
