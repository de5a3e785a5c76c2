"""A decoder of format 2 in plain Python, for maps of one piece. It uses none of the package."""

import io
import json
import math
import struct
import zlib

import numpy as np
from scipy import ndimage

TAPS = [(0, -1), (0, -2)] + [(dy, dx) for dy in (-1, -2) for dx in (0, -1, 1, -2, 2)]
LIFTS = -1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971
GAIN = 1.149604398860241


class Bits:
    def __init__(self, data):
        self.data, self.low, self.high, self.model = io.BytesIO(data), 0, 2**48 - 1, {}
        self.code = int.from_bytes(self.data.read(6).ljust(6, b"\0"))

    def bit(self, chance=32768):
        middle = self.low + ((self.high - self.low) >> 16) * chance
        bit = int(self.code <= middle)
        self.low, self.high = (self.low, middle) if bit else (middle + 1, self.high)
        while self.low >> 40 == self.high >> 40:
            self.code = self.code % 2**40 * 256 + int.from_bytes(self.data.read(1))
            self.low, self.high = self.low % 2**40 * 256, self.high % 2**40 * 256 + 255
        return bit

    def learnt(self, *context):
        chance, uses = self.model.get(context, (2**23, 0))
        bit = self.bit(min(max(chance >> 8, 8), 65528))
        self.model[context] = (
            chance + ((bit * 2**24 - chance) * (65536 // (uses + 2)) >> 16),
            min(uses + 1, 400),
        )
        return bit

    def raw(self, count):
        return sum(self.bit() << place for place in reversed(range(count)))

    def miss(self, spread, kind):
        size = int(min(spread, 2.0**54) * 256)
        shift = max(size.bit_length() - 13, 0)
        group = (((size >> shift) + 1) ** 3).bit_length() - 1
        shift, kind = shift + max(group - 24, 0) // 3, kind if group < 25 else 0
        if not self.learnt(group, kind, "moved"):
            return 0
        back, count = self.learnt(group, kind, "back"), 0
        while count < 16 and self.learnt(group, *((kind, back) if count == 0 else (count,))):
            count += 1
        if count == 16:
            bits = 0
            while self.bit():
                bits += 1
            count += (1 << bits | self.raw(bits)) - 1
        return ((count << shift | self.raw(shift)) + 1) * (-1 if back else 1)


def values(bits, shape, weights, expected=None, used=None, hints=None, scales=None, quantiser=0):
    """The values, and how far each was missed."""
    out, misses, follows = np.zeros(shape), np.zeros(shape), sum(weights) == 1
    state, missed, hinted, seen, n = 0, 0.0, 0.0, 0, shape[2]
    for face in range(shape[0]):
        rows, sizes = np.zeros((3, n + 4)), np.full((3, n + 4), missed / max(seen, 1))
        wide = sizes[0, :n].copy()
        for y in range(shape[1]):
            row, (before, last, size) = rows[2], sizes
            row[:2], size[:2] = rows[1, 2], last[2]
            left, further = (1.0, 0.0) if follows and y == 0 else weights[:2]
            share = 0.375 * (missed + 1) / (hinted + 1)
            for x in range(n):
                here = face, y, x
                if used is not None and not used[here]:
                    out[here] = row[x + 2] = row[x + 1] * follows
                    misses[here] = size[x + 2] = size[x + 1] * follows
                    continue
                mean = 0.0 if expected is None else expected[here]
                for (dy, dx), weight in zip(TAPS[2:], weights[2:], strict=False):
                    mean += weight * rows[2 + dy, x + 2 + dx]
                mean += left * row[x + 1] + further * row[x]
                near = 3 * last[x + 2] + 2 * (last[x + 1] + last[x + 3]) + (last[x] + last[x + 4])
                near = near + 1.5 * before[x + 2] + (before[x + 1] + before[x + 3])
                spread = 0.75 / 17 * (near + 3 * size[x + 1] + 1.5 * size[x]) + 0.25 * wide[x]
                if hints is None:
                    spread *= 0.5
                else:
                    spread, hinted = 0.3125 * spread + share * hints[here] / 2, hinted + hints[here]
                scale, odd = 1.0 if scales is None else scales[here], state & 1
                centre, has_zero = mean / scale, odd and quantiser == 2
                guess = math.floor((centre - odd) / 2 + 0.5)
                if has_zero:
                    guess = int(math.copysign(int(abs(centre) / 2) + 1, centre)) * (
                        abs(centre) >= 0.5
                    )
                place = centre - (2 * guess + (-np.sign(guess) if has_zero else odd))
                kind = min(int(4 * abs(place)), 3) + 4 * bool(has_zero and guess == 0)
                index = int(guess) + bits.miss(spread / scale, kind) * (1 if place >= 0 else -1)
                out[here] = row[x + 2] = (
                    2 * index + (-np.sign(index) if has_zero else odd)
                ) * scale
                misses[here] = size[x + 2] = abs(out[here] - mean)
                missed, seen = missed + size[x + 2], seen + 1
                state = (state >> 1 ^ 5 * odd ^ 2 * (index & 1)) if quantiser else 0
            row[-2:], size[-2:] = row[-3], size[-3]
            wide += 0.125 * (sum(size[k : k + n] for k in range(5)) / 5 - wide)
            rows[0], sizes[0] = rows[1] if y else row, last
            rows[1], sizes[1] = row, size
    return out, misses


def numbers(bits, count):
    return values(bits, (1, 1, count), [0.0, 0.0])[0].ravel() / 2


def neighbours(other, weights, shape, coarser=0):
    padded, (_, n, m) = np.pad(other, [(0, 0), (1, 1), (1, 1)], "edge"), other.shape
    rows = (
        [w * padded[:, j : j + n, i : i + m] for i, w in enumerate(weights[3 * j :][:3])]
        for j in range(3)
    )
    y, x = (
        np.minimum(np.arange(size) >> coarser, most - 1)
        for size, most in zip(shape[1:], (n, m), strict=True)
    )
    return sum(a + b + c for a, b, c in rows)[:, y][:, :, x]


def plane(bits, shape, taps=12, follows=False, others=(), **options):
    count = taps - follows + 9 * len(others) - bool(others)
    has_weights = math.prod(shape) >= 250 and numbers(bits, 1)[0]
    found = numbers(bits, count) / 256 if has_weights else np.zeros(count)
    own, rest = found[: taps - follows].tolist(), found[taps - follows :].tolist()
    rest = [*rest[:4], -sum(rest[:8]), *rest[4:]]
    parts = (neighbours(one, rest[9 * k :], shape) for k, one in enumerate(others) if one.size)
    return values(
        bits, shape, [1 - sum(own)] * follows + own, sum(parts, np.zeros(shape)), **options
    )


def joined(low, high, axis):
    low, high = (np.moveaxis(one, axis, 0).copy() for one in (low, high))
    if len(high):
        low, high = low * (1 / GAIN), high * GAIN
        for step in 3, 2, 1, 0:
            changed, other = (low, high) if step % 2 else (high, low)
            first = np.arange(len(changed)) - step % 2
            changed -= LIFTS[step] * (
                other.take(first, 0, mode="clip") + other.take(first + 1, 0, mode="clip")
            )
    both = np.empty((len(low) + len(high), *low.shape[1:]))
    both[::2], both[1::2] = low, high
    return np.moveaxis(both, 0, axis)


def cosines(x, cos):
    """Lee's DCT-II along the first axis; ``cos[n]`` is cos(π (2k + 1) / 2n) for k < n."""
    if (half := len(x) // 2) == 0:
        return x
    a, b = x[:half], x[::-1][:half]
    out, odd = np.empty(x.shape), cosines(((a - b).T * (0.5 / cos[len(x)][:half])).T, cos)
    out[::2], out[1::2] = cosines(a + b, cos), odd
    out[1:-1:2] += odd[1:]
    return out


def from_cosines(x, cos):
    if (half := len(x) // 2) == 0:
        return x
    odd = x[1::2].copy()
    odd[1:] += x[1:-1:2]
    a, b = from_cosines(x[::2], cos), (from_cosines(odd, cos).T * (0.5 / cos[len(x)][:half])).T
    return np.concatenate([a + b, (a - b)[::-1]])


def gained(face, gains):
    cos = {1: np.zeros(1)}
    for n in 2 ** np.arange(10):
        cos[2 * n] = np.append(root := np.sqrt((1 + cos[n]) / 2), -root[::-1])
    x = np.pad(face, [(0, 2 ** (n - 1).bit_length() - n) for n in face.shape], "symmetric")
    scales = [np.sqrt(np.where(np.arange(n), 2, 1) / n) for n in x.shape]
    for scale in scales:
        x = cosines(x, cos).T * scale
    for (j, i), value in np.ndenumerate(x):
        k2 = (j * max(x.shape) // x.shape[0]) ** 2 + (i * max(x.shape) // x.shape[1]) ** 2
        x[j, i] = value * (gains[ring] if (ring := (k2 * k2).bit_length()) < len(gains) else 0)
    for scale in scales:
        x = from_cosines(x * scale[:, None], cos).T
    return face + x[: face.shape[0], : face.shape[1]]


def wavelets(bits, good, gains=()):
    """The faces in half steps, and the misses of their finest bands."""
    count, n, m = good.shape
    if (n, m) == (1, 1):
        return plane(bits, good.shape)[0], []
    needed = ndimage.maximum_filter(good, (1, 11, 11), mode="constant")[:, ::2, ::2]
    (smooth, parents), bands, misses = wavelets(bits, needed), [], []
    for k, (rows, columns) in enumerate(
        [(n - n // 2, m // 2), (n // 2, m - m // 2), (n // 2, m // 2)]
    ):
        shape = count, rows, columns
        band = missed = np.zeros(shape)
        if band.size:
            has_zero, has_empty = numbers(bits, 2)
            blocks = np.ones((count, -(-rows // 16), -(-columns // 16)))
            blocks = plane(bits, blocks.shape)[0] if has_empty else blocks
            used = needed[:, :rows, :columns] & (
                blocks.repeat(16, 1).repeat(16, 2)[:, :rows, :columns] != 0
            )
            if blocks.any():
                mean = np.array([1, 2, 1, 2, 4, 2, 1, 2, 1]) / 16
                hints = sum(
                    (neighbours(one, mean, shape) for one in misses if one.size), np.zeros(shape)
                )
                hints = hints + (
                    neighbours(parents[k], mean / 4, shape, 1) if parents and parents[k].size else 0
                )
                band, missed = plane(
                    bits,
                    shape,
                    5,
                    False,
                    [smooth, *bands],
                    used=used,
                    hints=hints,
                    quantiser=1 + has_zero,
                )
        bands.append(band)
        misses.append(missed)
    smooth = np.array([gained(face, gains) for face in smooth]) if len(gains) else smooth
    return joined(joined(smooth, bands[1], 1), joined(bands[0], bands[2], 1), 2), misses


def decode(text, payload):
    """The faces, as (face, y, x)."""
    header, stream = json.loads(text), io.BytesIO(payload[4:])
    shape = ({"flat": 1, "cube": 6, "healpix": 12}[header["kind"]], *header["face_shape"])
    dtype, good, sigma = np.dtype(header["dtype"]), np.ones(shape, bool), None
    masked, per_octave, wavelet_step, pixel_step, _ = struct.unpack("<?BddI", stream.read(22))
    total = (
        np.frombuffer(stream.read(shape[0] * dtype.itemsize), dtype).astype(float).reshape(-1, 1, 1)
    )
    if masked:
        mask = zlib.decompress(stream.read(int.from_bytes(stream.read(4), "little")), -15)
        good = np.unpackbits(np.frombuffer(mask, np.uint8))[: good.size].reshape(shape) == 0
    bits = Bits(stream.read(int.from_bytes(stream.read(4), "little")))
    gains = np.frombuffer(stream.read(), "<f2").astype(float)
    if per_octave:
        levels = (plane(bits, shape, follows=True, used=good)[0] / 2 * (32 // per_octave)).astype(
            int
        )
        sigma, root = np.ones(shape), [2.0]
        for _ in range(5):
            root.insert(0, math.sqrt(root[0]))
        for bit in range(5):
            sigma *= np.where(levels >> bit & 1, root[bit], 1)
        sigma = np.ldexp(sigma, levels >> 5)
    if wavelet_step:
        total = total + wavelets(bits, good, gains)[0] * wavelet_step
    if pixel_step:
        scales = sigma if pixel_step < 0 else None
        total = total + plane(bits, shape, follows=not wavelet_step, used=good, scales=scales)[
            0
        ] * abs(pixel_step)
    return np.where(good, total, np.nan).astype(dtype)
