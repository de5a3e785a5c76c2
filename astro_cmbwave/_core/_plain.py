"""Metadata as JSON."""

import json
from typing import Any

import astropy.units as u
import numpy as np


def _builtin(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value.item(), np.generic):
        return value.item()
    raise TypeError(f"{type(value).__name__} is not plain")


def to_json(value: Any) -> str:
    return json.dumps(value, default=_builtin, separators=(",", ":"))


def split_plain(meta: dict[Any, Any]) -> tuple[dict[str, Any], dict[Any, Any]]:
    """The entries that JSON gives back equal, and the rest."""
    plain, other = {}, {}
    for key, value in meta.items():
        try:
            decoded = json.loads(to_json(value))
            same = isinstance(key, str) and (decoded == value or value != value)
        except (TypeError, ValueError):
            same = False
        if same:
            plain[key] = decoded
        else:
            other[key] = value
    return plain, other


def spelled(value: Any) -> Any:
    """A quantity or an array as JSON can hold it."""
    if isinstance(value, u.Quantity):
        return {"value": np.asarray(value.value).tolist(), "unit": str(value.unit)}
    return None if value is None else value.tolist()


def unspelled(value: Any) -> Any:
    """The reverse of `spelled` for quantities; anything else as it is."""
    is_quantity = isinstance(value, dict) and value.keys() == {"value", "unit"}
    return u.Quantity(value["value"], value["unit"]) if is_quantity else value
