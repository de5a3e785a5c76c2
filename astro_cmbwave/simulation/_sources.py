"""Point sources drawn on to a map's own pixels."""

from collections.abc import Callable, Iterator
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.spatial import KDTree

from ..geometry import pixels_near, tangent_basis, to_coords
from ..instrument import beam_area, beam_fwhm, beam_matrix, beam_profile, is_tabulated
from ..maps import Optics, SkyMap, as_map, bad_pixels, in_map_unit, like_input, map_like, values_of


def _in_janskys(flux: Any) -> bool:
    return isinstance(flux, u.Quantity) and flux.unit.is_equivalent(u.Jy)


def _integrated(flux: Any, sky: SkyMap, optics: Optics, vectors: np.ndarray) -> np.ndarray:
    """Fluxes in map units times steradians."""
    if _in_janskys(flux):
        if optics.jansky is None:
            raise u.UnitsError(
                "Janskys need the map's unit, WCS and frequency; give it those, or give fluxes in "
                "its unit."
            )
        return np.broadcast_to(flux.to_value(u.Jy) / optics.jansky, len(vectors))
    return np.asarray(in_map_unit(flux, sky, "flux"), dtype=float) * optics.pixel_areas(vectors)


def _offsets(
    optics: Optics, centres: np.ndarray, face: Any, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """East and north, as sines, from each centre to some points of its pixel."""
    grid = optics.grid
    if optics.phase_centre is None:
        axes = np.array(tangent_basis(centres))
        return np.einsum("anj,pnj->apn", axes, grid.face_to_vectors(face, x, y))
    axes = np.array(tangent_basis(grid.face_to_vectors(0, *np.array(optics.phase_centre))))
    _, x0, y0 = grid.vectors_to_face(centres)
    steps = axes @ grid.pixel_sides(0, *np.array(optics.phase_centre)[:, None])[:, 0].T
    return np.einsum("ab,bpn->apn", steps, np.broadcast_arrays(x - x0, y - y0))


def painted(
    optics: Optics,
    vectors: np.ndarray,
    integrated: np.ndarray,
    profile: Callable[[np.ndarray], np.ndarray],
    radius: float,
    width: float,
    stretch: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pixels and their values, for objects whose ``profile`` has detail ``width`` pixels wide."""
    grid = optics.grid
    order = int(np.clip(np.ceil(5 / width), 2, 16)) if optics.pixel_window else 1
    nodes, weights = np.polynomial.legendre.leggauss(order)
    radius *= 1 if optics.phase_centre is None else 2  # pixels grow away from it
    for source, index, _ in pixels_near(grid, vectors, min(radius, np.pi / 2)):
        face, x, y = grid.unravel(index)
        mean = np.zeros(len(index))
        for dy, weight in zip(nodes / 2, weights, strict=True):
            offsets = _offsets(optics, vectors[source], face, x + nodes[:, None] / 2, y + dy)
            sine = np.linalg.norm(np.einsum("ab,bpn->apn", stretch, offsets), axis=0)
            mean += weight / 4 * (weights @ np.nan_to_num(profile(np.arcsin(np.minimum(sine, 1)))))
        if optics.per_pixel:
            mean *= grid.areas_at(face, x, y) / grid.pixel_area
        yield index, mean * integrated[source]


def source_image(sky: SkyMap, optics: Optics, vectors: np.ndarray, flux: Any) -> np.ndarray:
    """The sources alone, in the map's shape and precision."""
    grid, beam = optics.grid, optics.beam
    if np.shape(flux) not in ((), (len(vectors),)):
        raise ValueError(
            f"There are {len(vectors)} positions but fluxes of shape {np.shape(flux)}."
        )
    integrated, stretch = _integrated(flux, sky, optics, vectors), beam_matrix(beam)
    # A beam far below the pixel is a point; we widen it just enough to be sampled.
    width = beam_fwhm(beam) / grid.pixel_size
    widen = max(0.25 / width, 1) if optics.pixel_window else 1
    radius = (5 if is_tabulated(beam) else 2.3) * optics.fwhm * float(np.linalg.norm(stretch, 2))
    image = np.zeros(grid.size, values_of(sky).dtype)

    def profile(angle: np.ndarray) -> np.ndarray:
        return beam_profile(beam, angle / widen) / widen**2

    for index, values in painted(optics, vectors, integrated, profile, radius, width, stretch):
        np.add.at(image, index, values)
    return image.reshape(sky.shape)


def add_sources(
    sky: Any, positions: Any, flux: Any, *, fwhm: Any = None, pixel_window: bool | None = None
) -> Any:
    """A map with point sources added.

    Parameters
    ----------
    sky
        A map or any image.
    positions
        A SkyCoord, a source table or, on an image, (x, y) pairs.
    flux
        One for all or one for each: in Jy, or summed over pixels in the map's unit.
    fwhm, pixel_window
        As for `WaveletSourceFinder`.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> print(cw.add_sources(np.zeros((32, 32)), [(12.5, 20)], 7.0, fwhm=3).sum().round(3))
    7.0
    """
    original = as_map(sky).compute()
    optics = Optics.of(original, fwhm, pixel_window, fluxes=_in_janskys(flux))
    values = values_of(original) + source_image(original, optics, optics.locate(positions), flux)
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
    integrated = _integrated(
        sizes if in_jansky else sizes * beam_area(optics.beam) / areas, sky, optics, vectors
    )

    face, x, y = optics.grid.vectors_to_face(vectors)
    truth = QTable({"id": np.arange(1, count + 1), "x_centroid": x, "y_centroid": y})
    if optics.on_sky:
        truth["sky_centroid"] = to_coords(vectors, optics.grid.frame)
    truth["peak"] = integrated / beam_area(optics.beam) * (sky.unit or 1)
    truth["flux"] = integrated / areas * (sky.unit or 1)
    if optics.jansky is not None:
        truth["flux_density"] = integrated * optics.jansky * u.Jy
    if optics.grid.n_faces > 1:
        truth["face"] = face
    return like_input(
        map_like(sky, source_image(sky, optics, vectors, integrated / areas)), like
    ), truth
