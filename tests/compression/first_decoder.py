"""A decoder of format 1 in plain NumPy that follows the manual and uses none of the package."""

import io
import json
import struct
import zlib

import numpy as np

TAPS = [(0, 1), (0, 2)] + [(dy, dx) for dy in (1, 2) for dx in (-2, -1, 0, 1, 2)]
RUN = 786_432


def inflated(stream, size):
    return np.frombuffer(zlib.decompress(stream.read(size), -15), np.uint8)


def read_symbols(stream, count):
    runs = [np.empty(0, np.int64)]
    for start in range(0, count, RUN):
        top, escapes, digit_bytes, escape_bytes = struct.unpack("<BIII", stream.read(13))
        base = top + 1
        places = base ** np.arange({4: 4, 6: 3, 16: 2, 256: 1}[base])
        digits = (inflated(stream, digit_bytes)[:, None] // places % base).ravel()[
            : min(RUN, count - start)
        ]
        folded = 256 ** np.arange(8) @ inflated(stream, escape_bytes).reshape(8, escapes)
        symbols = digits - (base // 2 - 1)
        symbols[digits == top] = np.where(folded % 2, -(folded + 1) // 2, folded // 2)
        runs.append(symbols)
    return np.concatenate(runs)


def decode(text, payload):
    """The faces, as (face, y, x)."""
    header, stream = json.loads(text), io.BytesIO(payload)
    shape = ({"flat": 1, "cube": 6, "healpix": 12}[header["kind"]], *header["face_shape"])
    (mask_bytes,) = struct.unpack("<Q", stream.read(8))
    used = [np.ones(shape, bool)]
    if header["masked"]:
        used = [np.unpackbits(inflated(stream, mask_bytes))[: np.prod(shape)].reshape(shape) == 0]
    while used[0].shape[1:] != (1, 1):
        even = np.pad(used[0], [(0, 0), (0, used[0].shape[1] % 2), (0, used[0].shape[2] % 2)])
        used.insert(0, even.reshape(len(even), even.shape[1] // 2, 2, -1, 2).any(axis=(2, 4)))

    means = np.frombuffer(stream.read(8 * shape[0]), "<f8").reshape(-1, 1, 1)
    for level, here in enumerate(used[:-1]):
        filters = np.zeros((3, 12))
        if stream.read(1)[0]:
            filters = np.frombuffer(stream.read(72), "<i2").reshape(3, 12) / 4096
        symbols = np.zeros((3, *here.shape))
        symbols[:, here] = read_symbols(stream, 3 * here.sum()).reshape(3, -1)
        _, rows, columns = here.shape
        m = means[:, :rows, :columns]
        padded, offsets = np.pad(m, [(0, 0), (2, 2), (2, 2)], mode="edge"), np.zeros(symbols.shape)
        for (dy, dx), f in zip(TAPS, filters.T, strict=True):
            p, q = (padded[:, 2 + s * dy :, 2 + s * dx :][:, :rows, :columns] for s in (1, -1))
            offsets += [f[0] * (p - q), f[1] * (p - q), f[2] * ((p - m) + (q - m))]
        a, b, c = offsets + symbols * (header["step"] / 2 ** (len(used) - 1 - level))
        means = np.empty((len(m), 2 * rows, 2 * columns))
        means[:, ::2, ::2], means[:, ::2, 1::2] = (m - b) - (a - c), (m - b) + (a - c)
        means[:, 1::2, ::2], means[:, 1::2, 1::2] = (m + b) - (a + c), (m + b) + (a + c)
    return np.where(used[-1], means[:, : shape[1], : shape[2]], np.nan).astype(header["dtype"])
