"""The examples that doctest does not see: shell lines in the manual, and the README's Python."""

import re
import shlex
from pathlib import Path

import pytest

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests.real_data import link_files_named_in

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.rst")}


@pytest.mark.parametrize(
    "name", sorted(name for name, text in PAGES.items() if "$ cmbwave" in text)
)
def test_shell_examples(name):
    link_files_named_in(PAGES[name])
    for line in re.findall(r"\$ cmbwave (.*)", PAGES[name]):
        assert main(shlex.split(line)) == 0, line


def test_the_readme_goes_from_fits_to_a_matched_catalogue_in_six_lines():
    code = re.search(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S
    )[1]
    link_files_named_in(code)
    exec(code, {})
    assert len([line for line in code.splitlines() if line]) <= 6
    assert cw.read_asdf("k.asdf")["sources"]["matched"].sum() > 250


def test_the_figures_are_those_that_the_pages_show():
    shown = re.findall(r"image:: figures/(\S+)", "".join(PAGES.values()))
    assert sorted(shown) == sorted(path.name for path in (ROOT / "docs" / "figures").iterdir())
