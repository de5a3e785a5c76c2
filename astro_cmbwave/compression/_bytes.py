"""Taking a payload apart, and refusing one that is damaged."""

import struct
import zlib

import numpy as np

from .._core import FileFormatError


def damaged(what: str) -> FileFormatError:
    return FileFormatError(f"the compressed map is damaged ({what}); fetch or write it again.")


def deflate(data: bytes | memoryview) -> bytes:
    coder = zlib.compressobj(6, zlib.DEFLATED, -15, 9)
    return coder.compress(data) + coder.flush()


def inflate(data: bytes | memoryview, size: int) -> np.ndarray:
    try:
        plain = zlib.decompressobj(-15).decompress(data, size + 1)
    except zlib.error:
        plain = None
    if plain is None or len(plain) != size:
        raise damaged("a stream has the wrong length")
    return np.frombuffer(plain, np.uint8)


def sized(data: bytes) -> bytes:
    """With its length before it, for `Reader.sized`."""
    return struct.pack("<I", len(data)) + data


class Reader:
    """Takes a payload apart from the front."""

    def __init__(self, payload: bytes | memoryview) -> None:
        self._rest = memoryview(payload)

    def take(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise damaged("it ends too soon")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def sized(self) -> memoryview:
        return self.take(struct.unpack("<I", self.take(4))[0])

    def rest(self) -> memoryview:
        return self.take(len(self._rest))

    def finish(self) -> None:
        if len(self._rest):
            raise damaged("it goes on past its end")
