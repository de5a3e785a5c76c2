"""The layers, the public names, and what importing costs."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import astro_cmbwave as cw

PACKAGE = Path(cw.__file__).parent
LAYERS = [
    "maps",
    "wavelets",
    "simulation",
    "denoising",
    "compression",
    "statistics",
    "sources",
    "io",
    "plotting",
    "cli",
]
# The conveniences that may call upwards, from inside a function.
UPWARD = {"io", "plotting"}
ONLY_IN = {"matplotlib": "plotting/", "ducc0": "maps/_harmonics.py", "numba": "_jit.py"}
PEERS = {"healpy", "skimage", "pixell", "sep", "camb"}


def imports():
    """(file, the module that it imports, whether at the top level) for every import."""
    for path in PACKAGE.rglob("*.py"):
        tree, here = ast.parse(path.read_text(encoding="utf-8")), path.relative_to(PACKAGE)
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = ["astro_cmbwave", *here.parts][: -node.level] if node.level else []
                names = [".".join([*base, node.module or alias.name]) for alias in node.names]
            else:
                continue
            yield from ((here, name.split("."), node in tree.body) for name in names)


def python(code, **options):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code],
        capture_output=True,
        text=True,
        check=False,
        **options,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_imports_point_down_the_layers():
    between = [
        (path, name[1], top)
        for path, name, top in imports()
        if name[0] == "astro_cmbwave"
        and name[1:2]
        and name[1] in LAYERS
        and path.name != "__main__.py"
    ]
    assert len(between) > 100
    for path, target, top in between:
        own = LAYERS.index(path.parts[0]) if path.parts[0] in LAYERS else -1
        assert LAYERS.index(target) <= own or (not top and target in UPWARD), (path, target)


def test_some_libraries_are_kept_to_one_place():
    for path, (library, *_), _ in imports():
        assert library not in PEERS, path
        assert path.as_posix().startswith(ONLY_IN.get(library, "")), (path, library)


def test_the_public_names_are_the_subpackages_and_each_has_an_example():
    exported = {
        name: module
        for module in (importlib.import_module(f"astro_cmbwave.{layer}") for layer in LAYERS[:-1])
        for name in module.__all__
    }
    assert set(cw.__all__) - set(exported) == {"FileFormatError", "MetadataWarning", "NoiseWarning"}
    assert all(getattr(cw, name) is getattr(module, name) for name, module in exported.items())
    assert [name for name in cw.__all__ if ">>>" not in getattr(cw, name).__doc__] == []
    assert [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")] == []
    assert cw.__version__ == version("astro_cmbwave")


@pytest.mark.parametrize(
    "code",
    [
        "import astro_cmbwave",
        "import contextlib, astro_cmbwave.cli as c\nwith contextlib.suppress(SystemExit): "
        "c.main(['--help'])",
        "import astropy.modeling",
    ],
)
def test_importing_loads_nothing_heavy(code):
    heavy = {"numba", "dask", "photutils", "matplotlib", "ducc0", "astro_cmbwave.maps"}
    assert heavy & set(python(f"{code}\nimport sys; print(*sys.modules)").split()) == set()


@pytest.mark.parametrize(
    "first",
    [
        "astropy.modeling",
        "astropy.modeling.models",
        "astro_cmbwave",
        "astro_cmbwave.denoising._fitters",
        "astro_cmbwave.denoising._sureshrink",
        "photutils.psf",
    ],
)
def test_the_fitters_register_in_any_order_of_import(first):
    code = f"import {first}, astro_cmbwave as cw\nfrom astropy.modeling import fitting as f\n"
    assert (
        python(code + "print(*(getattr(f, n) is getattr(cw, n) for n in cw.__all__ if 'Fit' in n))")
        == "True True\n"
    )


def test_kernels_work_where_no_cache_can_be_written():
    # Files in the way of the cache folders stop even root.
    shutil.copytree(PACKAGE, "astro_cmbwave", ignore=shutil.ignore_patterns("__pycache__"))
    Path("astro_cmbwave/wavelets/__pycache__").touch()
    Path("home").touch()
    home = str(Path("home").resolve())
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | {
        "HOME": home,
        "XDG_CACHE_HOME": home,
    }
    code = "import astro_cmbwave as cw; c = cw.SphericalHaar(1).forward(cw.HealpixMap([2.0] * 48))"
    code += "; print(c.approximation.data[0], cw.__file__)"
    value, where = python(code, env=env).split(maxsplit=1)
    assert (value, Path(where.strip()).resolve().parents[1]) == ("2.0", Path.cwd())
    assert list(Path().rglob("*.nbi")) == []
