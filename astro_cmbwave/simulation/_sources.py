"""Sources added to a map."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from ..geometry import to_coords
from ..instrument import beam_area, from_column, relative_beam_area
from ..maps import (
    Optics,
    SkyMap,
    as_map,
    bad_pixels,
    blanks_as_nan,
    in_map_unit,
    like_input,
    map_like,
    values_of,
)
from ._paint import paint, source_groups
from ._shapes import Shapes, checked_shapes


def _in_janskys(flux: Any) -> bool:
    return isinstance(flux, u.Quantity) and flux.unit.is_equivalent(u.Jy)


def unit_areas(optics: Optics, vectors: np.ndarray) -> np.ndarray:
    """What a brightness reads as at each position, over its reading under the typical beam."""
    return optics.relative_beam_area(vectors) if optics.per_beam else np.ones(len(vectors))


def _integrated(flux: Any, sky: SkyMap, optics: Optics, vectors: np.ndarray) -> np.ndarray:
    """Fluxes in map units times steradians."""
    if _in_janskys(flux):
        if optics.jansky is None:
            raise u.UnitsError(
                "Janskys need the map's unit, WCS and frequency; give it those, or give fluxes in "
                "its unit."
            )
        return flux.to_value(u.Jy) / optics.jansky * unit_areas(optics, vectors)
    return np.asarray(in_map_unit(flux, sky, "flux"), dtype=float) * optics.pixel_areas(vectors)


def source_image(
    sky: SkyMap, optics: Optics, vectors: np.ndarray, flux: Any, shapes: Shapes | None = None
) -> np.ndarray:
    """The sources alone, in the map's shape and precision; points, unless given ``shapes``."""
    if np.shape(flux) not in ((), (len(vectors),)):
        raise ValueError(
            f"There are {len(vectors)} positions but fluxes of shape {np.shape(flux)}."
        )
    integrated = _integrated(flux, sky, optics, vectors)
    image = np.zeros(optics.grid.size, values_of(sky).dtype)
    for group in source_groups(optics, vectors, shapes or checked_shapes(optics, None, vectors)):
        paint(image, optics, vectors, integrated, group)
    return image.reshape(sky.shape)


def add_sources(
    sky: Any,
    positions: Any,
    flux: Any,
    *,
    major: Any = None,
    minor: Any = None,
    angle: u.Quantity | None = None,
    profile: Any = None,
    fwhm: Any = None,
    pixel_window: bool | None = None,
) -> Any:
    """A map with sources added, each seen through the beam at its place.

    Fluxes and shapes are given as one for all, or one for each.

    Parameters
    ----------
    sky
        A map or any image.
    positions
        A SkyCoord, a source table or, on an image, (x, y) pairs.
    flux
        The whole source's: in Jy, or summed over pixels in the map's unit.
    major, minor
        FWHMs before the beam, as angles or in pixels. Without ``minor`` a source is round.
        Without ``major`` it is a point, or has the shape in its row of a source table.
    angle
        Of the major axis, east of north in the frame of the positions; by default 0. On an image
        with no WCS, it runs from +y towards -x.
    profile
        ``"gaussian"``, the default; ``"disc"``, which is exponential and holds half its light
        inside the same ellipse as the Gaussian; or ``"point"``.
    fwhm, pixel_window
        As for `WaveletSourceFinder`.

    Returns
    -------
    map
        Of the same type as ``sky``.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> print(cw.add_sources(np.zeros((32, 32)), [(12.5, 20)], 7.0, fwhm=3).sum().round(3))
    7.0
    >>> shape = {"major": 8, "minor": 3, "angle": 30 * u.deg, "profile": "disc"}
    >>> galaxy = cw.add_sources(np.zeros((80, 80)), [(40, 40)], 7.0, fwhm=3, **shape)
    >>> print(f"{galaxy.sum():.2f}, {galaxy.max():.2f}")
    7.00, 0.18
    """
    original, flux, angle = as_map(sky).compute(), from_column(flux), from_column(angle)
    if not np.isfinite(flux := blanks_as_nan(flux)).all():
        raise ValueError("Some fluxes are NaN or masked; drop those rows first.")
    optics = Optics.of(original, fwhm, pixel_window, fluxes=_in_janskys(flux))
    if isinstance(positions, str | os.PathLike):
        from ..io import read_catalogue

        positions = read_catalogue(positions)
    if not np.isfinite(vectors := optics.locate(positions)).all():
        raise ValueError("Some positions are NaN or off the sky; drop them first.")
    shapes = checked_shapes(optics, positions, vectors, major, minor, angle, profile)
    values = values_of(original) + source_image(original, optics, vectors, flux, shapes)
    return like_input(map_like(original, values, uncertainty=original.uncertainty), sky)


def random_positions(
    sky: SkyMap,
    optics: Optics,
    count: int,
    rng: np.random.Generator,
    *,
    apart: float = 0.0,
    avoid: np.ndarray | None = None,
) -> np.ndarray:
    """Unit vectors spread evenly over the good pixels, ``apart`` radians from each other and a
    third of that from those to ``avoid``."""
    grid, bad = optics.grid, bad_pixels(sky).ravel()
    good = np.flatnonzero(~bad) if bad.any() else None
    chosen = np.empty((0, 3))
    for _ in range(0 if bad.all() else 200):
        index = rng.integers(grid.size, size=count) if good is None else rng.choice(good, count)
        face, x, y = grid.unravel(index)
        new = grid.face_to_vectors(face, x + rng.random(count) - 0.5, y + rng.random(count) - 0.5)
        new = new[np.isfinite(new).all(axis=1)]
        if avoid is not None:
            new = new[KDTree(avoid).query(new)[0] > apart / 3]
        chosen = np.concatenate([chosen, new])
        if apart:
            chosen = np.delete(
                chosen, KDTree(chosen).query_pairs(apart, output_type="ndarray")[:, 1], axis=0
            )
        if len(chosen) >= count:
            return chosen[:count]
    raise ValueError(f"The map's good pixels have no room for {count} sources; ask for fewer.")


def simulate_sources(
    count: int,
    *,
    like: Any,
    faintest: Any,
    slope: float = -2.5,
    fwhm: Any = None,
    pixel_window: bool | None = None,
    rng: Any = None,
) -> tuple[Any, QTable]:
    """The paper's source field: random positions, and counts dN/ds ∝ s^slope.

    Parameters
    ----------
    count
        The number of sources.
    like
        The map whose pixels, unit and beam the field takes; sources fall on its good pixels.
    faintest
        The least s: a flux density in Jy, or else the beam's peak in the map's unit.
    slope
        Below -1. The default is that of sources spread evenly through flat space.
    fwhm, pixel_window
        As for `WaveletSourceFinder`.
    rng
        A seed or a `numpy.random.Generator`.

    Returns
    -------
    field
        The sources alone.
    truth : QTable
        Their positions and fluxes, named as in a source table.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> field, truth = cw.simulate_sources(5, like=np.zeros((64, 64)), faintest=1, fwhm=3, rng=0)
    >>> truth.colnames
    ['id', 'x_centroid', 'y_centroid', 'peak', 'flux']
    """
    if count < 1 or not slope < -1:
        raise ValueError(f"count must be at least 1 and slope below -1, not {count} and {slope}.")
    sky, rng = as_map(like).compute(), np.random.default_rng(rng)
    optics = Optics.of(sky, fwhm, pixel_window)
    vectors = random_positions(sky, optics, count, rng)
    in_jansky, areas = _in_janskys(faintest), optics.pixel_areas(vectors)
    least = faintest if in_jansky else in_map_unit(faintest, sky, "faintest peak")
    sizes = least * (1 - rng.random(count)) ** (1 / (slope + 1))
    beams = beam_area(optics.beam) * relative_beam_area(optics.beam, vectors)
    integrated = _integrated(sizes if in_jansky else sizes * beams / areas, sky, optics, vectors)

    face, x, y = optics.grid.vectors_to_face(vectors)
    truth = QTable({"id": np.arange(1, count + 1), "x_centroid": x, "y_centroid": y})
    if optics.on_sky:
        truth["sky_centroid"] = to_coords(vectors, optics.grid.frame)
    truth["peak"] = integrated / beams * (sky.unit or 1)
    truth["flux"] = integrated / areas * (sky.unit or 1)
    if optics.jansky is not None:
        truth["flux_density"] = integrated * optics.jansky / unit_areas(optics, vectors) * u.Jy
    if optics.grid.n_faces > 1:
        truth["face"] = face
    return like_input(
        map_like(sky, source_image(sky, optics, vectors, integrated / areas)), like
    ), truth
