"""A compressed map: its description, its payload and their checksum."""

import hashlib
import json
import numbers
from typing import Any

import astropy.units as u
import numpy as np

from .._core import to_json
from ..geometry import MOST_PIXELS
from ..maps import StokesMap
from ._bytes import Reader, damaged, sized
from ._decode import decoded_arrays
from ._header import described, grid_in


def _digest(text: str, payload: bytes) -> str:
    digest = hashlib.sha256(text.encode())
    digest.update(payload)
    return digest.hexdigest()


def packed_maps(
    headers: list[Any], pieces: list[bytes], group: dict[str, Any] | None
) -> "CompressedMap":
    """``headers`` are pairs from `header_of`. A ``group`` says what several maps are together."""
    plain, others = zip(*headers, strict=True)
    text = to_json({"format": 2} | (plain[0] if group is None else group | {"maps": plain}))
    other = others[0] if group is None else {str(k): one for k, one in enumerate(others) if one}
    payload = b"".join(map(sized, pieces))
    return CompressedMap(text, payload, _digest(text, payload), other)


class CompressedMap:
    """A map, or several, as `compress` returns it or as ``asdf.open`` finds it in a file.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(size=49152), unit="mK")
    >>> packed = cw.compress(sky, rms_error=0.1)
    >>> packed.write("small.asdf")
    >>> packed.decompress(drop_levels=3)
    <HealpixMap nside 8, nested, galactic, float64, mK>
    """

    def __init__(self, text: str, payload: bytes, digest: str, other_meta: dict[Any, Any]) -> None:
        if _digest(text, payload) != digest:
            raise damaged("its checksum does not match")
        self._text, self._payload, self._digest = text, payload, digest
        self._other_meta = other_meta
        try:
            self._header = json.loads(text)
            self._version, self._maps = (
                self._header.get("format", 1),
                self._header.get("maps", [self._header]),
            )
            self._grids = [grid_in(header) for header in self._maps]
            is_sound = all(header["dtype"] in ("float32", "float64") for header in self._maps)
        except (AttributeError, KeyError, TypeError, ValueError):
            is_sound = False
        if not is_sound or self._version not in (1, 2):
            raise damaged("its header is impossible, or of a later format")
        if max(grid.size for grid in self._grids) > MOST_PIXELS:
            raise damaged(f"it claims over {MOST_PIXELS:,} pixels")

    @property
    def nbytes(self) -> int:
        """The size of the description and payload; an ASDF file adds about a kilobyte."""
        return len(self._text) + len(self._payload)

    @property
    def ratio(self) -> float:
        """The size of the values over `nbytes`."""
        widths = (np.dtype(one.get("source_dtype", one["dtype"])).itemsize for one in self._maps)
        return sum(grid.size * n for grid, n in zip(self._grids, widths, strict=True)) / self.nbytes

    def _errors(self, key: str) -> Any:
        errors = [
            u.Quantity(one[key], one["unit"]) if "unit" in one and key in one else one.get(key)
            for one in self._maps
        ]
        return errors if "maps" in self._header else errors[0]

    @property
    def rms_error(self) -> Any:
        """The measured RMS of the decompressed map less the original, over good pixels.

        For several maps, a list.
        """
        return self._errors("rms_error")

    @property
    def max_error(self) -> Any:
        """The largest such error; None where it was not measured, as for shares of σ."""
        return self._errors("max_error")

    def decompress(self, *, drop_levels: int = 0) -> Any:
        """The map, NaN where masked; or the list or `StokesMap`. An image comes as a `FlatMap`.

        ``drop_levels`` gives a preview with no uncertainty, whose pixels are the means (for values
        per pixel, the sums) of ``2**drop_levels`` a side.
        """
        most = min((max(grid.face_shape) - 1).bit_length() for grid in self._grids)
        if not isinstance(drop_levels, numbers.Integral) or not 0 <= drop_levels <= most:
            raise ValueError(
                f"drop_levels must be a whole number from 0 to {most}, not {drop_levels!r}."
            )
        reader, maps, is_group = Reader(self._payload), [], "maps" in self._header
        for k, (header, grid) in enumerate(zip(self._maps, self._grids, strict=True)):
            values, sigma = decoded_arrays(header, reader, grid, drop_levels, self._version)
            other = self._other_meta.get(str(k), {}) if is_group else self._other_meta
            maps.append(described(header, other, values, sigma, drop_levels))
        reader.finish()
        if self._header["kind"] == "stokes":
            return StokesMap(*[None, *maps][-3:], convention=self._header["convention"])
        return maps if is_group else maps[0]

    def write(self, path: Any, *, overwrite: bool = False) -> None:
        """Write an ASDF file, which `read_map`, `read_maps` or `read_stokes` opens."""
        from ..io import write_compressed

        write_compressed(self, path, overwrite)

    def __repr__(self) -> str:
        errors = self.rms_error if "maps" in self._header else [self.rms_error]
        return (
            f"<CompressedMap {self._header['kind']}, {sum(grid.size for grid in self._grids)} "
            "pixels in "
            f"{self.nbytes} bytes ({self.ratio:.1f} times smaller), RMS error "
            f"{', '.join(f'{one:.3g}' for one in errors)}>"
        )
