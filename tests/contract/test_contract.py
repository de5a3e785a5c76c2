"""Every public function, method and command against every trouble that applies to it.

The result equals that of the clean input, or a warning or an error names the cause and a remedy.
No input is changed, and a map keeps its type, unit, precision, mask and order.
"""

import contextlib
import inspect
import itertools
import re
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from astropy.units import UnitsError

import astro_cmbwave as cw
from astro_cmbwave.cli._parser import build_parser
from tests.contract.facts import Drawn, differences, facts, fingerprint
from tests.contract.pair_troubles import PAIR_TROUBLES
from tests.contract.scenes import Scene
from tests.contract.stokes_troubles import STOKES_TROUBLES
from tests.contract.subjects import CALLED_BY, OUT_OF_REACH, SUBJECTS
from tests.contract.table_troubles import TABLE_TROUBLES
from tests.contract.troubles import MAP_TROUBLES

TROUBLES = MAP_TROUBLES + STOKES_TROUBLES + TABLE_TROUBLES + PAIR_TROUBLES
# Our messages put the remedy after a semicolon.
REMEDY = r"; \S+ \S+"


class Outcome(NamedTuple):
    scene: Scene
    result: object
    said: list

    @property
    def is_refused(self):
        return isinstance(self.result, Exception)


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    scenes, clean = {}, {}

    def run(subject, ground, makers, *, is_clean=False):
        key = ground, *makers.items()
        if key not in scenes:
            scenes[key] = Scene(ground, tmp_path_factory.mktemp("scene"), **makers)
        if not is_clean:
            return called(subject, scenes[key])
        if (subject.name, key) not in clean:
            clean[subject.name, key] = called(subject, scenes[key])
        return clean[subject.name, key]

    return run


def called(subject, scene):
    given = before = []
    with contextlib.chdir(scene.folder), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            given = [getattr(scene, part) for part in subject.takes]
            before = fingerprint(given)
            result = subject.call(*given)
            # A map that is only passed on speaks of its sentinels once its values are asked for.
            for part in result if isinstance(result, tuple) else [result]:
                if isinstance(part, cw.SkyMap | cw.StokesMap):
                    getattr(part, "u", part).filled()
        except (ValueError, TypeError, UnitsError) as error:
            result = error
    assert fingerprint(given) == before, "an input was changed"
    said = [str(one.message) for one in caught] + [str(result)] * isinstance(result, Exception)
    return Outcome(scene, result, said)


def labels(sky):
    is_single = sky.data.dtype.kind == "f" and sky.data.dtype.itemsize == 4
    order = getattr(sky, "order", None)
    return type(sky), sky.unit, sky.temperature_scale, is_single, order


def check_kept(given, result):
    for one in result if isinstance(result, tuple) else [result]:
        for old, new in [(given, one)] if hasattr(given, "unit") else [(given.u, one.u)]:
            assert labels(new) == labels(old)
            np.testing.assert_array_equal(np.isnan(new.filled()), np.isnan(old.filled()))


def left_out(subject, trouble):
    """Why a pair that applies is not run, if it is not."""
    if subject.only and trouble.name not in subject.only:
        return "It is slow, and another row runs the same code with this trouble."
    return trouble.spares[1] if re.match(trouble.spares[0], subject.name) else None


PAIRS = [
    pytest.param(subject, ground, trouble, id=f"{subject.name} | {ground} | {trouble.name}")
    for subject, trouble in itertools.product(SUBJECTS, TROUBLES)
    for ground in subject.grounds
    if ground in trouble.grounds and set(subject.takes) & set(trouble.parts) - set(subject.ignores)
    if not left_out(subject, trouble)
]


@pytest.mark.parametrize(("subject", "ground", "trouble"), PAIRS)
def test_pair(subject, ground, trouble, outcome):
    found = outcome(subject, ground, trouble.makers)
    told = [text for text in found.said if re.search(REMEDY, text)]
    if trouble.cause and any(re.search(trouble.cause, text) for text in told):
        return
    if found.is_refused:
        raise found.result
    if trouble.name in subject.exempt:
        return
    if (clean := outcome(subject, ground, trouble.clean, is_clean=True)).is_refused:
        raise clean.result
    assert set(found.said) <= set(clean.said)
    if subject.keeps:
        check_kept(getattr(found.scene, subject.takes[0]), found.result)
    view = trouble.view(found.scene)
    right = facts(clean.result, clean.scene, trouble.clean_view(clean.scene))
    right = {k: v for k, v in right.items() if not k.rpartition(".")[2].startswith(view.hidden)}
    assert right
    tolerance = max(trouble.tolerance, subject.slack)
    if isinstance(found.result, Drawn) and trouble.tolerance > 1e-6:
        tolerance = 0.05
    if lines := differences(right, facts(found.result, found.scene, view), tolerance):
        pytest.fail("; ".join(lines), pytrace=False)


def public_names():
    """Functions, classes, the methods that we define, and commands."""
    for name in cw.__all__:
        yield name
        for member in dir(thing := getattr(cw, name)) if inspect.isclass(getattr(cw, name)) else ():
            owner = next(
                base for base in (*thing.__mro__, object) if member in vars(base) or base is object
            )
            is_ours = owner.__module__.startswith("astro_cmbwave")
            is_first = owner is thing or owner.__name__ not in cw.__all__
            is_public = member == "__call__" or not member.startswith("_")
            if is_ours and is_first and is_public and inspect.isroutine(getattr(thing, member)):
                yield f"{name}.{member}"
    commands = next(action for action in build_parser()._actions if action.dest == "command")
    yield from (f"cmbwave {name}" for name in commands.choices)


def test_every_public_name_is_in_the_table():
    rows = {subject.name.partition("[")[0] for subject in SUBJECTS}
    excused = {name for names in OUT_OF_REACH.values() for name in names}
    public = set(public_names())
    assert set(CALLED_BY.values()) <= rows
    assert public - rows - set(CALLED_BY) - excused == set()
    assert (excused | set(CALLED_BY)) - public == set()


def test_every_subject_and_trouble_has_a_pair():
    met = [pair.values for pair in PAIRS]
    assert {subject.name for subject, _, _ in met} == {subject.name for subject in SUBJECTS}
    assert {trouble.name for _, _, trouble in met} == {trouble.name for trouble in TROUBLES}
    named = {name for subject in SUBJECTS for name in (*subject.exempt, *subject.only)}
    assert named <= {trouble.name for trouble in TROUBLES}
