"""How a map shows itself, at a prompt and in a notebook."""

from typing import TYPE_CHECKING

import astropy.units as u

from .._core import html_summary, is_lazy
from ..instrument import beam_text

if TYPE_CHECKING:
    from ._skymap import SkyMap

_SHOWN_META = ("OBJECT", "TELESCOP", "INSTRUME")


def _facts(sky: "SkyMap") -> dict[str, str | None]:
    facts: dict[str, str | None] = {"Pixels": sky._describe_pixels(), "Type": sky.data.dtype.name}
    if sky.temperature_scale == "y":
        facts["Unit"] = f"{sky.unit} Compton y".strip()
    elif sky.unit is not None:
        scale = f"_{sky.temperature_scale.upper()}" if sky.temperature_scale else ""
        facts["Unit"] = f"{sky.unit}{scale if sky.unit.is_equivalent(u.K) else ''}"
    if is_lazy(sky.data) or is_lazy(sky.mask):
        facts["Loading"] = "lazy"
    elif sky.mask is not None:
        facts["Mask"] = f"{sky.mask.mean():.1%} masked"
    if sky.uncertainty is not None:
        facts["Noise"] = "with uncertainty"
    if sky.beam is not None:
        facts["Beam"] = f"beam {beam_text(sky.beam)}"
    if sky.frequency is not None:
        facts["Frequency"] = f"{sky.frequency.to(u.GHz):.5g}"
    if sky.bandpass is not None:
        facts["Band"] = sky.bandpass if isinstance(sky.bandpass, str) else "with bandpass"
    return facts


def map_repr(sky: "SkyMap") -> str:
    return f"<{type(sky).__name__} {', '.join(map(str, _facts(sky).values()))}>"


def map_html(sky: "SkyMap", title: str | None = None) -> str:
    """A lazy map gets no thumbnail, which would read all of it."""
    from ..plotting import thumbnail

    facts = {name: str(fact).removeprefix("beam ") for name, fact in _facts(sky).items()}
    named = {key: sky.meta.get(key) or None for key in _SHOWN_META}
    return html_summary(
        title or type(sky).__name__, facts | named, None if "Loading" in facts else thumbnail(sky)
    )
