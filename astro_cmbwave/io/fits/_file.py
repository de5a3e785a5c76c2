"""Opening FITS files without trusting their headers."""

import contextlib
import gzip
import json
import math
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ..._core import GZIP_MAGIC, FileFormatError, ignoring
from ...catalogues import FRAME_KEYWORDS
from ...geometry import MOST_PIXELS
from .._files import first_bytes
from ._cards import WCS_CARDS, mended

# The most that a gzipped file may unpack to.
_MOST_UNPACKED = 2**34
# In bytes: some 400,000 cards.
_LONGEST_HEADER = 2**25
# Extensions in which our writer keeps what a header cannot hold.
BANDPASS_EXTENSION, META_EXTENSION = "BANDPASS_GHZ", "META_JSON"
BEAM_EXTENSIONS = {"window": "BEAM_ELL", "psf": "BEAM_PSF", "planes": "BEAM_MAP"}


def check_pixel_count(count: int, remedy: str) -> None:
    if count > MOST_PIXELS:
        raise FileFormatError(
            f"the map would have {count:,} pixels, past the limit of {MOST_PIXELS:,}; {remedy}."
        )


def _unpack(path: Path, folder: str, most: int) -> Path:
    plain = Path(folder, "unpacked.fits")
    with gzip.open(path) as packed, plain.open("wb") as stream:
        while block := packed.read(2**22):
            stream.write(block)
            if stream.tell() > most:
                raise FileFormatError(f"it unpacks to over {most:,} bytes; gunzip it first.")
    return plain


def _next_header(stream: Any) -> fits.Header:
    """astropy would load all the rest of the file in search of a missing END."""
    start = stream.tell()
    while (block := stream.read(2880)) and stream.tell() - start < _LONGEST_HEADER:
        keywords = [block[k : k + 8] for k in range(0, len(block), 80)]
        if any(re.match(rb"END([^\w-]|$)", keyword) for keyword in keywords):
            stream.seek(start)
            return fits.Header.fromfile(stream)
        if sum(bool(re.search(rb"[^ -~]", keyword)) for keyword in keywords) > len(keywords) // 2:
            break
    raise FileFormatError("a header has no end; the file is cut off or damaged, so fetch it again.")


def _check_sizes(path: Path) -> None:
    """Walk the headers, refusing any that promises more than the file holds."""
    length = path.stat().st_size
    with path.open("rb") as stream:
        while stream.read(8) in (b"SIMPLE  ", b"XTENSION"):
            stream.seek(-8, 1)
            header = _next_header(stream)
            if not (0 <= header["NAXIS"] <= 999 and 0 <= header.get("TFIELDS", 0) <= 999):
                raise FileFormatError(
                    "a header's count of axes or columns is impossible; fetch it again."
                )
            axes = [int(header[f"NAXIS{k + 1}"]) for k in range(header["NAXIS"])]
            if header.get("GROUPS"):
                raise FileFormatError(
                    "it holds random groups, as visibilities do; image them first."
                )
            size = (math.prod(axes or [0]) + header.get("PCOUNT", 0)) * abs(header["BITPIX"]) // 8
            if min([size, *axes]) < 0 or stream.tell() + size > length:
                raise FileFormatError(
                    f"a header promises {size:,} bytes of data but {length - stream.tell():,} "
                    "follow; the file is cut off or damaged, so fetch it again."
                )
            stream.seek(size + -size % 2880, 1)


@contextlib.contextmanager
def open_fits(path: Path, *, most_unpacked: int = _MOST_UNPACKED) -> Iterator[fits.HDUList]:
    with contextlib.ExitStack() as stack:
        # astropy mends small faults of old headers; we judge the ones that matter ourselves.
        stack.enter_context(ignoring(fits.verify.VerifyWarning, module="astropy"))
        if first_bytes(path, 2) == GZIP_MAGIC:
            path = _unpack(path, stack.enter_context(tempfile.TemporaryDirectory()), most_unpacked)
        if first_bytes(path, 6) != b"SIMPLE":
            raise FileFormatError(
                "it is neither FITS nor ASDF; unpack it if it is packed by other than gzip, or "
                "convert it."
            )
        _check_sizes(path)
        stream = stack.enter_context(path.open("rb"))
        yield stack.enter_context(fits.open(stream))


def merged_header(hdus: fits.HDUList, hdu: Any) -> fits.Header:
    """An HDU's header, plus what the primary header says that is not about another image."""
    header, primary = mended(hdu.header), mended(hdus[0].header)
    if hdu is not hdus[0]:
        own = set(header) - {"HISTORY", "COMMENT"} | {"BSCALE", "BZERO", "BLANK"}
        if primary["NAXIS"] or "CTYPE1" in header:
            own |= set(filter(WCS_CARDS.fullmatch, primary))
        if not primary["NAXIS"] and not set(header) & set(FRAME_KEYWORDS):
            own -= set(FRAME_KEYWORDS)  # an empty primary header speaks for the whole file
        if primary["NAXIS"]:
            own.add("BUNIT")
        header.extend([card for card in primary.cards if card.keyword not in own])
    return header


def exact_meta(hdus: fits.HDUList, meta: dict[str, Any]) -> dict[str, Any]:
    """Metadata from a header, completed from the extension that our writers add."""
    if META_EXTENSION not in hdus:
        return meta
    exact = json.loads(hdus[META_EXTENSION].data.tobytes())
    covered = {key.upper() for key in exact}
    return {key: value for key, value in meta.items() if key.upper() not in covered} | exact


def native(values: np.ndarray) -> np.ndarray:
    """A copy in memory, in this machine's byte order."""
    return np.array(values, dtype=values.dtype.newbyteorder("="), order="C")
