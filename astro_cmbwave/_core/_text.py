"""Text files in any usual encoding, gzipped or not, read within a limit."""

import codecs
import gzip
import re
import warnings
from pathlib import Path
from typing import Any

from ._exceptions import FileFormatError, MetadataWarning

GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _marked_encoding(start: bytes) -> str | None:
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and start[:400].count(0) > len(start[:400]) // 4:
        return "utf-16-le" if start[1:400:2].count(0) > start[:400:2].count(0) else "utf-16-be"
    return marked


def _check_is_text(text: str) -> None:
    if "\0" in text:
        raise FileFormatError(
            "it is no FITS file or text table; save it as one of them, such as CSV."
        )


def open_bytes(path: Path) -> Any:
    """A binary stream of the file, unpacked if it is gzipped."""
    with path.open("rb") as stream:
        packed = stream.read(2) == GZIP_MAGIC
    return gzip.open(path) if packed else path.open("rb")


def _is_longer(stream: Any, path: Path, most: int) -> bool:
    """Found without keeping any of it."""
    if not isinstance(stream, gzip.GzipFile):
        return path.stat().st_size > most
    while stream.read(2**20):
        if stream.tell() > most:
            return True
    return False


def read_bytes(path: Path, most: int, encoding: str | None = None) -> bytes:
    """A text file's bytes. One that is binary, or longer than ``most``, is refused unread."""
    too_long = FileFormatError(
        f"it holds over {most:,} bytes; check that it is the right file, or convert it to FITS."
    )
    with open_bytes(path) as stream:
        start = stream.read(2**16)
        _check_is_text(start.decode(encoding or _marked_encoding(start) or "ascii", "ignore"))
        if _is_longer(stream, path, most):
            raise too_long
        stream.seek(0)
        return bytes(stream.read())


def decoded(raw: bytes, encoding: str | None = None, *, words_matter: bool = True) -> str:
    """The text, with plain line ends. A guess at the code page is reported if ``words_matter``."""
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise FileFormatError(f"it is not {encoding} text; pass the right encoding=.") from None
        text = raw.decode("cp1252", errors="replace")
        if words_matter and "\0" not in text:
            warnings.warn(
                "The catalogue is not UTF-8, so its text was read as Windows-1252; if names look "
                "wrong, pass encoding=.",
                MetadataWarning,
                stacklevel=2,
            )
    _check_is_text(text)
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
