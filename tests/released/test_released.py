"""A program written against a release keeps working."""

import json
import pkgutil
from pathlib import Path

import pytest

import astro_cmbwave as cw
from tests.released import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def released(section):
    found = [
        (key.removeprefix(f"{section}: "), value)
        for path in RELEASES
        for key, value in json.loads(path.read_text(encoding="utf-8")).items()
        if key.startswith(f"{section}: ")
    ]
    assert found
    return found


def accepts_every_call(new, old):
    """Whether a function with the new parameters takes all the calls that the old took."""
    new, old = ({p.split()[0]: p.split(" ", 2)[1:] for p in listed} for listed in (new, old))

    def by_position(parameters):
        return [name for name, (kind, *_) in parameters.items() if kind in POSITIONAL]

    def still_serves(name, kind, *default):
        kinds = {kind, "POSITIONAL_OR_KEYWORD"} if kind == "KEYWORD_ONLY" else {kind}
        return name in new and new[name][0] in kinds and default in ((), tuple(new[name][1:]))

    added = [new[name] for name in new.keys() - old.keys()]
    return (
        by_position(new)[: len(by_position(old))] == by_position(old)
        and all(still_serves(name, *rest) for name, rest in old.items())
        and all(default or kind.startswith("VAR_") for kind, *default in added)
    )


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda a, b=1, *, c=2, d=3: None, True),
        (lambda a, b=1, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=5: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_the_check_of_signatures_tells_a_break_from_an_addition(new, accepted):
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert accepts_every_call(surface.parameters(new), old) == accepted


def test_every_import_path_gives_the_same_object_as_the_top_level():
    for path, _ in released("paths"):
        module, _, name = path.rpartition(".")
        assert name in pkgutil.resolve_name(module).__all__, path
        assert name == "main" or pkgutil.resolve_name(path) is getattr(cw, name), path


def test_every_function_method_and_attribute_takes_what_it_took():
    now = surface.signatures()
    for name, old in released("signatures"):
        assert name in now
        assert old is None or accepts_every_call(now[name], old), name


@pytest.mark.parametrize(
    ("section", "describe"), [("columns", surface.table_columns), ("flags", surface.command_flags)]
)
def test_no_column_or_flag_is_gone(section, describe):
    now = describe()
    for name, old in released(section):
        assert set(old) - set(now[name]) == set(), name
