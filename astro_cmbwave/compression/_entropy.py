"""Whole numbers to bytes and back.

Small symbols are packed several to a byte and Huffman-coded by zlib. That comes within a few
per cent of their entropy, and its format (RFC 1951) will not change under stored files.
"""

import struct
import zlib

import numpy as np

from .._core import FileFormatError, thread_map
from ._format import PER_BYTE

# Symbols in a run, which is coded alone so that threads can share the work.
_RUN = 3 * 2**18
_RUN_HEAD = struct.Struct("<BIII")  # base - 1, escapes, bytes of digits, bytes of escapes


def damaged(what: str) -> FileFormatError:
    return FileFormatError(f"the compressed map is damaged ({what}); fetch or write it again.")


def deflate(data: bytes | memoryview, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> bytes:
    coder = zlib.compressobj(6, zlib.DEFLATED, -15, 9, strategy)
    return coder.compress(data) + coder.flush()


def inflate(data: bytes | memoryview, size: int) -> np.ndarray:
    try:
        plain = zlib.decompressobj(-15).decompress(data, size + 1)
    except zlib.error:
        plain = None
    if plain is None or len(plain) != size:
        raise damaged("a stream has the wrong length")
    return np.frombuffer(plain, np.uint8)


def _encode_run(symbols: np.ndarray) -> bytes:
    from ._kernels import pack

    sample = abs(symbols[:: len(symbols) // 8192 | 1])
    # The smallest base in which escapes are rare.
    base = next(b for b in PER_BYTE if b == 256 or np.mean(sample >= b // 2) < 0.03)
    data = np.empty(-(-len(symbols) // PER_BYTE[base]), np.uint8)
    digits = np.empty(len(data) * PER_BYTE[base], np.uint8)
    escapes = pack(symbols, base, PER_BYTE[base], digits, data)
    coded = deflate(data.data, zlib.Z_RLE if np.mean(sample > 0) < 0.1 else zlib.Z_HUFFMAN_ONLY)
    large = symbols[digits[: len(symbols)] == base - 1].astype(np.int64)
    planes = (large << 1 ^ large >> 63).astype("<u8").view(np.uint8).reshape(-1, 8).T
    # A block for each plane, since they differ so much.
    coder = zlib.compressobj(6, zlib.DEFLATED, -15, 9, zlib.Z_RLE)
    flush = zlib.Z_BLOCK if escapes > 100 else zlib.Z_NO_FLUSH
    rest = (
        b"".join(coder.compress(p.tobytes()) + coder.flush(flush) for p in planes) + coder.flush()
    )
    return _RUN_HEAD.pack(base - 1, escapes, len(coded), len(rest)) + coded + rest


def encode_symbols(symbols: np.ndarray) -> bytes:
    return b"".join(
        thread_map(lambda k: _encode_run(symbols[k : k + _RUN]), range(0, len(symbols), _RUN))
    )


class Reader:
    """Takes a payload apart from the front."""

    def __init__(self, payload: bytes) -> None:
        self._rest = memoryview(payload)

    def take(self, size: int) -> memoryview:
        if size > len(self._rest):
            raise damaged("it ends too soon")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def symbols(self, count: int) -> np.ndarray:
        from ._kernels import unpack

        runs = []
        for start in range(0, count, _RUN):
            top, escapes, *sizes = _RUN_HEAD.unpack(self.take(_RUN_HEAD.size))
            if top + 1 not in PER_BYTE or escapes > _RUN:
                raise damaged("a run's heading is impossible")
            coded, planes = self.take(sizes[0]), inflate(self.take(sizes[1]), 8 * escapes)
            folded = planes.reshape(8, -1).T.copy().view("<u8").ravel()
            large = (folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64)
            runs.append((start, top + 1, coded, large))
        narrow = all(abs(run[3]).max(initial=0) < 2**15 for run in runs)
        out = np.empty(count + 3, np.int16 if narrow else np.int64)

        def decode(run: tuple[int, int, memoryview, np.ndarray]) -> None:
            start, base, coded, large = run
            data = inflate(coded, -(-min(_RUN, count - start) // PER_BYTE[base]))
            table = np.arange(256)[:, None] // base ** np.arange(PER_BYTE[base]) % base - (
                base // 2 - 1
            )
            if unpack(data, table, base // 2, large, out[start:]) != len(large):
                raise damaged("its large values do not add up")

        list(thread_map(decode, runs))
        return out[:count]
