"""Paths, formats and atomic writing."""

import contextlib
import gzip
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from .._core import FileFormatError

PathLike = str | os.PathLike[str]

MAP_FORMATS = {".asdf": "asdf"} | dict.fromkeys((".fits", ".fit", ".fts", ".fits.gz"), "fits")


def existing_file(path: PathLike) -> Path:
    """The path of a local file. Nothing is ever downloaded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    return path


def first_bytes(path: Path, count: int = 16) -> bytes:
    with path.open("rb") as stream:
        return stream.read(count)


def format_of(path: PathLike, formats: Mapping[str, str]) -> str:
    """The format that a name's ending stands for."""
    for ending, name in formats.items():
        if str(path).lower().endswith(ending):
            return name
    raise ValueError(f"Cannot tell the format of {path}; end its name in {', '.join(formats)}.")


def checked_target(path: PathLike, overwrite: bool) -> Path:
    """Where to write, once it is sure that we may."""
    target = Path(path).expanduser().resolve()  # write through a link, not over it
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist; create it first.")
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"Cannot write {path}: it is not a regular file; name another.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it.")
    return target


@contextlib.contextmanager
def atomic(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch path that takes the place of ``path`` only once it is whole and on disk."""
    target = checked_target(path, overwrite)
    scratch = target.with_name(f".{secrets.token_hex(6)}.{target.name[-100:]}")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        if checked_target(path, overwrite).exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        reason = str(error.strerror or error).rstrip(".")
        raise type(error)(f"Cannot write {path}: {reason}. Nothing was changed.") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one line that names the file."""
    try:
        yield
    except FileFormatError as error:
        raise FileFormatError(f"{path}: {error}") from None
    except (PermissionError, ImportError, Warning):
        raise
    except Exception as error:
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0][:300].rstrip(".")
        remedy = "correct that in the file, or load it with astropy and pass what that gives"
        if isinstance(error, EOFError | gzip.BadGzipFile | zlib.error):
            remedy = "it is cut off or damaged, so fetch it again"
        raise FileFormatError(f"{path} cannot be read as {kind} ({reason}); {remedy}.") from error
