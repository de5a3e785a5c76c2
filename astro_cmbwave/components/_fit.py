"""Finding an ILC's weights."""

from collections.abc import Iterator, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..geometry import FaceStack, Modes, modes_of
from ..instrument import (
    beam_area,
    beam_fwhm,
    blurred,
    checked_beam,
    is_per_beam,
    is_per_pixel,
    is_tabulated,
)
from ..maps import (
    SkyMap,
    as_one_parameter,
    finest_of,
    grid_of,
    map_like,
    observed_bands,
    values_of,
)
from ..wavelets import NeedletBank, Needlets, mean_on
from ._bands import Beams, beams_of, gaps_on, placed
from ._components import can_tell_apart, responses
from ._local import LocalWeights, local_weights
from ._weights import ILCWeights, WeightSet, gaps_of, needlet_levels, set_result

# The coarsest level holds at least this many modes for each band, or it would lose too much.
_COARSEST_MODES = 60
_LEAST_TILT = 0.03
# Share of the pixels. A whole sky's bright Galaxy tells the foregrounds' spectra at every scale.
# Cut away, it leaves a wide level's few modes to fit the component by chance, so that level starts
# from the weights of the next finer one.
_CUT = 0.05
_MOST_SETS, _MOST_BANDS = 6, 62


def _default_transform(modes: Modes, count: int) -> Needlets:
    held = modes.counts()[1].sum() / (_COARSEST_MODES * count)
    return Needlets(int(np.log2(max(held, 1)) / 2) + 1, multiresolution=True)


def _wanted_beam(maps: Sequence[SkyMap], beam: Any, constraints: int) -> dict[str, Any]:
    """By default that of the sharpest band, or the next ones if others are nulled."""
    known = [sky.beam is not None for sky in maps]
    if any(known) and not all(known):
        raise ValueError(
            f"{maps[known.index(False)]!r} has no beam, though others have; give it one."
        )
    if (beam is not None or any(known)) and not grid_of(maps[0]).on_sky:
        raise ValueError("Beams need a celestial WCS to scale them by; give the images one.")
    if beam is not None or not any(known):
        return {"beam": checked_beam(beam), "blur": None}
    ranked = sorted(maps, key=lambda sky: beam_fwhm(blurred(sky.beam, sky.blur)))
    sky = ranked[constraints - 1]
    is_round = is_tabulated(sky.beam) or sky.beam.isscalar
    return {
        "beam": sky.beam if is_round else (beam_fwhm(sky.beam) * u.rad).to(u.arcmin),
        "blur": sky.blur,
    }


def _band_sets(coverage: np.ndarray, count: int) -> Iterator[list[int]]:
    """The commonest sets of bands that have data, the largest first, if each has a place left."""
    codes, areas = np.unique(coverage[coverage > 0], return_counts=True)
    commonest, waiting = codes[np.argsort(-areas)[:_MOST_SETS]].tolist(), codes
    for code in sorted(commonest, key=lambda code: -code.bit_count()):
        if np.any(own := waiting & code == code):
            waiting = waiting[~own]
            yield [k for k in range(count) if code >> k & 1]


def _usable_bands(
    bank: NeedletBank, beams: Beams, matrix: np.ndarray, members: list[int]
) -> list[np.ndarray] | None:
    """For each level; None if at some level that the beam passes they cannot do the job."""
    result = []
    for level, end in enumerate([*bank.ends, bank.modes.lmax]):
        low = bank.ell_range(level)[0]
        usable = beams.usable(low, end)[members]
        if not can_tell_apart(matrix[members][usable]):
            if np.interp(low, beams.ell, beams.wanted) > 0.01:
                return None
            usable[:] = False
        result.append(usable)
    return result


def _level_weights(
    bank: NeedletBank,
    level: int,
    bands: np.ndarray,
    gaps: np.ndarray,
    matrix: np.ndarray,
    usable: np.ndarray,
    beams: Beams,
    prior: np.ndarray | None,
) -> LocalWeights:
    grid, overall = bank.levels[level].grid, np.zeros(len(bands))
    if not usable.any():
        return LocalWeights(np.zeros((len(bands), grid.n_faces, 1, 1)), 0.0, overall)
    faces, (ell, counts) = FaceStack(grid), bank.modes.counts()
    power = (bank.window(level, ell) * np.interp(ell, beams.ell, beams.wanted)) ** 2
    good = faces.stack(mean_on(~gaps, bank.modes.grid, grid)).astype(float)
    if level == 0:
        # The sky is red, so its few longest waves would rule this fit, and be cancelled by it.
        def tilt(ell: np.ndarray) -> np.ndarray:
            return np.hypot(ell / bank.ends[0], _LEAST_TILT)

        bands = np.array(
            [faces.stack(bank.levels[0].filtered(faces.unstack(one), tilt)) for one in bands]
        )
    modes = (counts @ power) ** 2 / (counts @ power**2)
    is_open = prior is not None and prior.any() and not prior[~usable].any()
    prior = prior[usable] if is_open else None  # type: ignore[index]
    found = local_weights(
        faces, bands if usable.all() else bands[usable], good, matrix[usable], modes, prior
    )
    weights = np.zeros((len(bands), *found.weights.shape[1:]))
    weights[usable], overall[usable] = found.weights, found.overall
    return LocalWeights(weights, found.bias, overall)


def _table(bank: NeedletBank, found: list[LocalWeights], members: list[int], count: int) -> QTable:
    low, _, high = np.transpose([bank.ell_range(k) for k in range(len(found))])
    means = np.zeros((len(found), count))
    means[:, members] = [one.weights.mean(axis=(1, 2, 3)) for one in found]
    return QTable(
        {"ell_min": low, "ell_max": high, "weights": means, "bias": [one.bias for one in found]}
    )


def _band_labels(sky: SkyMap) -> dict[str, Any]:
    labels = {name: getattr(sky, name) for name in ("unit", "temperature_scale", "frequency")}
    labels["fwhm"] = None if sky.beam is None else (beam_fwhm(sky.beam) * u.rad).to(u.arcmin)
    return {"shape": list(sky.shape)} | {k: v for k, v in labels.items() if v is not None}


def fit_ilc(
    given: Sequence[SkyMap],
    component: Any,
    deproject: Any,
    beam: Any,
    transform: Needlets | None,
    pixel_window: bool,
) -> tuple[SkyMap, ILCWeights]:
    if not 2 <= len(given) <= _MOST_BANDS:
        raise ValueError(f"An ILC takes a list of 2 to {_MOST_BANDS} maps, not {len(given)}.")
    given = observed_bands(as_one_parameter(list(given)))
    matrix, labels = responses(given, component, deproject)
    like = finest_of(given).compute()
    like = map_like(like, np.zeros(like.shape, np.int8), mask=None)
    maps, grid = [placed(sky, like) for sky in given], grid_of(like)
    labels |= _wanted_beam(maps, beam, matrix.shape[1])
    # A unit per beam or per pixel was the first map's.
    if is_per_beam(labels["unit"]):
        matrix[:, 0] *= beam_area(given[0].beam) / beam_area(labels["beam"])
    elif is_per_pixel(labels["unit"]):
        matrix[:, 0] *= grid_of(given[0]).pixel_area / grid.pixel_area
    transform = transform or _default_transform(modes_of(grid), len(maps))
    bank = transform._checked_bank(like, exact=False)
    beams = beams_of(
        maps, like, blurred(labels["beam"], labels["blur"]), bank.modes.lmax, pixel_window
    )
    coverage = np.zeros(like.shape, np.min_scalar_type(-(2 ** len(maps))))
    for k, sky in enumerate(maps):
        coverage[~gaps_on(sky, like)] |= 1 << k
    sets, parts, tables = [], [], []
    for members in _band_sets(coverage, len(maps)):
        if (usable := _usable_bands(bank, beams, matrix, members)) is None:
            continue
        gaps = gaps_of(coverage, members)
        levels = needlet_levels(maps, members, like, gaps, bank, beams)
        found: list[LocalWeights] = []
        for k in reversed(range(len(levels))):
            own = levels[k], gaps, matrix[members], usable[k], beams
            prior = found[0].overall if found and gaps.mean() > _CUT else None
            found.insert(0, _level_weights(bank, k, *own, prior))
        sets.append(WeightSet(members, [one.weights for one in found]))
        parts.append(set_result(levels, sets[-1], maps, gaps, bank, beams))
        tables.append(_table(bank, found, members, len(maps)))
    if not sets:
        raise ValueError(
            "Nowhere do enough bands have data at all the scales that the beam passes; check the "
            "masks, choose a wider beam, or null fewer components."
        )
    labelled = like.with_data(coverage, meta={}, **labels)
    weights = ILCWeights(
        transform, tables[0], labelled, list(map(_band_labels, given)), beams, sets
    )
    return weights._result(iter(parts), values_of(maps[0]).dtype), weights
