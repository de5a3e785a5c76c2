"""Positions that were given, as records, among the sources that a search found."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ._filters import joint
from ._linear import point_noise
from ._scene import Scene
from ._templates import POINT, ROUND, SIZED, widths_of

# FWHM. How near a position must be to stand for a source that was found: in a short list, and in
# the longest.
_CLAIMS = 0.75, 0.2
# The share of the sources that a list may claim by chance.
_CHANCE_CLAIMS = 0.1
# Errors of a position. Neither noise nor a neighbour too faint to find moves a source so far.
_SURELY_OFF = 6


class Given(NamedTuple):
    """Cells, shapes and profiles; whether those are held; and each one's number in its list."""

    places: np.ndarray
    shapes: np.ndarray
    profiles: np.ndarray
    is_rigid: np.ndarray
    numbers: np.ndarray

    def records(self, scene: Scene) -> np.ndarray:
        given = scene.blank(len(self.places))
        given["place"], given["number"], given["is_held"] = self.places, self.numbers, True
        given["excess"] = scene.field.beam_excess(self.places)
        given["is_rigid"], given["profile"] = self.is_rigid, self.profiles
        given["shape"] = self.shapes * (self.profiles > POINT)[:, None]
        return given


def distinct_ones(scene: Scene, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that no data can tell apart are one: the first of each, and which each is."""
    keys = np.column_stack([given["place"] / scene.field.fwhm, widths_of(given)])
    _, firsts, each = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    pairs = KDTree(keys[firsts]).query_pairs(0.02, output_type="ndarray")
    np.minimum.at(firsts, pairs.ravel(), firsts[pairs[:, ::-1].ravel()])
    return np.unique(firsts[each], return_inverse=True)


def followed(scene: Scene, given: np.ndarray) -> np.ndarray:
    """Each at the place of the source that was found there, if that is surely a little off."""
    found, given, fwhm = scene.sources, given.copy(), scene.field.fwhm
    apart, nearest = (one.T for one in KDTree(given["place"]).query(found["place"], 2))
    snr = abs(found["height"]) / point_noise(scene.scan, found)[:, 0]
    sigmas = apart[0] * snr * np.sqrt(scene.scan.filters.rungs[0].curvature) / widths_of(found)
    is_off = (
        (sigmas > _SURELY_OFF) & (apart[0] < _CLAIMS[1] * fwhm) & (apart[1] > _CLAIMS[0] * fwhm)
    )
    given["place"][nearest[0, is_off]] = found["place"][is_off]
    return given


def with_neighbours(scene: Scene, given: np.ndarray) -> np.ndarray:
    """The given sources, each in the stead of what was found at its place, and then the others."""
    field, templates, found = scene.field, scene.templates, scene.sources.copy()
    given, tree = given.copy(), KDTree(given["place"])
    if not templates.has_points and np.any(loose := ~given["is_rigid"]):
        scan = scene.scan.again(field.modes)
        snr = [joint(scan.snr_at(k, given["place"][loose])) for k in range(len(templates.ladder))]
        given["profile"] = SIZED
        given["shape"][loose] = templates.ladder[np.argmax(snr, axis=0), None] * ROUND
    room = np.count_nonzero(field.canvas.usable) * _CHANCE_CLAIMS / (np.pi * len(given))
    claim = np.clip(np.sqrt(room) / field.fwhm, _CLAIMS[1], _CLAIMS[0])
    widths = field.fwhm * widths_of(found)
    apart, nearest = tree.query(found["place"])
    share = claim / _CLAIMS[0] * (0.25 if templates.has_points else 1)
    is_claimed = apart < np.maximum(claim * field.fwhm, share * widths)
    is_alone = tree.query_ball_point(found["place"], widths, return_length=True) == 1
    heirs = is_claimed & is_alone & ~given["is_rigid"][nearest]
    for name in "shape", "profile":
        given[name][nearest[heirs]] = found[name][heirs]
    for name in "flux", "height":
        given[name][nearest[is_claimed]] = found[name][is_claimed]
    found["is_held"], found["is_rigid"], found["number"] = True, True, -1
    return np.concatenate([given, found[~is_claimed]])
