"""Lazy arrays written into an ASDF file a few chunks at a time.

asdf wants each block in memory. So it writes an empty one for each lazy array, and those are then
replaced as the file is copied.
"""

import hashlib
import itertools
import struct
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._core import Array, is_lazy
from ...geometry import Grid
from .._rows import reserve, write_images, write_rows

BLOCK_MAGIC = b"\xd3BLK"
# Flags and compression; the bytes allocated, used and unpacked; the MD5 digest.
_BLOCK_HEAD = struct.Struct(">8s3Q16s")
_COPIED_AT_ONCE = 2**24

# While `write_asdf` writes: each lazy array and its grid, by the number of its block.
LAZY_BLOCKS: ContextVar[dict[int, tuple[Array, Grid]] | None] = ContextVar(
    "lazy_blocks", default=None
)


def lazy_node(array: Array | None, grid: Grid, ctx: Any) -> Any:
    """What stands for a map's array in the tree. Outside `write_asdf`, that is the array."""
    from asdf.tagged import TaggedDict

    if (blocks := LAZY_BLOCKS.get()) is None or not is_lazy(array):
        return array
    assert array is not None
    number = ctx.find_available_block_index(np.empty(0, np.uint8), ctx.generate_block_key())
    blocks[number], kind = (array, grid), "bool8" if array.dtype == bool else array.dtype.name
    node = {"source": number, "datatype": kind, "byteorder": "little", "shape": list(array.shape)}
    return TaggedDict(node, "tag:stsci.edu:asdf/core/ndarray-1.1.0")


def _runs(stream: BinaryIO, size: int) -> Iterator[bytes]:
    for done in range(0, size, _COPIED_AT_ONCE):
        yield stream.read(min(_COPIED_AT_ONCE, size - done))


def _write_array(array: Array, grid: Grid, path: Path, out: BinaryIO) -> None:
    start, digest = out.tell() + _BLOCK_HEAD.size, hashlib.md5(usedforsecurity=False)
    out.write(bytes(_BLOCK_HEAD.size))
    stored = array.dtype.newbyteorder("<")
    if array.ndim == 2:
        reserve(out, array.nbytes)
        write_images(path, [(start, stored, array)])
    else:
        write_rows(out, path, grid, [array], stored, lambda _, run: run[0].astype(stored))
    out.seek(start)
    for run in _runs(out, array.nbytes):
        digest.update(run)
    out.seek(start - _BLOCK_HEAD.size)
    out.write(_BLOCK_HEAD.pack(bytes(8), *[array.nbytes] * 3, digest.digest()))
    out.seek(start + array.nbytes)


def fill_blocks(draft: Path, path: Path, blocks: dict[int, tuple[Array, Grid]]) -> None:
    """Copy a ``draft``, putting the lazy arrays in. Its block index is dropped."""
    with draft.open("rb") as source, path.open("w+b") as out:
        while (line := source.readline()) not in (b"...\n", b""):
            out.write(line)
        out.write(line)
        for number in itertools.count():
            if source.read(4) != BLOCK_MAGIC:
                break
            head = source.read(int.from_bytes(source.read(2)))
            out.write(BLOCK_MAGIC + _BLOCK_HEAD.size.to_bytes(2))
            if number in blocks:
                _write_array(*blocks[number], path, out)
                continue
            out.write(head[: _BLOCK_HEAD.size])
            _, allocated, *_ = _BLOCK_HEAD.unpack_from(head)
            out.writelines(_runs(source, allocated))
