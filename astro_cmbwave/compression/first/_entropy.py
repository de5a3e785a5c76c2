"""Whole numbers that were packed several to a byte, and then by DEFLATE."""

import struct

import numpy as np

from ..._core import thread_map
from .._bytes import Reader, damaged, inflate
from ._format import PER_BYTE

# Symbols in a run, which is coded alone so that threads can share the work.
_RUN = 3 * 2**18
_RUN_HEAD = struct.Struct("<BIII")  # base - 1, escapes, bytes of digits, bytes of escapes


class SymbolReader(Reader):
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
