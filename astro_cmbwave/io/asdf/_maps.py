"""Converters for maps and their beams."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ._nodes import LAZY_PATH, TAG_ROOT, Converter, loaded, node_of
from ._streamed import lazy_node


def _lazily(array: Any, node: dict[str, Any], faces: int) -> Any:
    """A stored array behind dask, in nested order, if it lies uncompressed in the file."""
    from ..._core import FileFormatError
    from .._file_array import FileArray

    path = LAZY_PATH.get()
    source = path and FileArray.behind(np.asarray(array), path)
    if not source:
        raise FileFormatError(
            "its arrays are compressed or inline, so it cannot be read lazily; read it whole."
        )
    if source.ndim == 2:
        return source.as_image()
    return source.as_sphere(math.isqrt(source.shape[0] // faces), ring=node.get("order") == "ring")


class MapConverter(Converter):
    classes: ClassVar = {
        "flat_map": "maps._flat.FlatMap",
        "healpix_map": "maps._spherical.HealpixMap",
        "sky_cube_map": "maps._spherical.SkyCubeMap",
    }

    def to_yaml_tree(self, sky: Any, tag: str, ctx: Any) -> dict[str, Any]:
        from ...maps import arguments_of, grid_of

        stored = partial(lazy_node, grid=grid_of(sky), ctx=ctx)
        noise = sky.uncertainty
        if noise is not None:
            noise = node_of(kind=noise.uncertainty_type, array=stored(noise.array), unit=noise.unit)
        options = arguments_of(sky) | {"meta": dict(sky.meta) or None}
        return node_of(data=stored(sky.data), mask=stored(sky.mask), uncertainty=noise, **options)

    def from_yaml_tree(self, node: dict[str, Any], tag: str, ctx: Any) -> Any:
        from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

        from ...maps import uncertainty_of

        cls, lazy = self.class_of(tag), LAZY_PATH.get() is not None
        faces = 12 if "order" in node else 6

        def load(array: Any) -> Any:
            return _lazily(array, node, faces) if lazy else loaded(array)

        arrays: dict[str, Any] = {key: load(node[key]) for key in ("data", "mask") if key in node}
        if "uncertainty" in node:
            noise = node["uncertainty"]
            kind = {"std": StdDevUncertainty, "var": VarianceUncertainty, "ivar": InverseVariance}
            arrays["uncertainty"] = uncertainty_of(
                kind[noise["kind"]], load(noise["array"]), noise.get("unit")
            )
        options = {key: loaded(value) for key, value in node.items() if key not in arrays}
        if lazy and node.get("order") == "ring":
            return cls(**arrays, **options | {"order": "nested"}).reorder("ring")
        return cls(**arrays, **options)


class CompressedMapConverter(Converter):
    classes: ClassVar = {"compressed_map": "compression._compressed.CompressedMap"}

    def select_tag(self, obj: Any, tags: list[str], ctx: Any) -> str:
        return f"{TAG_ROOT}compressed_map-{obj._version}.0.0"

    def to_yaml_tree(self, packed: Any, tag: str, ctx: Any) -> dict[str, Any]:
        payload = np.frombuffer(packed._payload, np.uint8)
        return node_of(
            header=packed._text,
            payload=payload,
            sha256=packed._digest,
            meta=packed._other_meta or None,
        )

    def from_yaml_tree(self, node: dict[str, Any], tag: str, ctx: Any) -> Any:
        payload = np.asarray(node["payload"]).tobytes()
        return self.class_of(tag)(
            node["header"], payload, node["sha256"], loaded(node.get("meta", {}))
        )


class BeamConverter(Converter):
    classes: ClassVar = {"beam": "instrument._beam_class.Beam"}

    def to_yaml_tree(self, beam: Any, tag: str, ctx: Any) -> dict[str, Any]:
        from ...instrument import beam_parts

        return node_of(**beam_parts(beam))

    def from_yaml_tree(self, node: dict[str, Any], tag: str, ctx: Any) -> Any:
        from ...instrument import beam_from_parts

        return beam_from_parts(loaded(node))


class StokesConverter(Converter):
    classes: ClassVar = {"stokes_map": "maps.stokes._map.StokesMap"}

    def to_yaml_tree(self, stokes: Any, tag: str, ctx: Any) -> dict[str, Any]:
        return node_of(i=stokes.i, q=stokes.q, u=stokes.u, convention=stokes.convention)

    def from_yaml_tree(self, node: dict[str, Any], tag: str, ctx: Any) -> Any:
        return self.class_of(tag)(**{"i": None, **node})
