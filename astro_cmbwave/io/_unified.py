"""Our formats in astropy's unified I/O registry."""

from functools import partial
from typing import Any

from astropy.io import registry

from .._core import FileFormatError
from ..maps import FlatMap, HealpixMap, SkyCubeMap, SkyMap
from ._files import MAP_FORMATS, PathLike, existing_file, format_of
from ._read import read_map
from .asdf import ASDF_MAGIC, write_asdf
from .fits import write_fits


def _read_as(cls: type, path: PathLike, **options: Any) -> Any:
    """Read a map from FITS or ASDF. The options are those of `astro_cmbwave.read_map`."""
    sky = read_map(path, **options)
    if cls is FlatMap and isinstance(sky, SkyCubeMap):
        return sky.unfold()
    if not isinstance(sky, cls):
        raise FileFormatError(f"{path} holds {sky!r}, not a {cls.__name__}; open it with read_map.")
    return sky


def _write_asdf(sky: SkyMap, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a map as ASDF, under the key ``map``."""
    write_asdf({"map": sky}, path, overwrite=overwrite)


def _identify(name: str, origin: str, path: Any, *args: Any, **options: Any) -> bool:
    if origin == "write":
        return any(str(path).lower().endswith(e) for e, kind in MAP_FORMATS.items() if kind == name)
    stream = args[0]  # astropy opens the file for us
    start = stream.tell()
    is_asdf = stream.read(len(ASDF_MAGIC)) == ASDF_MAGIC
    stream.seek(start)
    return is_asdf == (name == "asdf")


def read_through_registry(cls: type, path: PathLike, **options: Any) -> SkyMap:
    # Identified here, as astropy would fetch a URL, and hand the reader a stream.
    path = existing_file(path)
    with path.open("rb") as stream:
        found = registry.identify_format("read", cls, str(path), stream, (), {})
    return registry.read(cls, str(path), **options | {"format": options.get("format") or found[0]})


def write_through_registry(sky: SkyMap, path: PathLike, **options: Any) -> None:
    if options.get("format") is None and not registry.identify_format(
        "write", type(sky), str(path), None, (), {}
    ):
        format_of(path, MAP_FORMATS)  # says which endings there are
    registry.write(sky, str(path), **options)


for _cls in SkyMap, FlatMap, HealpixMap, SkyCubeMap:
    for _name, _writer in ("fits", write_fits), ("asdf", _write_asdf):
        registry.register_reader(_name, _cls, partial(_read_as, _cls))
        registry.register_writer(_name, _cls, _writer)
        registry.register_identifier(_name, _cls, partial(_identify, _name))
