"""Draw the manual's figures by running its examples: ``python -m tests.manual_figures``.

The figure ``figures/NAME.png`` on a page is the one that its example leaves in ``ax`` or ``axes``
just before. A page whose real files are not at hand keeps the figures that it has.
"""

import contextlib
import doctest
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

from tests.real_data import DATA, files_named_in, link_files_named_in

DOCS = Path(__file__).resolve().parents[1] / "docs"
FIGURE = re.compile(r"^\.\. image:: figures/(?!paper_)(\S+)$", re.M)


def draw(text):
    parts, names = FIGURE.split(text), {}
    for prose, name in zip(parts[::2], parts[1::2], strict=False):
        for example in doctest.DocTestParser().get_examples(prose):
            with contextlib.redirect_stdout(None):
                exec(example.source, names)
            if drawn := re.match(r"(ax|axes) = ", example.source):
                figure = np.ravel(names[drawn[1]])[0].figure
        figure.savefig(name, dpi=80)
        Image.open(name).convert("RGB").quantize().save(DOCS / "figures" / name)  # a third the size
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in [DOCS / name for name in sys.argv[1:]] or sorted(DOCS.glob("*.rst")):
        text = page.read_text(encoding="utf-8")
        if FIGURE.search(text) and (DATA.is_dir() or not files_named_in(text)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                link_files_named_in(text)
                draw(text)
