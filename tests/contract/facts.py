"""Any result as named arrays, freed of how its input was stored, so that two can be compared."""

import dataclasses
import pickle
from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import StdDevUncertainty
from astropy.table import Table

import astro_cmbwave as cw

# Columns that count in the map's own pixels, or from its own north.
OF_PIXELS = ("x_centroid", "y_centroid", "pixel", "face")
OF_NORTH = ("position_err_angle", "position_angle", "polarisation_angle", "q_flux", "u_flux")
OF_NORTH += ("offset", "scatter", "ratio")


@dataclasses.dataclass(frozen=True)
class View:
    """The way back from a troubled scene's results to the clean one's."""

    pixels: Callable = lambda values: values  # of an array on the input's pixels
    place: Callable = lambda coords: coords
    north: Callable | None = None  # for a map, how far its north has turned at each pixel
    per_kelvin: float = 1.0  # what 1 K of the clean map is in the troubled one
    rows: dict | None = None  # by a table's length, which of its rows to compare
    blank: np.ndarray | None = None  # pixels whose values are not compared
    hidden: tuple[str, ...] = ()
    is_moved: bool = False  # the sky itself lies elsewhere, so other grids meet it otherwise


class Drawn(dict):
    """A figure's contents, in terms that no flip or unit changes."""

    @classmethod
    def of(cls, axes):
        import matplotlib.pyplot as plt

        result = cls()
        for k, ax in enumerate(np.ravel(axes)):
            result[f"{k}.artists"] = len(ax.images) + len(ax.lines) + len(ax.collections)
            for image in ax.images[:1]:
                shades = np.ma.masked_invalid(image.norm(image.get_array())).clip(-1, 2)
                result[f"{k}.shades"] = np.r_[1, np.quantile(shades.compressed(), [0.1, 0.5, 0.9])]
                result[f"{k}.blank"] = np.array([1, np.ma.getmaskarray(shades).mean()])
        plt.close("all")
        return result


def _quantity(value, view):
    if hasattr(value, "filled"):
        value = value.filled(np.nan)
    value = u.Quantity(value, dtype=float).decompose()
    power = dict(zip(value.unit.bases, value.unit.powers, strict=True)).get(u.K, 0)
    return np.asarray(value.value) / view.per_kelvin**power


def _on_pixels(values, sky, scene, view):
    if isinstance(sky, cw.HealpixMap):
        return cw.HealpixMap(values, order=sky.order).reorder("nested").data
    return view.pixels(values) if _has_own_pixels(sky, scene) else values


def _has_own_pixels(sky, scene):
    if not isinstance(sky, cw.FlatMap):
        return not isinstance(scene.ground.bands[0], cw.FlatMap)
    return sorted(sky.shape) == sorted(scene.ground.bands[0].shape)


def _map(sky, scene, view):
    sky = sky.compute()
    if view.is_moved and not _has_own_pixels(sky, scene):
        return {"at the first source": _quantity(sky.values_at(scene.places[0]), view)}
    if sky.temperature_scale == "rj" and sky.frequency is not None:
        return _map(sky.to("K_CMB"), scene, dataclasses.replace(view, per_kelvin=1.0))
    view = dataclasses.replace(view, per_kelvin=1.0) if sky.temperature_scale == "cmb" else view
    values = _quantity(sky.quantity, view)
    found = {"values": values}
    if sky.uncertainty is not None:
        with np.errstate(divide="ignore"):
            sigma = sky.uncertainty.represent_as(StdDevUncertainty).array * (sky.unit or u.one)
        found["sigma"] = np.where(np.isnan(values), np.nan, _quantity(sigma, view))
    found = {name: _on_pixels(one, sky, scene, view) for name, one in found.items()}
    if view.blank is not None and view.blank.shape == sky.shape:
        found = {name: np.where(view.blank, np.nan, one) for name, one in found.items()}
    return found | ({} if sky.beam is None else {"beam": _quantity(cw.Beam(sky.beam).fwhm, view)})


def _stokes(stokes, scene, view):
    stokes = stokes.to_convention("cosmo").compute()
    found = {"i": stokes.i, "q": stokes.q, "u": stokes.u}
    if not _has_own_pixels(stokes.q, scene):
        return {"i": stokes.i, "p": stokes.p} if view.is_moved else found
    if view.north is not None:
        both = (stokes.q.filled() + 1j * stokes.u.filled()) * np.exp(2j * view.north(stokes.q))
        found |= {"q": stokes.q.with_data(both.real), "u": stokes.q.with_data(both.imag)}
    return found


def _table(table, view):
    table = table[(view.rows or {}).get(len(table), slice(None))]
    sign = -1 if table.meta.get("convention") == "iau" else 1
    names = (name for name in table.colnames if not name.startswith(view.hidden))
    return {n: sign * table[n] if n in ("u_flux", "u_flux_density") else table[n] for n in names}


def _parts(result, scene, view):
    """What a result is made of; None if it is a plain value."""
    match result:
        case cw.SkyMap():
            return _map(result, scene, view)
        case cw.StokesMap():
            return _stokes(result, scene, view)
        case Table():
            return _table(result, view)
        case cw.Dipole():
            return result._asdict()
        case cw.NullTest():
            return {"table": result.table, "p": result.p_value}
        case dict():
            return result
        case list() | tuple():
            return dict(enumerate(result))
    return None


def facts(result, scene, view, name="result"):
    parts = _parts(result, scene, view)
    if parts is not None:
        found = (facts(part, scene, view, f"{name}.{key}") for key, part in parts.items())
        return {key: value for one in found for key, value in one.items()}
    if isinstance(result, SkyCoord):
        direction = view.place(result).icrs.represent_as("unitspherical").to_cartesian().xyz.value
        centre = scene.ground.places[0].icrs.cartesian.xyz.value
        return {name: np.moveaxis(direction, 0, -1) - centre * (scene.ground.name == "image")}
    if isinstance(result, u.Quantity) or getattr(result, "unit", None):
        return {name: _quantity(result, view)}
    if result is None or np.asarray(result).dtype.kind not in "biuf":
        return {name: np.ma.filled(np.ma.asarray(result).astype(str), "")}
    return {name: np.ma.filled(np.ma.asarray(np.asanyarray(result), float), np.nan)}


def differences(clean, troubled, tolerance):
    """A line for each fact that differs by more than this share of its largest value."""
    lines = [f"{name} is missing" for name in clean if name not in troubled]
    for name in (name for name in clean if name in troubled):
        right, found = clean[name], troubled[name]
        if right.shape != found.shape:
            lines.append(f"{name} has shape {found.shape}, not {right.shape}")
        elif "U" in (right.dtype.kind, found.dtype.kind):
            lines += [f"{name} is {found}, not {right}"] * (not np.array_equal(right, found))
        elif not np.array_equal(good := np.isfinite(right), np.isfinite(found)):
            lines.append(f"{name} has {np.isfinite(found).sum()} values, not {good.sum()}")
        elif good.any():
            error, size = abs(found[good] - right[good]).max(), abs(right[good]).max()
            if error > tolerance * size:
                lines.append(f"{name} is off by {error:.3g} in {size:.3g}")
    return lines


def fingerprint(thing):
    """All of an input that a function could change."""
    match thing:
        case cw.SkyMap():
            arrays = thing.data, thing.mask, getattr(thing.uncertainty, "array", None)
            labels = thing.meta, thing.unit, thing.beam, thing.frequency, thing.temperature_scale
            return [*map(fingerprint, arrays), repr(labels)]
        case cw.StokesMap():
            return fingerprint([thing.i, thing.q, thing.u, thing.convention])
        case Table():
            return [thing.colnames, repr(thing.meta), *map(fingerprint, thing.itercols())]
        case SkyCoord():
            return fingerprint([thing.data.lon, thing.data.lat])
        case list() | tuple():
            return list(map(fingerprint, thing))
        case np.ndarray():
            mask = np.asarray(getattr(thing, "mask", False))
            return pickle.dumps((np.asarray(thing), mask)), str(getattr(thing, "unit", ""))
    return getattr(thing, "name", None) or repr(thing)  # a dask array's name is a hash of it
