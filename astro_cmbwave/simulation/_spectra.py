"""Angular power spectra: shipped, power-law, or from a file."""

import os
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import astropy.units as u
import numpy as np
from scipy.special import gammaln

from ..instrument import on_scale, parse_unit, split_scale
from ..maps import SkyMap, in_map_unit

_MODELS = ("lcdm", "scdm")
POLARISED = ("TT", "EE", "BB", "TE")


def cmb_spectrum(
    model: str = "lcdm", *, lmax: int | None = None, polarised: bool = False
) -> u.Quantity:
    """A shipped spectrum, as C_ell in µK² from ell = 0 to at most 6000.

    Parameters
    ----------
    model
        ``"lcdm"``: lensed, with Planck's 2018 parameters. ``"scdm"``: the paper's standard
        CDM (Ω = 1, Ω_b = 0.05, H₀ = 50), scaled to COBE's quadrupole of 18 µK.
    lmax
        Where to cut the spectrum.
    polarised
        Whether to give four rows, TT, EE, BB and TE, and not TT alone.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cl = cw.cmb_spectrum("lcdm", lmax=1000)
    >>> ell = np.arange(1001)
    >>> int(np.argmax(ell * (ell + 1) * cl))  # the first acoustic peak
    220
    """
    if model not in _MODELS:
        raise ValueError(f"There is no shipped spectrum {model!r}; choose one of {_MODELS}.")
    with files(__package__).joinpath("data", f"{model}.txt").open(encoding="utf-8") as stream:
        cl = np.loadtxt(stream, usecols=None if polarised else 0)
    if lmax is not None and not 0 <= lmax < len(cl):
        raise ValueError(f"lmax must lie between 0 and {len(cl) - 1}, not {lmax}.")
    return on_scale(cl[: None if lmax is None else lmax + 1].T * u.uK**2, "cmb")


def power_law_spectrum(quadrupole: Any, n: float = 1.0, *, lmax: int) -> Any:
    """The Sachs-Wolfe spectrum of primordial index ``n``, as C_ell from ell = 0.

    C_ell = (4π/5) Q² Γ(ell + (n-1)/2) Γ((9-n)/2) / [Γ(ell + (5-n)/2) Γ((3+n)/2)] from ell = 2,
    where Q is ``quadrupole``. For n = 1, ell (ell + 1) C_ell = (24π/5) Q².

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_cmbwave as cw
    >>> cw.power_law_spectrum(10 * u.uK, n=1, lmax=3)[2:]
    <Quantity [251.32741229, 125.66370614] uK2>
    """
    if not -3 < n < 9 or lmax < 2:
        raise ValueError(f"A power law needs -3 < n < 9 and lmax >= 2, not n={n}, lmax={lmax}.")
    ell = np.arange(2, lmax + 1)
    shape = np.exp(gammaln(ell + (n - 1) / 2) - gammaln(ell + (5 - n) / 2))
    quadrupole, scale = split_scale(quadrupole)
    cl = 4 * np.pi / 5 * quadrupole**2 * np.concatenate([[0, 0], shape / shape[0]])
    return on_scale(cl, scale or "cmb")


def read_spectrum(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    form: str | None = None,
    unit: Any = None,
) -> u.Quantity:
    """The temperature spectrum in a text or FITS table, as C_ell in µK² from ell = 0.

    The header says which column is TT, whether it is C_ell or D_ell = ell (ell + 1) C_ell / 2π,
    and its unit. Where it is silent, a column after ell is D_ell, as CAMB and CLASS write it; one
    with no ell is C_ell from 0, as healpy does; and both are in µK².

    Parameters
    ----------
    path
        A local file.
    column, form, unit
        What the file leaves out or has wrong: a column's name, or its number as ``"col2"``;
        ``"C_ell"`` or ``"D_ell"``; and a unit such as ``"K2"``, or ``"dimensionless"`` for one
        relative to the CMB's temperature.

    Examples
    --------
    >>> from pathlib import Path
    >>> import astro_cmbwave as cw
    >>> _ = Path("camb.dat").write_text("# L TT\\n2 1000\\n3 950\\n")
    >>> cw.read_spectrum("camb.dat").value.round()
    array([   0.,    0., 1047.,  497.])
    """
    from ..io import spectrum_in_file

    if form not in (None, "C_ell", "D_ell"):
        raise ValueError(f"form must be 'C_ell' or 'D_ell', not {form!r}.")
    if unit is not None:
        unit = parse_unit(u.one if unit == "dimensionless" else unit)
        if unit[0] is None or not unit[0].is_equivalent((u.K**2, u.one)):
            raise u.UnitsError(
                f"A spectrum is in a temperature squared, or dimensionless, not {unit[0]}."
            )
    cl, scale = spectrum_in_file(path, column=column, form=form, unit=unit)
    return on_scale(cl * u.uK**2, scale or "cmb")


def as_spectrum(cl: Any) -> Any:
    """C_ell from an array, the name of a shipped spectrum, or a file."""
    if isinstance(cl, str) and cl in _MODELS:
        return cmb_spectrum(cl)
    return read_spectrum(cl) if isinstance(cl, str | os.PathLike) else cl


def spectrum_values(cl: Any, sky: SkyMap) -> np.ndarray:
    """C_ell as plain numbers in the map's unit squared, and on its temperature scale."""
    values = np.asarray(in_map_unit(as_spectrum(cl), sky, "spectrum", power=2), dtype=float)
    if values.ndim != 1 or not values.size or not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(
            "The spectrum must be one row of finite C_ell >= 0 from ell = 0 (for CAMB's tables, "
            f"the TT column); this has shape {values.shape} or other values."
        )
    return values


def is_polarised(cl: Any) -> bool:
    first = (
        cl[0] if isinstance(cl, list | tuple | np.ndarray) and np.iterable(cl) and len(cl) else 0
    )
    return isinstance(cl, Mapping) or np.ndim(first) == 1


def polarised_spectra(cl: Any) -> list[Any]:
    """TT, EE, BB and TE from four rows, a dictionary, a shipped spectrum's name, or a file."""
    if isinstance(cl, str) and cl in _MODELS:
        cl = cmb_spectrum(cl, polarised=True)
    elif isinstance(cl, str | os.PathLike):
        cl = [read_spectrum(cl, column=name) for name in POLARISED]
    if isinstance(cl, Mapping) and (
        given := {str(key).upper(): one for key, one in cl.items()}
    ).keys() <= set(POLARISED):
        cl = [given.get(name, np.zeros(1)) for name in POLARISED]
    if isinstance(cl, Mapping) or not is_polarised(cl) or len(cl) != len(POLARISED):
        raise ValueError(
            "A spectrum is one row of finite C_ell from ell = 0. A polarised sky needs four: TT, "
            "EE, BB and TE, in rows or in a dictionary with some of those keys."
        )
    scale = split_scale(cl)[1]
    return [on_scale(row.copy(), scale) if scale else row for row in cl]
