"""A compressed map: its description, its payload and their checksum."""

import base64
import copy
import dataclasses
import hashlib
import io
import json
import math
import numbers
import struct
import zlib
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, FITSFixedWarning

from .._core import ignoring, spelled, split_plain, to_json, unspelled
from ..geometry import (
    MOST_PIXELS,
    CubeGrid,
    FaceStack,
    FlatGrid,
    Grid,
    HealpixGrid,
    SphereGrid,
    binned_wcs,
)
from ..instrument import is_per_pixel
from ..maps import FlatMap, HealpixMap, SkyMap, arguments_of, map_on_grid, values_of
from ._codec import Quantised, decode, usage
from ._entropy import Reader, damaged, deflate, inflate


def _digest(text: str, payload: bytes) -> str:
    digest = hashlib.sha256(text.encode())
    digest.update(payload)
    return digest.hexdigest()


def packed_map(sky: SkyMap, good: np.ndarray, quantised: Quantised) -> "CompressedMap":
    plain, other = split_plain(sky.meta)
    masked = sky.mask is not None or not good.all()
    header = {
        "kind": "flat"
        if isinstance(sky, FlatMap)
        else "healpix"
        if isinstance(sky, HealpixMap)
        else "cube",
        "face_shape": list(good.shape[1:]),
        "dtype": values_of(sky).dtype.name,
        "source_dtype": None if sky.data.dtype.kind == "f" else sky.data.dtype.name,
        "step": quantised.step,
        "rms_error": quantised.rms_error,
        "masked": masked,
        "unit": None if sky.unit is None else str(sky.unit),
        "temperature_scale": sky.temperature_scale,
        "beam": spelled(sky.beam),
        "blur": spelled(sky.blur),
        "frequency": spelled(sky.frequency),
        "bandpass": [column.value.tolist() for column in sky.bandpass.itercols()]
        if isinstance(sky.bandpass, Table)
        else sky.bandpass,
        "meta": plain or None,
    }
    header |= {k: v for k, v in arguments_of(sky).items() if k in ("frame", "order", "wcs")}
    if header.get("wcs") is not None and len(hdus := sky.wcs.to_fits(relax=True)) > 1:
        stream = io.BytesIO()
        hdus.writeto(stream)
        header["wcs"], header["wcs_file"] = (
            None,
            base64.b64encode(zlib.compress(stream.getvalue())).decode(),
        )
    elif header.get("wcs") is not None:
        header["wcs"] = [card.image.rstrip() for card in _bare(sky.wcs.to_header(relax=True)).cards]
    text = to_json({key: value for key, value in header.items() if value is not None})
    mask = deflate(np.packbits(~good).data) if masked else b""
    payload = struct.pack("<Q", len(mask)) + mask + quantised.payload()
    return CompressedMap(text, payload, _digest(text, payload), copy.deepcopy(other))


def _bare(header: fits.Header) -> fits.Header:
    for card in header.cards:
        card.comment = ""
    return header


def _stored_wcs(stored: dict[str, Any]) -> WCS | None:
    with ignoring(FITSFixedWarning):  # which only says that dates were standardised
        if "wcs_file" in stored:
            hdus = fits.HDUList.fromstring(zlib.decompress(base64.b64decode(stored["wcs_file"])))
            return WCS(hdus[0].header, hdus)
        header = fits.Header.fromstring("\n".join(stored.get("wcs", [])), sep="\n")
        return WCS(header, naxis=2) if header.get("CTYPE1") else None


class CompressedMap:
    """A map as `compress` returns it, or as ``asdf.open`` finds it in a file.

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
        self._text, self._payload, self._digest, self._other_meta = (
            text,
            payload,
            digest,
            other_meta,
        )
        self._header = json.loads(text)
        if self._grid().size > MOST_PIXELS:
            raise damaged(f"it claims over {MOST_PIXELS:,} pixels")

    def _grid(self) -> Grid:
        header = self._header
        depth = header["face_shape"][0].bit_length() - 1
        if header["kind"] == "healpix":
            return HealpixGrid(depth, header["frame"], header["order"])
        return (
            CubeGrid(depth, header["frame"])
            if header["kind"] == "cube"
            else FlatGrid(tuple(header["face_shape"]), None)
        )

    @property
    def nbytes(self) -> int:
        """The size of the description and payload; an ASDF file adds about a kilobyte."""
        return len(self._text) + len(self._payload)

    @property
    def ratio(self) -> float:
        """The size of the map's values over `nbytes`."""
        dtype = np.dtype(self._header.get("source_dtype", self._header["dtype"]))
        return self._grid().size * dtype.itemsize / self.nbytes

    @property
    def rms_error(self) -> Any:
        """The measured RMS of the decompressed map less the original, over good pixels."""
        error = self._header["rms_error"]
        return u.Quantity(error, self._header["unit"]) if "unit" in self._header else error

    def decompress(self, *, drop_levels: int = 0) -> Any:
        """The map, NaN where masked. Any image comes back as a `FlatMap`.

        ``drop_levels`` leaves that many of the finest levels undecoded, which gives a preview
        whose pixels are the means (for values per pixel, the sums) of ``2**drop_levels`` a side.
        """
        header, grid, reader = self._header, self._grid(), Reader(self._payload)
        most = (max(grid.face_shape) - 1).bit_length()
        if not isinstance(drop_levels, numbers.Integral) or not 0 <= drop_levels <= most:
            raise ValueError(
                f"drop_levels must be a whole number from 0 to {most}, not {drop_levels!r}."
            )
        mask = reader.take(struct.unpack("<Q", reader.take(8))[0])
        good = np.ones(grid.size, bool)
        if header["masked"]:
            good = np.unpackbits(inflate(mask, math.ceil(grid.size / 8)), count=grid.size) == 0
        used = usage(good.reshape(grid.n_faces, *grid.face_shape))
        faces = decode(reader, used, header["step"], drop_levels, np.dtype(header["dtype"]))

        if isinstance(grid, SphereGrid):
            grid = dataclasses.replace(grid, depth=grid.depth - drop_levels)
        stack = FaceStack(grid)
        options = {
            key: unspelled(header.get(key))
            for key in ("beam", "blur", "frequency", "temperature_scale")
        }
        options["bandpass"] = header.get("bandpass")
        if isinstance(options["bandpass"], list):
            options["bandpass"] = options["bandpass"][0] * u.GHz, options["bandpass"][1]
        options["unit"] = u.Unit(header["unit"]) if "unit" in header else None
        if is_per_pixel(options["unit"]):
            faces *= 4**drop_levels
        options["meta"] = copy.deepcopy(header.get("meta", {}) | self._other_meta)
        if header["masked"]:
            faces[~used[-1 - drop_levels]] = np.nan
            options["mask"] = stack.unstack(~used[-1 - drop_levels])
        if isinstance(grid, SphereGrid):
            return map_on_grid(grid, stack.unstack(faces), **options)
        wcs = _stored_wcs(header)
        if wcs is not None and drop_levels:
            wcs = binned_wcs(wcs, 2**drop_levels, (2**drop_levels - 1) / 2)
        return FlatMap(faces[0], wcs=wcs, **options)

    def write(self, path: Any, *, overwrite: bool = False) -> None:
        """Write an ASDF file, with the map under the key ``map``; `read_map` opens it."""
        from ..io import write_compressed

        write_compressed(self, path, overwrite)

    def __repr__(self) -> str:
        return (
            f"<CompressedMap {self._header['kind']}, {self._grid().size} pixels in {self.nbytes} "
            "bytes "
            f"({self.ratio:.1f} times smaller), RMS error {self.rms_error:.3g}>"
        )
