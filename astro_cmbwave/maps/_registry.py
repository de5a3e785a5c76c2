"""``SkyMap.read`` and ``.write``, through astropy's unified I/O."""

from typing import Any

from astropy.io import registry


class MapRead(registry.UnifiedReadWrite):
    """Read a map of this class from FITS or ASDF.

    The options are those of `read_map`.
    """

    def __init__(self, instance: Any, cls: type) -> None:
        from ..io import read_through_registry

        super().__init__(instance, cls, "read", registry=None)
        self._read = read_through_registry

    def __call__(self, path: Any, **options: Any) -> Any:
        return self._read(self._cls, path, **options)


class MapWrite(registry.UnifiedReadWrite):
    """Write the map as FITS or ASDF, as the name's ending or ``format`` says.

    An existing file is replaced only with ``overwrite=True``, and never left half written.
    """

    def __init__(self, instance: Any, cls: type) -> None:
        from ..io import write_through_registry

        super().__init__(instance, cls, "write", registry=None)
        self._write = write_through_registry

    def __call__(self, path: Any, **options: Any) -> None:
        self._write(self._instance, path, **options)
