"""Arrays that stay in a file until a piece is asked for."""

import dataclasses
import mmap
from pathlib import Path
from typing import Any

import numpy as np

from .._core import Array


@dataclasses.dataclass(frozen=True)
class FileArray:
    """Values at fixed strides in a file.

    Each read maps the file anew, so that pages already read do not count as our memory.
    """

    path: Path
    offset: int
    stored: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    modified: int

    @classmethod
    def behind(cls, view: np.ndarray, path: Path) -> "FileArray | None":
        """The place in the file of a memory-mapped array; None if it is not mapped."""
        owner: Any = view
        while getattr(owner, "base", None) is not None:
            owner = owner.base
        if not isinstance(owner, mmap.mmap) or len(owner) != path.stat().st_size:
            return None
        offset = view.ctypes.data - np.frombuffer(owner, np.uint8).ctypes.data
        return cls(
            path.resolve(), offset, view.dtype, view.shape, view.strides, path.stat().st_mtime_ns
        )

    @property
    def dtype(self) -> np.dtype:
        return self.stored.newbyteorder("=")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, item: Any) -> np.ndarray:
        if self.path.stat().st_mtime_ns != self.modified:
            raise OSError(f"{self.path} has changed since it was opened lazily; read it again.")
        whole = np.memmap(self.path, np.uint8, "r")
        return np.ndarray(self.shape, self.stored, whole, self.offset, self.strides)[item].astype(
            self.dtype
        )

    def _run(self, size: int, ring_side: int | None, block_id: tuple[int]) -> np.ndarray:
        start = block_id[0] * size
        per_row = self.shape[1] if self.ndim == 2 else 1
        if ring_side is None:
            rows = self[start // per_row : -(-(start + size) // per_row)]
            return rows.ravel()[start % per_row :][:size]
        from ..geometry import ring_numbers

        index = np.empty(size, np.int64)
        ring_numbers(ring_side, start, index)
        return self[np.divmod(index, per_row) if self.ndim == 2 else index]

    def as_sphere(self, side: int, *, ring: bool) -> Array:
        """A dask array of the flattened values in nested order."""
        da = dask_array()
        from ..geometry import CHUNK

        size = min(CHUNK, side**2)
        chunks = ((size,) * (int(np.prod(self.shape)) // size),)
        meta = np.empty(0, self.dtype)
        return da.map_blocks(self._run, size, side if ring else None, chunks=chunks, meta=meta)

    def as_image(self) -> Array:
        return dask_array().from_array(self, chunks=1024, meta=np.empty((0, 0), self.dtype))


def dask_array() -> Any:
    try:
        import dask.array
    except ImportError:
        raise ImportError(
            "Lazy maps need dask; install it with: pip install 'dask[array]'"
        ) from None
    return dask.array
