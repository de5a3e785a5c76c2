"""Known positions whose fluxes are tied: one for each group, and all groups at once."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ._given import Given, with_neighbours
from ._linear import System, point_noise
from ._scene import Scene, filled


class Terms(NamedTuple):
    """What each position adds to its group's normal equation: its weighted ``pull``, and that of
    each group's sources at a flux of 1."""

    pull: np.ndarray
    responses: np.ndarray
    cover: np.ndarray


def tied_terms(
    scene: Scene, given: Given, amounts: np.ndarray, labels: np.ndarray, count: int
) -> Terms:
    """``amounts`` are the sources' fluxes in the scene when those of the ``count`` groups are 1."""
    sources = given.records(scene)
    others = with_neighbours(scene, sources)[len(sources) :]
    system, bright = System(scene, sources), System(scene, others)
    # The compact peaks of the local noise may be the sources themselves.
    weights = amounts / point_noise(scene.scan, sources, broad=True)[:, 0] ** 2

    def pulls(modes: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The bright ones' fluxes are free, so that a knot of members may pass for one unharmed."""
        field = replace(scene.field, modes=modes)
        if len(others):
            left = bright.solved(replace(scene, field=field), guess).left
        else:
            left = filled(field, scene.noise, 0.0).modes
        return system.pulls(left)[:, 0] * weights

    responses = np.zeros((len(sources), count))
    for label in np.unique(labels):
        # As high as the noise, by which the fits' tolerances go.
        scale = scene.scan.typical / np.median((amounts * system.roots[:, 0])[labels == label])
        own = sources[labels == label]
        own["flux"] = scale * amounts[labels == label, None]
        responses[:, label] = pulls(np.asarray(scene.drawn(own)), 0 * others["flux"]) / scale
    return Terms(pulls(scene.field.modes, others["flux"]), responses, system.cover)
