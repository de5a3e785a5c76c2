"""Photometry at known positions. All fluxes are fitted at once; the group fit adds the shapes."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._rows import LINK
from .. import _tuning as tuning
from ._describe import Described, describe, height_variances, leader_places
from ._doubt import misfits, with_noise
from ._filters import joint
from ._given import Given, distinct_ones, followed, with_neighbours
from ._groups import distances
from ._linear import System, nonnegative, point_noise, with_own_noise
from ._scene import Scene, rescanned
from ._settle import refitted
from ._templates import POINT, widths_of

# Sources in a tile. Beyond so many, only the secure ones have their shapes looked at.
_MOST_DESCRIBED = 200
# Share of the noise's variance. If the sources that no search found hold more, it is measured anew.
_LEAST_HIDDEN = 0.02


class Forcing(NamedTuple):
    """Whether no flux may be below 0, how many of each row's correlations are wanted, and whether
    a source that is clearly a little off its position is fitted where it is."""

    is_bound: bool = False
    links: int = 0
    follows: bool = False


def _solved(scene: Scene, sources: np.ndarray) -> tuple[System, Scene]:
    system = System(scene, sources)
    return system, system.solved(scene, sources["flux"])


def _heights(system: System, scene: Scene) -> np.ndarray:
    return joint(scene.sources["flux"] * system.roots)


def _needed(scene: Scene, sources: np.ndarray, count: int) -> np.ndarray:
    """The first ``count``, which are given, and those others that they do not explain.

    One near them is left out of a fit, and stays if that then lacks it.
    """
    tree, others = KDTree(sources["place"][:count]), sources[count:]
    reach = tuning.GROUP * scene.field.fwhm * widths_of(others)
    doubted = np.flatnonzero(tree.query(others["place"])[0] < reach)
    if not len(doubted):
        return sources
    near = np.concatenate(tree.query_ball_point(others["place"][doubted], 2 * reach[doubted]))
    doubted, chosen = doubted + count, np.union1d(near, np.flatnonzero(sources["height"]))
    chosen = np.setdiff1d(chosen if 3 * len(chosen) < count else np.arange(len(sources)), doubted)
    without = _solved(scene, sources[chosen])[1]
    system = System(scene, sources[np.append(doubted, chosen)])
    snr = system.step(system.pulls(without.left)) / system.errors(scene.scan)
    return np.delete(sources, doubted[abs(joint(snr[: len(doubted)])) < tuning.SECURE])


def _fitted(scene: Scene, given: np.ndarray) -> tuple[System, Scene]:
    """The given sources, and after them the others that were found."""
    system, scene = _solved(scene, _needed(scene, with_neighbours(scene, given), len(given)))
    snr = scene.sources["flux"] / system.errors(scene.scan)
    squares = np.mean(snr[scene.sources["height"] == 0] ** 2, axis=1)
    rung = scene.scan.filters.rungs[0]
    samples = np.count_nonzero(scene.field.canvas.usable) / rung.sample_area
    # Where they fill the map, they pass for noise so well that their S/N² is 1 all the same.
    room = samples - 2 * len(squares)
    if room < 0 or np.sum(squares - 1) > _LEAST_HIDDEN * room:
        return with_own_noise(system, scene)
    return system, scene


def _with_shapes(scene: Scene) -> Scene:
    last = np.inf
    for _ in range(tuning.MOST_ROUNDS // 2):
        change = refitted(scene, scene.blank(0), None)
        if not 1 <= change.most < 0.7 * last:
            break
        last = change.most
        scene = rescanned(scene, change.sources, refill=change.at_gap, keep_sigma=True)
    return scene


def _is_pliant(sources: np.ndarray) -> np.ndarray:
    return (sources["profile"] > POINT) & ~sources["is_rigid"]


def _looked_at(system: System, scene: Scene) -> tuple[np.ndarray, Described]:
    """Which sources are looked at closely, and what that shows; free shapes are fitted here."""
    sources = scene.sources.copy()
    snr = abs(joint(sources["flux"] / system.errors(scene.scan)))
    is_chosen = _is_pliant(sources) | (snr > tuning.SECURE)
    is_chosen[np.argsort(-snr)[:_MOST_DESCRIBED]] = True
    sources["number"] = np.arange(len(sources))
    rest = scene.field.modes
    if not is_chosen.all():
        rest = scene.left + scene.drawn(sources[is_chosen])
    few = replace(scene, field=replace(scene.field, modes=rest), sources=sources[is_chosen])
    found = describe(_with_shapes(few) if _is_pliant(sources).any() else few)
    return found.sources["number"], found


def _renewed(system: System, scene: Scene) -> Scene:
    """With the sources' heights, and a scan of what they leave."""
    sources = scene.sources.copy()
    sources["height"] = _heights(system, scene)
    return replace(scene, sources=sources, scan=scene.scan.again(scene.left))


def _leaders(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The place of the brightest in each one's chain of blends, and whether it is in one."""
    sources, count = scene.sources, len(scene.sources)
    light = np.zeros(count, [(name, sources.dtype[name]) for name in ("place", "shape", "excess")])
    light[:] = sources[list(light.dtype.names or ())]
    near = KDTree(light["place"]).query(light["place"], [2, 3, 4])[1]
    first, rank = np.nonzero(near < count)
    pairs = np.array([first, near[first, rank]])
    pairs = pairs[:, distances(scene.field, *light[pairs]) < tuning.GROUP]
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (count, count))
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    return leader_places(sources, labels), np.bincount(labels)[labels] > 1


def _plain(system: System, scene: Scene, misfit: np.ndarray) -> Described:
    """What the linear fit says, with its variances raised by each one's ``misfit``."""
    field, scan, (count, planes) = scene.field, scene.scan, scene.sources["flux"].shape
    noise, every, errors = (
        point_noise(scan, scene.sources),
        np.ones(count, bool),
        system.errors(scan),
    )
    # The search doubts a neighbour of the other sign more; but an error must not hang on the noise.
    sources = scene.sources.copy()
    sources["height"] = abs(sources["height"])
    bright = sources[abs(joint(sources["flux"] / errors)) > tuning.SECURE]
    sources = with_noise(field, scan, sources, bright)
    doubts = height_variances(scene, sources[None], bright, system.cover)[0] / noise[:, 0] ** 2
    sources["height"] = scene.sources["height"]
    doubts *= misfit
    # What is wrongly given to one of a close pair is taken from the other.
    pairs = system.correlations
    np.maximum.at(doubts, pairs.row, 1 + (doubts[pairs.col] - 1) * pairs.data**2)
    variances = doubts[:, None] * errors**2
    covariance = np.zeros((count, 5 + planes, 5 + planes))
    covariance[:, 5:, 5:] = variances[:, None] * np.eye(planes)
    is_sized = sources["profile"] > POINT
    return Described(
        sources,
        covariance,
        joint(sources["flux"] / np.sqrt(variances / misfit[:, None])),
        np.where(is_sized[:, None], np.nan, sources["flux"]),
        variances,
        np.where(is_sized[:, None], sources["shape"], np.nan),
        np.full((count, 3, 3), np.nan),
        is_sized,
        system.cover.copy(),
        misfits(field, scan, sources, every, roughly=True),
        *_leaders(scene),
        ~every,
        every,
        np.zeros((count, 0), LINK),
    )


def _merged(plain: Described, numbers: np.ndarray, close: Described) -> Described:
    """The linear fit's fluxes, with all else that a close look has shown."""
    parts = {one.name: getattr(plain, one.name).copy() for one in fields(plain)}
    for name in "free_shape", "free_covariance", "chi2":
        parts[name][numbers] = getattr(close, name)
    sources, planes = plain.sources, np.arange(plain.point_flux.shape[1]) + 5
    is_sized, is_pliant = sources["profile"][numbers] > POINT, _is_pliant(sources[numbers])
    sized, free = numbers[is_sized], numbers[is_pliant]
    variances = plain.flux_variance.copy()
    for name in "point_flux", "point_variance", "is_resolved":
        parts[name][sized] = getattr(close, name)[is_sized]
    # A fitted size's error is part of the flux's, but not of how surely a source is there.
    variances[free] = np.fmax(variances[free], close.flux_variance[is_pliant])
    parts["covariance"][free] = close.covariance[is_pliant]
    parts["covariance"][:, planes, planes] = variances
    is_mended = ~close.is_resolved & is_sized
    parts["snr"][numbers[is_mended]] = close.snr[is_mended]
    return Described(**parts)


def _links(system: System, numbers: np.ndarray, width: int) -> np.ndarray:
    """For the first sources, which have these ``numbers``, the strongest ``width`` among them."""
    links, pairs = np.zeros((len(numbers), width), LINK), system.correlations
    links["row"], kept = -1, np.maximum(pairs.row, pairs.col) < len(numbers)
    rows, columns, values = pairs.row[kept], pairs.col[kept], pairs.data[kept]
    order = np.argsort(2.0 * rows - abs(values))
    ranks = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    order, ranks = order[ranks < width], ranks[ranks < width]
    links["row"][rows[order], ranks] = numbers[columns[order]]
    links["correlation"][rows[order], ranks] = values[order]
    return links


def _with_twins(links: np.ndarray, numbers: np.ndarray, each: np.ndarray) -> np.ndarray:
    """The links of all that were given; of several that are one, each has the next first."""
    links, order = links[each], np.argsort(each, kind="stable")
    order = order[np.bincount(each)[each[order]] > 1]
    starts = np.searchsorted(each[order], each[order])
    following = np.where(np.diff(each[order], append=-1) == 0, np.arange(len(order)) + 1, starts)
    links[order] = np.roll(links[order], 1, axis=1)
    links["row"][order, :1], links["correlation"][order, :1] = numbers[order[following], None], 1
    return links


def measured_apart(scene: Scene, given: Given) -> Described:
    """As `measured`, but far quicker, for places as far apart as a search's own rows are."""
    if not len(records := given.records(scene)):
        return describe(scene, records)
    sources = with_neighbours(scene, records)
    sources["number"] = np.arange(len(sources))
    scene = rescanned(scene, sources, refill=False, keep_sigma=True)
    change = refitted(scene, scene.blank(0), None)
    sources = change.sources[np.argsort(change.sources["number"])]
    sources["number"][: len(records)] = given.numbers
    scene = rescanned(scene, sources, refill=change.at_gap, keep_sigma=True)
    return describe(scene)[: len(records)]


def measured(scene: Scene, given: Given, forcing: Forcing) -> Described:
    """The sources at these places, fitted together and with their neighbours.

    One whose shape is not held has that of the source found at the same place, if there is one.
    """
    records = given.records(scene)
    if not len(records):
        nothing = describe(scene, records)
        return replace(nothing, links=np.zeros((0, forcing.links), LINK))
    firsts, each = distinct_ones(scene, records)
    records = followed(scene, records[firsts]) if forcing.follows else records[firsts]
    system, scene = _fitted(scene, records)
    scene = _renewed(system, scene)
    numbers, close = _looked_at(system, scene)
    if np.any(is_pliant := _is_pliant(close.sources)):
        # A size that is not surely real still mends what a wrong beam leaves of a bright source.
        is_sized = close.is_resolved | (abs(close.snr) * scene.field.size_error > 1)
        sources, own = scene.sources.copy(), close.sources.copy()
        own["profile"] *= is_sized
        own["shape"] *= is_sized[:, None]
        sources[numbers[is_pliant]] = own[is_pliant]
        system, scene = _solved(scene, sources)
        scene = _renewed(system, scene)
    misfit = np.ones(len(scene.sources))
    misfit[numbers] = np.maximum(close.chi2 - 1, 1)  # as in `describe`
    found = _merged(_plain(system, scene, misfit), numbers, close)
    if forcing.is_bound and len(scene.left) == 1:
        fluxes = nonnegative(system, scene, np.arange(len(found)) < len(firsts))
        found.point_flux[:] = np.maximum(found.point_flux + fluxes - found.sources["flux"], 0)
        found.snr[:] *= (fluxes / (found.sources["flux"] + 1e-300))[:, 0]
        found.sources["flux"] = fluxes
    found = found[each]
    found.sources["number"], found.sources["place"] = given.numbers, given.places
    links = _links(system, given.numbers[firsts], forcing.links)
    return replace(found, links=_with_twins(links, given.numbers, each))
