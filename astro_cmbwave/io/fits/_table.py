"""The columns of a FITS table of pixels: which is the map, which its noise, what is missing."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

from ..._core import Array, FileFormatError, MetadataWarning
from ...geometry import frame_name
from ...instrument import in_unit, parse_unit
from ...maps import UNSEEN, uncertainty_of
from .._request import Request
from ._header import marked_missing

INDEX_COLUMNS = ("PIXEL", "PIX", "PIXEL_NO", "IPIX", "HPX", "HEALPIX", "UNIQ", "NUNIQ")
_HIT_COLUMNS = ("N_OBS", "NOBS", "HITS", "HIT", "NHITS", "WTNUMOBS")
_NOISE_COLUMNS = dict.fromkeys(("SIGMA", "SERROR", "STDDEV", "ERROR"), StdDevUncertainty)
_NOISE_COLUMNS |= {"VARIANCE": VarianceUncertainty, "IVAR": InverseVariance}
_POWERS = {StdDevUncertainty: 1, VarianceUncertainty: 2, InverseVariance: -2}
_NOT_SIGNAL = (*INDEX_COLUMNS, *_HIT_COLUMNS, *_NOISE_COLUMNS, "ECLON", "ECLAT", "PSUBPOS", "TIME")


def stated_frame(header: fits.Header, request: Request, default: str | None) -> str:
    """The frame; ``default`` where the format has one, and otherwise Galactic with a warning."""
    if request.frame is not None:
        return request.frame
    stated = next((header[key] for key in ("COORDSYS", "SKYCOORD", "COORD") if key in header), None)
    if stated is None and default:
        return default
    try:
        return frame_name(stated)
    except ValueError:
        said = "names no frame" if stated is None else f"gives its frame as {stated!r}"
        warnings.warn(
            f"The file {said}, so {default or 'galactic'} is assumed; to choose, pass frame=.",
            MetadataWarning,
            stacklevel=2,
        )
        return default or "galactic"


def _known_unit(text: Any) -> u.UnitBase | None:
    try:
        return parse_unit(text)[0]
    except ValueError:
        return None


def noise_factor(
    own: u.UnitBase | bool | None, unit: u.UnitBase | None, power: int, name: str
) -> float:
    """What brings noise in ``own`` (True for an unreadable unit) to ``unit**power``."""
    if own is None or own is False or unit is None:
        return 1.0
    if own is not True and own.is_equivalent(unit**power):
        return float(own.to(unit**power))
    warnings.warn(
        f"{name} has a unit that does not convert to {unit**power}, which is assumed instead; "
        "if that is wrong, set the map's uncertainty yourself.",
        MetadataWarning,
        stacklevel=2,
    )
    return 1.0


class PixelTable:
    def __init__(self, hdu: fits.BinTableHDU, header: fits.Header, request: Request) -> None:
        self.hdu, self.header, self.request = hdu, header, request
        self.names = [str(name).strip().upper() for name in hdu.columns.names]
        self.index_column = self.find(INDEX_COLUMNS)

    def find(self, candidates: Any) -> int | None:
        return next((self.names.index(name) for name in candidates if name in self.names), None)

    def raw(self, column: int) -> np.ndarray:
        values = self.hdu.data.field(column)
        if values.dtype.kind not in "biuf":
            raise FileFormatError(
                f"column {self.names[column]} holds no numbers; pick one with field=."
            )
        return values

    def _described(self, column: int) -> fits.Column:
        # Not hdu.columns: that would outlive the data, and astropy would then copy the whole table.
        return self.hdu.data.columns[column]

    def unit_text(self, column: int) -> Any:
        return self._described(column).unit

    def indices(self, count: int) -> np.ndarray:
        assert self.index_column is not None
        index = self.raw(self.index_column).ravel()
        if (index.dtype.kind == "f" and not np.all(abs(index) < 2**53)) or np.any(index % 1):
            raise FileFormatError(
                "its pixel numbers are not whole; the file is damaged, so fetch it again."
            )
        index = index.astype(np.int64)
        if index.size and not 0 <= index.min() <= index.max() < count:
            raise FileFormatError(
                f"its pixel numbers run from {index.min()} to {index.max()}, outside the "
                f"{count:,} of the stated resolution; correct the header."
            )
        return index

    def _signal_columns(self) -> list[int]:
        return [k for k in range(len(self.names)) if k != self.index_column]

    def _default_column(self) -> int:
        columns = self._signal_columns()
        if not columns:
            raise FileFormatError(
                "it lists pixels but no values: a coverage map (MOC); pass a sky map."
            )
        preferred = self.find(("SIGNAL", "PHOTOMET", "RESID"))
        plain = [k for k in columns if self.names[k] not in _NOT_SIGNAL]
        return (plain or columns)[0] if preferred is None else preferred

    def signal_column(self) -> int:
        field, columns = self.request.field, self._signal_columns()
        if field is None or not columns:
            return self._default_column()
        found = (
            self.find([field.upper()])
            if isinstance(field, str)
            else dict(enumerate(columns)).get(field)
        )
        if found is None:
            listed = ", ".join(f"{k} ({self.names[column]})" for k, column in enumerate(columns))
            raise FileFormatError(f"it has no field {field!r}; choose from {listed}.")
        return found

    def missing(self, values: Array, column: int) -> Array:
        """Where a column holds any of the marks for no data."""
        described = self._described(column)
        marks = []
        if isinstance(described.null, int):
            marks = [described.null * (described.bscale or 1) + (described.bzero or 0)]
        missing = marked_missing(values, self.header, *marks)
        ours = UNSEEN in (self.header.get("BAD_DATA"), self.header.get("BADPIX"))
        if "DIRBE" in str(self.header.get("INSTRUME", "")).upper() and not ours:
            missing = missing | (values <= -16375)
        return missing

    def _noise_column(self, signal: int) -> tuple[int | None, type]:
        first = signal == self._default_column()
        stokes = re.fullmatch(r"([IQU])(_.*)?", self.names[signal])
        letter = stokes[1] if stokes else "I" * first
        if (column := self.find([f"{letter * 2}_COV"])) is not None:
            return column, VarianceUncertainty
        column = self.find(_NOISE_COLUMNS) if first else None
        if column is None or column == signal:
            return None, StdDevUncertainty
        return column, _NOISE_COLUMNS[self.names[column]]

    def _noise_scale(self, column: int, signal: int, power: int, unit: u.UnitBase | None) -> float:
        """What brings a noise column to the signal's unit: the file's own, if it has one."""
        own, base = (_known_unit(self.unit_text(k)) for k in (column, signal))
        stated = (self.unit_text(column) or "").strip().lower() not in ("", "unknown")
        return noise_factor(own or stated, base or unit, power, f"Column {self.names[column]}")

    def arrays(self, load: Callable[[int], Array], unit: u.UnitBase | None) -> dict[str, Any]:
        """The map's data, mask and uncertainty. ``load`` gives a column, with gaps as NaN."""
        signal = self.signal_column()
        data, uncertainty, mask = load(signal), None, None
        hits = self.find(_HIT_COLUMNS)
        counts = None if hits is None or hits == signal else load(hits)
        if counts is not None:
            mask = ~(counts > 0)
        column, kind = self._noise_column(signal)
        if self.request.sigma0 is not None:
            if counts is None:
                raise FileFormatError(
                    "sigma0 was given, but there is no N_OBS column to go with it."
                )
            sigma0 = float(in_unit(self.request.sigma0, unit, "sigma0"))
            uncertainty = uncertainty_of(
                StdDevUncertainty, sigma0 / np.sqrt(np.where(counts > 0, counts, np.nan))
            )
        elif column is not None:
            uncertainty = uncertainty_of(
                kind, load(column) * self._noise_scale(column, signal, _POWERS[kind], unit)
            )
        return {"data": data, "mask": mask, "uncertainty": uncertainty}

    def values(self, column: int, raw: Array) -> Array:
        """A column with NaN for no data; whole numbers stay so if none is missing."""
        missing = self.missing(raw, column)
        return (
            raw if not self.request.lazy and not missing.any() else np.where(missing, np.nan, raw)
        )


def scattered(values: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """A whole map from listed pixels, NaN elsewhere."""
    if len(values) != len(index):
        raise FileFormatError(
            f"the field has {len(values):,} values for {len(index):,} pixels; "
            "pick one with a single value per pixel with field=."
        )
    seen = np.zeros(size, bool)
    seen[index] = True
    if np.count_nonzero(seen) != len(index):
        raise FileFormatError("it lists some pixels more than once; average or drop the repeats.")
    result = np.full(size, np.nan, np.result_type(values.dtype, np.float32))
    result[index] = values
    return result
