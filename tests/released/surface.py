"""All that a program may lean on: import paths, signatures, table columns and command flags.

At a release, record it: ``python -m tests.released.surface > tests/released/VERSION.json``.
"""

import argparse
import enum
import importlib
import inspect
import json
import pkgutil

import astropy.units as u
import numpy as np

import astro_cmbwave as cw
from astro_cmbwave.cli._parser import build_parser
from tests.skies import blank_healpix


def public_objects():
    """Each public name by each of its import paths."""
    names = [m.name for m in pkgutil.iter_modules(cw.__path__) if not m.name.startswith("_")]
    for module in cw, *(importlib.import_module(f"astro_cmbwave.{name}") for name in names):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(function):
    """Each as "name kind" or "name kind default"."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """What our own classes give a class: parameters for a method, and None for an attribute."""
    if issubclass(cls, enum.Enum):
        return {f"{member.name}={member.value}": None for member in cls}
    found = {}
    for owner in reversed([c for c in cls.__mro__ if c.__module__.startswith("astro_cmbwave")]):
        for name, value in (inspect.get_annotations(owner) | vars(owner)).items():
            is_method = inspect.isfunction(value)
            ours = is_method and value.__code__.co_filename.startswith(cw.__path__[0])
            if not name.startswith("_") or name == "__init__" or (ours and name.endswith("__")):
                found[name] = parameters(value) if is_method else None
    return found


def signatures():
    found = {}
    for name in cw.__all__:
        value = getattr(cw, name)
        if inspect.isclass(value):
            found |= {f"{name}.{key}": member for key, member in members(value).items()}
        else:
            found[name] = parameters(value)
    return found


def table_columns():
    blank = blank_healpix(32, unit="uK_CMB", beam=5 * u.deg, frequency=30 * u.GHz)
    field, truth = cw.simulate_sources(5, like=blank, faintest=1e4 * u.Jy, rng=0)
    sky = field + cw.simulate_noise(1.0, like=blank, rng=1)
    other = field + cw.simulate_noise(1.0, like=blank, rng=2)
    other.frequency = 31 * u.GHz
    finder = cw.WaveletSourceFinder()
    image = cw.add_sources(np.random.default_rng(0).normal(size=(96, 96)), [(40, 50)], 500, fwhm=3)
    tables = {
        "sources": finder(sky),
        "sources in bands": finder([sky, other]),
        "sources in an array": cw.WaveletSourceFinder(fwhm=3)(image),
        "sources by the paper's method": cw.WaveletSourceFinder(method="sureshrink")(sky),
        "forced": finder.measure(sky, truth),
        "simulated sources": truth,
        "match": cw.crossmatch(finder(sky), truth, radius=2 * u.deg).table,
        "completeness": cw.completeness(cw.WaveletSourceFinder(fwhm=3), image, [50], count=2),
        "power": cw.scale_power(sky, patches=0),
        "expected power": cw.expected_power(cw.cmb_spectrum(lmax=30), like=sky),
        "null test": cw.null_test(sky, noise=1.0, simulations=3).table,
    }
    return {
        name: [*table.colnames, *(f"meta[{key}]" for key in table.meta)]
        for name, table in tables.items()
    }


def command_flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: [
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [action.metavar]
            for choice in action.choices or [""]
        ]
        for name, parser in commands.choices.items()
    }


if __name__ == "__main__":
    sections = {
        "paths": dict.fromkeys(path for path, _ in public_objects()),
        "signatures": signatures(),
        "columns": table_columns(),
        "flags": command_flags(),
    }
    entries = (
        f"{json.dumps(f'{section}: {key}')}: {json.dumps(value)}"
        for section, content in sections.items()
        for key, value in content.items()
    )
    print("{", ",\n".join(entries), "}", sep="\n")
