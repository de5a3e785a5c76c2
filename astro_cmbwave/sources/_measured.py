"""What a table says of the maps that it was measured in, and what of that holds in another.

All that draws a table's rows in a map asks here for their beam and their fluxes.
"""

import re
from typing import Any

import astropy.units as u
import numpy as np

from .._core import warn_of_metadata
from ..catalogues import float_values, has_positions, table_positions
from ..geometry import north_angle
from ..instrument import beam_fwhm, is_in_pixels, is_tabulated
from ..maps import STOKES_CARD, Optics, SkyMap, stated_convention

# Beams, frequencies and calibrations within this share of one another are the same.
_SAME = 0.01
_REMEASURE = "get this map's own from the finder's measure()"


def _width(sky: SkyMap) -> u.Quantity | None:
    is_known = sky.beam is not None and not is_in_pixels(sky.beam)
    return (beam_fwhm(sky.beam) * u.rad).to(u.arcmin) if is_known else None


def provenance(maps: list[SkyMap], first: Optics) -> dict[str, Any]:
    """The metadata that a table of these maps needs for that."""
    fwhm, grid, letter = first.stated_beam, first.grid, maps[0].meta.get(STOKES_CARD)
    if is_tabulated(fwhm):  # a table is the map's to keep
        fwhm = None
    elif fwhm is not None and not first.on_sky:
        fwhm = round(beam_fwhm(fwhm) / grid.pixel_size, 9)
    frequencies = [sky.frequency for sky in maps if sky.frequency is not None]
    return {
        "fwhm": fwhm,
        "map_fwhm": _width(maps[0]),
        "pixel_window": first.pixel_window,
        "pixel_area": grid.pixel_area * u.sr if first.on_sky else None,
        "frequencies": u.Quantity(frequencies, u.GHz) if len(frequencies) == len(maps) else None,
        "stokes": letter,
        "convention": stated_convention(maps[0]) if letter == "U" else None,
    }


def column_in(table: Any, name: str, unit: Any = None) -> u.Quantity:
    """NaN where it is blank. ``unit`` is the finder's, for a column that has lost its own."""
    return float_values(table[name], f"Column {name!r}") << (table[name].unit or unit or u.one)


def _bands_at(table: Any, sky: SkyMap) -> np.ndarray | None:
    """The numbers of the table's bands that have the map's frequency; None if either has none."""
    frequencies = getattr(table, "meta", {}).get("frequencies")
    if not isinstance(frequencies, u.Quantity) or sky.frequency is None:
        return None
    return np.flatnonzero(u.isclose(np.ravel(frequencies), sky.frequency, rtol=_SAME))


def _beam(table: Any, sky: SkyMap) -> Any:
    """The table's, where the finder was told better than the map; else None, for the map's."""
    meta, now, bands = getattr(table, "meta", {}), _width(sky), _bands_at(table, sky)
    fwhm, then = meta.get("fwhm"), meta.get("map_fwhm")
    if sky.beam is None or now is None or not isinstance(fwhm, u.Quantity):
        return fwhm if sky.beam is None or not isinstance(fwhm, u.Quantity) else None
    used = beam_fwhm(fwhm) * u.rad
    is_other_band = bands is not None and 0 not in bands
    if is_other_band or u.isclose(used, now if then is None else then, rtol=1e-6):
        return None
    if then is not None and u.isclose(now, then, rtol=_SAME):
        return fwhm
    if not u.isclose(now, used, rtol=_SAME):
        warn_of_metadata(
            f"The table was found with a beam of {used.to(now.unit):.3g} and the map's is "
            f"{now:.3g}, so the wider is used; choose with fwhm=."
        )
    return fwhm if used > now else None


def optics_for(table: Any, sky: SkyMap, fwhm: Any = None, **options: bool) -> Optics:
    """How the table's rows appear in this map. ``fwhm`` overrules both; see `Optics.of`."""
    pixel_window = getattr(table, "meta", {}).get("pixel_window")
    return Optics.of(sky, _beam(table, sky) if fwhm is None else fwhm, pixel_window, **options)


def _fits_calibration(table: Any, prefix: str, optics: Optics, vectors: np.ndarray) -> bool:
    """Whether two columns are as this map would give them: a mark of its band, unit and pixels."""
    names = f"{prefix}flux_density", f"{prefix}flux"
    if optics.jansky is None or not set(names) <= set(table.colnames):
        return False
    janskys, sums = column_in(table, names[0], u.Jy).to_value(u.Jy), column_in(table, names[1])
    due = sums.value * optics.pixel_areas(np.nan_to_num(vectors, nan=3**-0.5)) * optics.jansky
    return not np.any(abs(due - janskys) > _SAME * abs(janskys))


def _band_prefix(table: Any, sky: SkyMap, optics: Optics, vectors: np.ndarray) -> str:
    count = sum(bool(re.fullmatch(r"band\d+_flux", name)) for name in table.colnames)
    prefixes, bands = [f"band{k}_" for k in range(count)] or [""], _bands_at(table, sky)
    if len(frequencies := np.unique(table.meta.get("frequencies", []))) > max(count, 1):
        raise ValueError(
            f"The table was stacked from searches at {frequencies}; subtract each one's own, or "
            f"{_REMEASURE}."
        )
    if bands is not None and not bands.size:
        raise ValueError(
            f"Subtracting needs a table of fluxes at this map's frequency, {sky.frequency:.4g}, "
            f"and this one's are at {table.meta['frequencies']}; {_REMEASURE}."
        )
    if bands is not None and count:
        prefixes = [prefixes[k] for k in bands[bands < count]]
    if bands is None and "frequencies" in table.meta and sky.frequency is None:
        warn_of_metadata(
            f"The map has no frequency, so the fluxes at {table.meta['frequencies'][0]:.4g} are "
            "subtracted; give it its own to be sure that they fit."
        )
        return prefixes[0]
    has_lost_meta = {"snr", "flux_density_err"} <= set(table.colnames) and bands is None
    if len(prefixes) == 1 and not (has_lost_meta and optics.jansky):
        return prefixes[0]
    fitting = [one for one in prefixes if _fits_calibration(table, one, optics, vectors)]
    if len(fitting) == 1:
        return fitting[0]
    if len(prefixes) > 1:
        raise ValueError(
            f"The table's metadata do not tell which of its {count} bands this map is; keep it as "
            f"ECSV, FITS or ASDF, or {_REMEASURE}."
        )
    if "versions" not in table.meta:
        warn_of_metadata(
            "The table has lost its metadata, so its fluxes are taken to be in Jy and of this "
            f"map's band; keep it as ECSV, FITS or ASDF, or {_REMEASURE}."
        )
    return prefixes[0]


def _share_as_drawn(table: Any) -> Any:
    """An unresolved row is drawn as a point, though its whole flux may be more than a point's."""
    if not {"is_resolved", "point_flux", "flux"} <= set(table.colnames):
        return 1.0
    whole = column_in(table, "flux")
    point, whole = column_in(table, "point_flux", whole.unit).to_value(whole.unit), whole.value
    is_point = ~np.isin(np.asarray(table["is_resolved"]).astype(str), ("True", "1"))
    return np.divide(point, whole, out=np.ones(len(whole)), where=is_point & (abs(whole) > 0))


def _fluxes(table: Any, prefix: str, optics: Optics) -> u.Quantity:
    """In janskys if possible, as those hold on any pixels and in any unit."""
    density, total = f"{prefix}flux_density", f"{prefix}flux"
    if density in table.colnames and (optics.jansky is not None or total not in table.colnames):
        return column_in(table, density, u.Jy).to(u.Jy)
    flux, area = column_in(table, total), table.meta.get("pixel_area")
    if isinstance(area, u.Quantity) and optics.on_sky and not optics.per_pixel:
        flux = flux * (area.to_value(u.sr) / optics.grid.pixel_area)
    return flux


def _is_iau(table: Any) -> bool:
    """The angle is always the IAU's, so it tells U's convention where the metadata are lost."""
    if "convention" in table.meta or "polarisation_angle" not in table.colnames:
        return table.meta.get("convention") == "iau"
    sines = np.sin(2 * column_in(table, "polarisation_angle", u.deg)).value
    return bool(np.nansum(sines * column_in(table, "u_flux").value) > 0)


def _polarised(table: Any, sky: SkyMap, optics: Optics, vectors: np.ndarray) -> u.Quantity:
    """A table's Q or U, turned to the north of the map's frame and in the map's convention."""
    q, u_flux = _fluxes(table, "q_", optics), _fluxes(table, "u_", optics)
    both = q + 1j * u_flux * (1 if _is_iau(table) else -1)
    if optics.on_sky and has_positions(table) and len(table):
        frame = table_positions(table).frame.replicate_without_data()
        both = both * np.exp(-2j * north_angle(vectors, optics.grid.frame, frame))
    if sky.meta[STOKES_CARD] == "Q":
        return both.real
    return both.imag * (1 if stated_convention(sky) == "iau" else -1)


def _stokes_sign(table: Any, sky: SkyMap, optics: Optics) -> int:
    """For a table's main fluxes, once it is sure that they are of the map's parameter."""
    names, letter = table.colnames, sky.meta.get(STOKES_CARD)
    is_p = table.meta.get("searched") == "P" or (
        {"p_flux", "flux"} <= set(names) and np.array_equal(table["p_flux"], table["flux"])
    )
    own = (
        "P" if is_p and len(table) else table.meta.get("stokes", "I" if "q_flux" in names else None)
    )
    if own == "P" or (own and letter and own != letter):
        raise ValueError(
            f"The table's flux is {own}, and the map is {letter or 'not marked as Q or U'}; pass a "
            f"StokesMap or one of its parts, or {_REMEASURE}."
        )
    is_lost = "snr" in names and "versions" not in table.meta
    if own is None and letter is not None and (letter != "I" or is_lost):
        warn_of_metadata(
            f"The map is Stokes {letter}, and the table's metadata do not say that its fluxes are; "
            f"if they are not, {_REMEASURE}."
        )
    is_placed = own in ("Q", "U") and optics.on_sky and has_positions(table)
    if is_placed and table_positions(table).frame.name != optics.grid.frame.name:
        warn_of_metadata(f"The table's {own} may refer to another frame's north; {_REMEASURE}.")
    stated = {table.meta.get("convention"), stated_convention(sky)} if own == "U" else set()
    return -1 if stated == {"cosmo", "iau"} else 1


def fluxes_in(table: Any, sky: SkyMap, optics: Optics, vectors: np.ndarray) -> Any:
    """Each row's flux in this map, as `source_image` takes it; NaN where it is unknown."""
    if not {"flux", "flux_density"} & set(getattr(table, "colnames", ())):
        raise ValueError(
            f"Subtracting needs a table of fluxes at this map's frequency; {_REMEASURE}."
        )
    prefix = _band_prefix(table, sky, optics, vectors)
    if sky.meta.get(STOKES_CARD) in ("Q", "U") and {"q_flux", "u_flux"} <= set(table.colnames):
        flux = _polarised(table, sky, optics, vectors)
    else:
        flux = _fluxes(table, prefix, optics) * _stokes_sign(table, sky, optics)
        flux = flux * (1.0 if prefix else _share_as_drawn(table))
    return flux.value if flux.unit == u.one else flux


def countable(vectors: np.ndarray, amounts: Any, table: Any) -> np.ndarray:
    """Which rows have a place and an amount, and repeat no other, as a join can make them do."""
    rows = np.c_[vectors, np.asarray(amounts, float)]
    if {"neighbour_correlation", "snr"} <= set(table.colnames):  # those measured as one source
        is_twin = (column_in(table, "neighbour_correlation") == 1) & np.isfinite(rows).all(axis=1)
        rows[is_twin] = column_in(table, "snr").value[is_twin, None]
    known = np.flatnonzero(np.isfinite(rows).all(axis=1))
    first = np.sort(known[np.unique(rows[known], axis=0, return_index=True)[1]])
    if len(first) < len(known):
        warn_of_metadata(
            f"{len(known) - len(first)} row(s) repeat another's position and flux, and are taken "
            "out only once; drop them with astropy.table.unique."
        )
    return first
