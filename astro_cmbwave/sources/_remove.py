"""Taking sources out of a map."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.utils.masked import Masked

from .._core import warn_of_metadata
from ..geometry import Grid, pixels_near, tangent_basis
from ..instrument import (
    angle_in_radians,
    beam_covariances,
    beam_fwhm,
    ellipse_of,
    is_varying,
    pressure_profile,
)
from ..maps import (
    Optics,
    SkyMap,
    as_map,
    bad_pixels,
    either,
    like_input,
    map_like,
    values_of,
    width_in_pixels,
)
from ..simulation import checked_shapes, cluster_image, source_image
from ..wavelets import fill_gaps


def _inpainted(sky: SkyMap, grid: Grid, holes: np.ndarray) -> np.ndarray:
    """The values with each hole filled from its rim. The map's own gaps stay as they are."""
    values, bad, holes = values_of(sky), bad_pixels(sky), holes.reshape(sky.shape)
    return np.where(bad, values, fill_gaps(values, holes | bad, grid, relax=holes))


def _blanks_as_nan(table: Table) -> Table:
    """A file gives back as masked the NaN of a band that had no data at a source."""
    table = table.copy(copy_data=False)
    for name, column in list(table.columns.items()):
        if isinstance(column, np.ma.MaskedArray | Masked) and column.dtype.kind == "f":
            table.replace_column(name, column.filled(np.nan))
    return table


def _are_clusters(sources: Any) -> bool:
    return {"y0", "theta500"} <= set(getattr(sources, "colnames", ()))


def _cluster_model(sky: SkyMap, optics: Optics, vectors: np.ndarray, table: Any) -> np.ndarray:
    if isinstance(profile := table.meta.get("profile"), str):
        raise ValueError(
            "The table does not hold its profile; use add_clusters with that and with -y0."
        )
    known = np.isfinite(np.asarray(table["y0"]))
    y0, sizes = (u.Quantity(table[name])[known] for name in ("y0", "theta500"))
    return cluster_image(sky, optics, vectors[known], y0, sizes, pressure_profile(profile))


def _axes(sources: Any, radius: Any, optics: Optics, vectors: np.ndarray) -> tuple[Any, Any, Any]:
    """The holes' semi-axes and angles, in radians."""
    if radius is not None:
        pixels = width_in_pixels(radius) if np.ndim(radius) == 0 else None
        if pixels is None and not optics.on_sky:
            raise ValueError(
                "The image has no celestial WCS; give the radius as a number of pixels."
            )
        radii = (
            angle_in_radians(radius, "radius")
            if pixels is None
            else pixels * optics.grid.pixel_size
        )
        return radii, radii, 0.0
    fwhm: Any = optics.fwhm
    if is_varying(optics.beam):
        local = ellipse_of(beam_covariances(optics.beam, vectors))[0]
        fwhm = np.sqrt(fwhm**2 - beam_fwhm(optics.beam) ** 2 + local**2)
    if _are_clusters(sources):
        sizes = np.nan_to_num(u.Quantity(sources["theta500"]).to_value(u.rad))
        radii = np.hypot(2 * sizes, 1.5 * fwhm)
        return radii, radii, 0.0
    snr = np.abs(sources["snr"]) if "snr" in getattr(sources, "colnames", ()) else 0.0
    # Out to where a source falls to a fifth of its own error. A disc's scale length is 0.3 FWHM.
    e_folds = np.log(np.maximum(5 * np.nan_to_num(np.asarray(snr)), 1))
    gaussian = np.maximum(np.sqrt(e_folds / np.log(16)), 1.5)
    shapes = checked_shapes(optics, sources, vectors)
    own = np.where(shapes.is_disc, np.maximum(0.3 * e_folds, gaussian), gaussian)
    major, minor = (np.hypot(gaussian * fwhm, own * size) for size in (shapes.major, shapes.minor))
    return major, minor, shapes.angle


def _holes(sources: Any, radius: Any, optics: Optics, vectors: np.ndarray) -> np.ndarray:
    """Which of the flattened pixels lie in a source's disc or ellipse."""
    axes = _axes(sources, radius, optics, vectors)
    major, minor, angle = (np.broadcast_to(one, len(vectors)) for one in axes)
    holes = np.zeros(optics.grid.size, bool)
    for row, index, centres in pixels_near(optics.grid, vectors, major):
        east, north = (np.sum(axis * centres, axis=1) for axis in tangent_basis(vectors[row]))
        sine, cosine = np.sin(angle[row]), np.cos(angle[row])
        along, across = east * sine + north * cosine, east * cosine - north * sine
        is_inside = np.hypot(along / major[row], across / minor[row]) <= 1
        holes[index[is_inside | (major == minor)[row]]] = True
    return holes


def _band(sources: Any, sky: SkyMap) -> int | None:
    """Which of the table's bands the map is; None if it is at another frequency."""
    frequencies = getattr(sources, "meta", {}).get("frequencies")
    if frequencies is None or sky.frequency is None:
        return 0
    same = np.flatnonzero(u.isclose(frequencies, sky.frequency, rtol=0.01))
    return int(same[0]) if same.size else None


def can_subtract(sources: Any, sky: SkyMap, *, is_first: bool) -> bool:
    """Whether the table is known to hold the fluxes of this map, one of several."""
    if sources.meta.get("searched") == "P":
        return False
    if _are_clusters(sources):
        return not isinstance(sources.meta.get("profile"), str)
    is_named = sky.frequency is not None and "frequencies" in sources.meta
    has_fluxes = {"flux", "flux_density"} & set(sources.colnames) and "snr" in sources.colnames
    return bool(has_fluxes and (_band(sources, sky) is not None if is_named else is_first))


def _share_as_drawn(sources: Any) -> Any:
    """An unresolved row is drawn as a point, though its whole flux may be more than a point's."""
    if not {"is_resolved", "point_flux", "flux"} <= set(sources.colnames):
        return 1.0
    point, whole = (u.Quantity(sources[name]).value for name in ("point_flux", "flux"))
    is_point = ~np.asarray(sources["is_resolved"], bool) & (abs(whole) > 0)
    return np.divide(point, whole, out=np.ones(len(whole)), where=is_point)


def _fluxes(sources: Any, band: int | None, optics: Optics) -> Any:
    """In janskys if possible, as those hold on any pixels and in any unit."""
    names = getattr(sources, "colnames", ())
    prefix = f"band{band}_" if f"band{band}_flux" in names else ""
    if getattr(sources, "meta", {}).get("searched") == "P":
        raise ValueError(
            "The table's flux is P, which is no map's; subtract from Q and U with add_sources."
        )
    if band is None or not {"flux", "flux_density"} & set(names):
        raise ValueError(
            "Subtracting needs a table of fluxes at this map's frequency; get one from the "
            "finder's measure()."
        )
    share = 1.0 if prefix else _share_as_drawn(sources)
    if f"{prefix}flux_density" in names and (optics.jansky is not None or "flux" not in names):
        return u.Quantity(sources[f"{prefix}flux_density"], u.Jy) * share
    flux = u.Quantity(sources[f"{prefix}flux"]) * share
    area = sources.meta.get("pixel_area")
    if area is not None and optics.on_sky:
        flux = flux * (area.to_value(u.sr) / optics.grid.pixel_area)
    return flux.value if flux.unit == u.one else flux


def remove_sources(
    sky: Any, sources: Any, *, method: str = "mask", radius: Any = None, fwhm: Any = None
) -> Any:
    """A map without its sources, or its clusters.

    Rows with ``major``, ``minor`` and ``position_angle`` have that shape, and their ``profile``.

    Parameters
    ----------
    sky
        A map or any image.
    sources
        A source or cluster table, or None for no change. For masking and inpainting, also a
        SkyCoord, a catalogue or its path.
    method
        ``"mask"`` masks a disc round each (with NaN, for an array that has no mask).
        ``"subtract"`` takes away each source with its ``flux_density``, or ``flux`` where janskys
        are unknown, or a cluster's fitted profile. ``"inpaint"`` fills the discs smoothly from
        their rims, with no noise.
    radius
        Of the discs: an angle, one for each source, or a number of pixels. By default 1.5 FWHM,
        more for bright sources, an ellipse for resolved ones, and 2 θ500 for clusters.
    fwhm
        The beam; by default the one that the table was found with, or else the map's.

    Returns
    -------
    map
        Of the same type as ``sky``.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> noise = np.random.default_rng(0).normal(size=(200, 200))
    >>> image = cw.add_sources(noise, [(60.3, 120.6)], 3000, fwhm=4)
    >>> table = cw.WaveletSourceFinder(fwhm=4)(image)
    >>> bool(abs(cw.remove_sources(image, table, method="subtract") - noise).max() < 1)
    True
    """
    if method not in ("mask", "subtract", "inpaint"):
        raise ValueError(f"method must be 'mask', 'subtract' or 'inpaint', not {method!r}.")
    original = as_map(sky).compute()
    values, mask = values_of(original).copy(), original.mask
    if sources is not None:
        if isinstance(sources, str | os.PathLike):
            from ..io import read_catalogue

            sources = read_catalogue(sources)
        if isinstance(sources, Table):
            sources = _blanks_as_nan(sources)
        meta, band = getattr(sources, "meta", {}), _band(sources, original)
        if fwhm is None and (band == 0 or original.beam is None):
            fwhm = meta.get("fwhm")
        needs_beam = method == "subtract" or radius is None
        optics = Optics.of(
            original,
            fwhm,
            meta.get("pixel_window"),
            required=needs_beam,
            fluxes=method == "subtract",
        )
        vectors = optics.locate(sources)
        if method == "subtract" and _are_clusters(sources):
            values -= _cluster_model(original, optics, vectors, sources)
        elif method == "subtract":
            flux = _fluxes(sources, band, optics)
            if original.frequency is None and "frequencies" in meta:
                warn_of_metadata(
                    f"The map has no frequency, so the fluxes at {meta['frequencies'][0]:.4g} are "
                    "subtracted; give it its own to be sure that they fit."
                )
            known = np.isfinite(flux)
            shapes = checked_shapes(optics, sources, vectors).rows(known)
            values -= source_image(original, optics, vectors[known], flux[known], shapes)
        else:
            holes = _holes(sources, radius, optics, vectors)
            if method == "inpaint":
                values = _inpainted(original, optics.grid, holes).reshape(original.shape)
            else:
                mask = either(mask, holes.reshape(original.shape))
                if isinstance(sky, np.ndarray) and not hasattr(sky, "mask"):
                    values[mask] = np.nan
    mask = None if mask is None else mask.copy()
    return like_input(map_like(original, values, mask=mask, uncertainty=original.uncertainty), sky)
