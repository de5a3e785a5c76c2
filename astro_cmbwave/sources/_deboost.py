"""Fluxes corrected for Eddington bias."""

import numpy as np
from astropy.table import QTable, Table

# Steps of the posterior, and how many σ it runs to each side of the measurement.
_STEPS, _REACH = 400, 8


def deboost(table: Table, *, slope: float = -2.5) -> QTable:
    """A copy of a source table with the column ``flux_density_deboosted``.

    Faint sources outnumber bright ones, so noise lifts more over a threshold than it drops. Each
    row gets the median of its posterior for counts dN/dS ∝ S^slope. Below a S/N of about
    2 √(-slope) the posterior has no peak but at 0, and the result is NaN. A table without janskys
    gets ``flux_deboosted``.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropy.table import QTable
    >>> import astro_cmbwave as cw
    >>> table = QTable({"flux_density": [5, 50] * u.mJy, "flux_density_err": [1, 1] * u.mJy})
    >>> print(cw.deboost(table)["flux_density_deboosted"].round(1))
    [ 4.4 49.9] mJy
    """
    if not -np.inf < slope <= 0:
        raise ValueError(f"slope is that of dN/dS, and so below 0, such as -2.5; not {slope!r}.")
    names = getattr(table, "colnames", ())
    name = next((n for n in ("flux_density", "flux") if {n, f"{n}_err"} <= set(names)), None)
    if name is None:
        raise ValueError("Deboosting needs fluxes and their errors; pass a source finder's table.")
    result = QTable(table)
    heights = abs(np.asarray(result[name] / result[f"{name}_err"], float))
    if "snr" in names:
        # It was the bands together that chose a row, and a size's error played no part in that.
        fitted = 2 * (table.meta.get("method") != "forced")
        chosen = np.sqrt(np.maximum(np.asarray(result["snr"], float) ** 2 - fitted, 0))
        heights = chosen if {"spectral_index", "is_resolved"} & set(names) else heights
    with np.errstate(invalid="ignore", divide="ignore"):
        # Below the posterior's valley lie the sources that are part of the noise.
        valley = (heights - np.sqrt(heights**2 + 4 * slope)) / 2
        low, high = np.maximum(valley, heights - _REACH)[:, None], heights[:, None] + _REACH
        true = low + (high - low) * (np.arange(_STEPS) + 0.5) / _STEPS
        odds = (true / heights[:, None]) ** slope * np.exp(-0.5 * (true - heights[:, None]) ** 2)
        shares = (np.cumsum(odds, axis=1) - odds / 2) / odds.sum(axis=1, keepdims=True)
        medians = np.array([np.interp(0.5, *row) for row in zip(shares, true, strict=True)])
        result[f"{name}_deboosted"] = result[name] * (medians / heights)
    return result
