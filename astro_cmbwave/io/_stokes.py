"""Reading and writing polarised maps."""

import os
from collections.abc import Sequence
from typing import Any

from .._core import FileFormatError, warn_of_metadata
from ..instrument import Beam
from ..maps import STOKES_CARD, FlatMap, SkyMap, StokesMap, convention_name, sigma_of
from ._files import MAP_FORMATS, PathLike, format_of
from ._read import named_maps, read_map
from .asdf import write_asdf
from .fits import write_fits

_CONVENTION_CARDS = ("POLCCONV", "POLCONV", "POLCCOV")


def _in_one_file(path: PathLike, options: dict[str, Any]) -> list[Any]:
    """By the names of the columns or by the Stokes axis; if none has any, by their order."""
    maps = [sky for _, sky in named_maps(path, every=True, **options)]
    letters = [sky.meta.get(STOKES_CARD) for sky in maps]
    if letters.count("Q") == letters.count("U") == 1:
        first = maps[0] if letters[0] is None else None  # WMAP calls it TEMPERATURE
        return [maps[letters.index(letter)] if letter in letters else first for letter in "IQU"]
    if len(maps) in (2, 3) and not any(letters) and len({str(sky.frequency) for sky in maps}) == 1:
        return maps
    raise FileFormatError(
        f"{path} holds {len(maps)} map(s), and not just one Q and one U; name them with fields=, "
        "as columns or planes, or pass a path for each."
    )


def _stated_convention(q: SkyMap, has_stokes_axis: bool) -> str:
    stated = next((q.meta[key] for key in _CONVENTION_CARDS if key in q.meta), None)
    if stated is not None:
        try:
            return convention_name(stated)
        except ValueError:
            raise FileFormatError(
                f"The file's convention is {stated!r}; pass convention='cosmo' or 'iau'."
            ) from None
    if isinstance(q, FlatMap) and not has_stokes_axis:
        warn_of_metadata(
            "The images name no convention for the sign of U, so the IAU's is assumed; for maps "
            "cut from HEALPix or made by pixell, pass convention='cosmo'."
        )
    return "iau" if isinstance(q, FlatMap) else "cosmo"


def read_stokes(
    path: PathLike | Sequence[PathLike],
    *more: PathLike,
    fields: Any = None,
    convention: str | None = None,
    **options: Any,
) -> StokesMap:
    """Read a `StokesMap` from a table's columns, an image's planes, ASDF, or a file for each.

    Parameters
    ----------
    path, *more
        One file; or those of I, Q and U, or of Q and U, in that order and in a list if you like.
    fields
        The columns or planes of I, Q and U, or of Q and U, where the file does not make that plain.
    convention
        What the file leaves out or has wrong; nothing is converted. By default its ``POLCCONV``, or
        else ``"cosmo"`` for a table and ``"iau"`` for an image.
    **options
        Those of `read_map`, for each of the maps.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> i, q, u = (cw.HealpixMap(np.ones(192), unit="mK") for _ in "iqu")
    >>> cw.StokesMap(i, q, u, convention="iau").write("iqu.fits")
    >>> cw.read_stokes("iqu.fits")
    <StokesMap of I, Q, U (iau): nside 4, nested, galactic, float64, mK>
    """
    paths = [path, *more] if isinstance(path, str | os.PathLike) else [*path, *more]
    if fields is not None and len(paths) == 1:
        paths *= len(fields)
    if len(paths) not in (1, 2, 3) or (fields is not None and not 2 <= len(fields) == len(paths)):
        raise ValueError("Give one path, or paths or fields for I, Q and U, or for Q and U.")
    if len(paths) == 1:
        maps = _in_one_file(paths[0], options)
    else:
        maps = [
            read_map(one, field=field, **options)
            for one, field in zip(paths, fields or [None] * 3, strict=False)
        ]
    i, (q, u) = maps[0] if len(maps) == 3 else None, maps[-2:]
    if (q.meta.get(STOKES_CARD), u.meta.get(STOKES_CARD)) == ("U", "Q"):
        raise ValueError("The files say that these are U and then Q; give Q first.")
    convention = convention or _stated_convention(q, STOKES_CARD in q.meta)
    return StokesMap(i, q, u, convention=convention)


def write_stokes(stokes: StokesMap, path: PathLike, overwrite: bool) -> None:
    if format_of(path, MAP_FORMATS) == "asdf":
        write_asdf({"map": stokes}, path, overwrite=overwrite)
        return
    maps = [sky for sky in (stokes.i, stokes.q, stokes.u) if sky is not None]
    names = ("unit", "temperature_scale", "blur", "frequency", "bandpass")
    if len({sky.beam if sky.beam is None else Beam(sky.beam) for sky in maps}) > 1 or any(
        str(getattr(sky, name)) != str(getattr(stokes.q, name)) for sky in maps for name in names
    ):
        raise ValueError(
            "I, Q and U share one FITS header, but differ in their unit, beam or band; make those "
            "alike, or write ASDF."
        )
    meta = {key: value for key, value in maps[0].meta.items() if key != STOKES_CARD}
    first = maps[0].with_data(maps[0].data, uncertainty=sigma_of(maps[0]), meta=meta)
    write_fits(first, path, overwrite=overwrite, more=maps[1:])
