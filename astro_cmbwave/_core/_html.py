"""Summaries for notebooks."""

import base64
from collections.abc import Mapping
from html import escape
from typing import Any

_MOST_CHARACTERS = 200


def _text(value: Any) -> str:
    text = str(value)
    return escape(text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…")


def html_summary(title: str, facts: Mapping[str, Any], png: bytes | None = None) -> str:
    """A table of the facts that are not None, beside a picture. All of it is escaped."""
    cell = 'style="text-align:left;padding:1px 8px"'
    rows = "".join(
        f"<tr><th {cell}>{_text(name)}</th><td {cell}>{_text(value)}</td></tr>"
        for name, value in facts.items()
        if value is not None
    )
    picture = ""
    if png is not None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        picture = f'<img alt="A thumbnail of the map" src="{source}">'
    # The classes keep MathJax from reading users' dollar signs as formulae.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" '
        'style="display:flex;flex-wrap:wrap;gap:12px;align-items:center">'
        f'{picture}<div><b style="padding:8px">{_text(title)}</b><table>{rows}</table></div></div>'
    )
