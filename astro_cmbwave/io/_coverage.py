"""Files that say which part of the sky a survey covers."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from .._core import FileFormatError
from ..catalogues import Cells
from ..geometry import FRAMES, frame_name
from ..maps import SkyMap
from ._files import PathLike
from ._read import read_map

# Ranges of 64 bits count pixels of level 29; narrower ones drop the lowest bits.
_RANGE_BITS = 64


def _cells(hdu: fits.BinTableHDU, path: PathLike) -> Cells:
    header, numbers = hdu.header, np.asarray(hdu.data.field(0))
    if str(header.get("MOCDIM", "SPACE")).upper() != "SPACE":
        raise FileFormatError(f"{path} is a MOC of {header['MOCDIM']}; pass one of space alone.")
    frame = FRAMES[frame_name(header.get("COORDSYS", "C"))]
    is_ranges = header["ORDERING"].upper() == "RANGE"
    is_sound = numbers.dtype.kind in "iu" and numbers.ndim == 1
    if not is_sound or (len(numbers) % 2 if is_ranges else np.any(numbers < 4)):
        raise FileFormatError(f"The MOC in {path} holds no valid cells; fetch it again.")
    if not is_ranges:
        return Cells.from_uniq(numbers, frame)
    shift = _RANGE_BITS - 8 * numbers.dtype.itemsize
    return Cells(numbers.astype(np.int64).reshape(-1, 2) << shift, frame)


def read_coverage(path: PathLike) -> Cells | SkyMap:
    """A MOC of version 1 or 2 as its cells, however fine they are; any other file as a map."""
    try:
        hdus = fits.open(Path(path).expanduser())
    except OSError:  # read_map knows the other formats, and what to say of a bad file
        return read_map(path)
    with hdus:
        for hdu in hdus:
            ordering = str(hdu.header.get("ORDERING")).upper()
            if ordering in ("NUNIQ", "RANGE") and hdu.header.get("TFIELDS") == 1:
                return _cells(hdu, path)
    return read_map(path)
