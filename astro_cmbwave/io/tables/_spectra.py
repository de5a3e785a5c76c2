"""Temperature spectra from files, as their headers describe them."""

import re
import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..._core import FileFormatError, MetadataWarning
from ...instrument import T_CMB, parse_unit
from .._files import PathLike, existing_file, parsing
from ._numbers import bare_name, by_ell, ell_column, numbers_in, read_numbers, unit_label

_TT = re.compile(
    r"([cd](l|ell|ℓ)?)?(tt|txt|temperature)([cd](l|ell|ℓ))?|[cd](l|ell|ℓ)|(?!.*(ee|bb|te)).*2(pi|π)"
)
_OTHER_SPECTRA = re.compile(r"([cd](l|ell|ℓ)?)?(ee|bb|te|eb|tb|pp|phiphi|dd|gradient|curl)([cd]l)?")
_D_ELL = re.compile(
    r"(?i)(?<![a-z])(d_?\{?\\?(l|ell|ℓ)(?![a-su-z])|\\?(l|ell|ℓ) ?\*? ?\(\\?(l|ell|ℓ) ?\+ ?1\))"
)
_C_ELL = re.compile(r"(?i)(?<![a-z])c_?\{?\\?(l|ell|ℓ)(?![a-su-z])")
_SQUARED_KELVIN = re.compile(
    r"(?<![A-Za-z])((?:u|mu|µ|μ|micro|m|n) ?)?K(?:elvin)?"
    r"_?\{?(cmb|CMB|rj|RJ)?\}?[\])]?(?:\^|\*\*)?\{?[2²]"
)
# In µK², for the highest D_ell up to ell = 300, where the CMB's is 10³ to 10⁴. Outside the first
# pair a spectrum is surely in another unit, and outside the second it may be.
_POSSIBLE, _USUAL = (1e-6, 1e12), (0.1, 1e7)


def _spectrum_column(table: Table, axis: str | None, wanted: str | None) -> Any:
    others = [name for name in table.colnames if name != axis]
    if wanted is not None:
        found = [
            n
            for k, n in enumerate(table.colnames, 1)
            if bare_name(wanted) in (bare_name(n), f"col{k}")
        ]
    elif not (found := [name for name in others if _TT.fullmatch(bare_name(name))]):
        found = [name for name in others[:1] if not _OTHER_SPECTRA.fullmatch(bare_name(name))]
    if not found:
        raise FileFormatError(
            f"it has no column {wanted or 'of TT'}, but {', '.join(table.colnames)}; choose one "
            "with read_spectrum's column=."
        )
    return table[found[0]]


def _is_d_ell(name: str, notes: str, has_ell: bool) -> bool:
    """By the column's name, else by the notes. CAMB lists ell and D_ell, and healpy C_ell alone."""
    if _D_ELL.search(name):
        return True
    if _C_ELL.search(name):  # some call ell (ell + 1) C_ell / 2π just Cl, and say so above
        return bool(re.search(r"\+ ?1\)", notes)) and not re.search(r"(?i)\bd_?(l|ell|ℓ)", notes)
    return bool(_D_ELL.search(notes)) or (has_ell and not _C_ELL.search(notes))


def _stated_unit(label: str, notes: str) -> tuple[u.UnitBase | None, str | None]:
    """The unit and temperature scale that the column names, or else the notes."""
    for text in label, notes:
        found = {
            parse_unit(f"{prefix.strip()}K{scale}")
            for prefix, scale in _SQUARED_KELVIN.findall(text)
        }
        if len({unit for unit, _ in found}) > 1:
            raise FileFormatError(
                "its header names several units; choose with read_spectrum's unit=."
            )
        for unit, scale in found:
            return u.Unit(unit) ** 2, scale
        if "dimensionless" in text.lower():
            return u.one, None
    return None, None


def _check_amplitude(cl: np.ndarray, stated: bool) -> None:
    ell = np.arange(len(cl))[:301]
    height = float(np.max(ell * (ell + 1) * cl[:301]) / (2 * np.pi))
    said = f"its D_ell peaks at {height:.3g} µK², where the CMB's is some thousands"
    remedy = "say what it holds with read_spectrum's unit= and form=."
    if height and not _POSSIBLE[0] < height < _POSSIBLE[1]:
        raise FileFormatError(f"{said}, so it is in another unit; {remedy}")
    if height > _USUAL[1] or (0 < height < _USUAL[0] and not stated):
        warnings.warn(
            f"The spectrum may be misread: {said}; {remedy}", MetadataWarning, stacklevel=4
        )


def spectrum_in_file(
    path: PathLike, *, column: str | None, form: str | None, unit: Any
) -> tuple[np.ndarray, str | None]:
    """C_ell in µK² from ell = 0, and its temperature scale if that is stated."""
    path = existing_file(path)
    with parsing(path, "a spectrum"):
        table = read_numbers(path)
        axis = ell_column(table)
        if axis is None and len(table.colnames) > 1:
            counts = np.all(np.diff(numbers_in(table.columns[0])) == 1)
            axis = table.colnames[0] if counts or not table.meta.get("is_fits") else None
        chosen, notes = _spectrum_column(table, axis, column), "\n".join(table.meta["comments"])
        values = numbers_in(chosen)
        values = values if axis is None else by_ell(numbers_in(table[axis]), values, 0.0)
        if np.mean(values < 0) > 0.2:  # a measured one has a few
            raise FileFormatError(
                f"column {chosen.name!r} is often negative, as no TT spectrum does; choose "
                "another with read_spectrum's column=."
            )
        if form == "D_ell" or (form is None and _is_d_ell(chosen.name, notes, axis is not None)):
            ell = np.arange(len(values))
            values = np.where(ell > 0, 2 * np.pi * values / np.maximum(ell * (ell + 1), 1), 0)
        own, scale = unit or _stated_unit(f"{chosen.name} {unit_label(chosen)}", notes)
        values *= T_CMB.to_value(u.uK) ** 2 if own == u.one else (own or u.uK**2).to(u.uK**2)
        if unit is None:
            _check_amplitude(values, own is not None)
        return values, scale
