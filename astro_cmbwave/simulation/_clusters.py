"""Galaxy clusters drawn on to a map's own pixels."""

from collections.abc import Callable
from typing import Any

import astropy.units as u
import numpy as np
from scipy.special import j0

from ..geometry import change_frame
from ..instrument import (
    CLUSTER_EDGE,
    FWHM_PER_SIGMA,
    PressureProfile,
    angle_in_radians,
    beam_fwhm,
    beam_reach,
    beam_transfer,
    is_psf,
    is_varying,
    pressure_profile,
    relative_beam_area,
)
from ..maps import (
    Optics,
    SkyMap,
    as_map,
    is_list_of_maps,
    like_input,
    map_like,
    value_per_y,
    values_of,
)
from ._paint import Group, paint, radial
from ._sources import unit_areas


def _smoothed(
    profile: PressureProfile, size: float, beam: Any, radius: float
) -> Callable[[np.ndarray], np.ndarray]:
    """A cluster of Y = 1 through the beam, by angle out to ``radius``."""
    from scipy.interpolate import CubicSpline  # slow to import, and a search does without

    most = 5 * FWHM_PER_SIGMA / beam_fwhm(beam)
    count = int(np.clip(2 * most * radius, 512, 2**14))
    ell = (np.arange(count) + 0.5) * most / count
    terms = (
        ell * beam_transfer(beam, ell) * profile.transform(ell * size) * most / count / (2 * np.pi)
    )
    nodes = radius * np.linspace(0, 1, 96) ** 2
    values = np.einsum("nl,l->n", j0(nodes[:, None] * ell), terms)
    spline = CubicSpline(nodes, values - values[-1])
    return lambda angle: spline(np.minimum(angle, radius))


def cluster_image(
    sky: SkyMap,
    optics: Optics,
    vectors: np.ndarray,
    y0: Any,
    theta500: Any,
    profile: PressureProfile,
) -> np.ndarray:
    """The clusters alone, in the map's shape and precision."""
    if not optics.on_sky:
        raise ValueError(
            "Clusters have sizes on the sky, so the image needs a celestial WCS; give it one."
        )
    sizes, y0 = angle_in_radians(theta500, "theta500"), u.Quantity(y0, u.one).value
    if not {np.shape(sizes), np.shape(y0)} <= {(), (len(vectors),)} or not np.isfinite(y0).all():
        raise ValueError(
            f"Give one finite y0 and theta500, or one of each for the {len(vectors)} positions."
        )
    sizes = np.broadcast_to(sizes, len(vectors))
    integrated = y0 * profile.area * sizes**2 * value_per_y(sky) * unit_areas(optics, vectors)
    image = np.zeros(optics.grid.size, values_of(sky).dtype)
    areas = relative_beam_area(optics.beam, vectors)
    for size, area in np.unique(np.column_stack([sizes, areas]), axis=0).tolist():
        beam, reach = optics.beam, 2.5 * optics.fwhm * np.sqrt(area)
        if is_varying(beam):
            beam = beam_fwhm(beam) * np.sqrt(area) * u.rad
        radius = CLUSTER_EDGE * size + (beam_reach(beam) if is_psf(beam) else reach)
        rows = np.flatnonzero((sizes == size) & (areas == area))
        smoothed = radial(_smoothed(profile, size, beam, radius), np.eye(2))
        paint(image, optics, vectors, integrated, Group(rows, smoothed, radius))
    return image.reshape(sky.shape)


def add_clusters(
    sky: Any,
    positions: Any,
    y0: Any,
    theta500: Any,
    *,
    profile: Any = None,
    fwhm: Any = None,
    pixel_window: bool | None = None,
) -> Any:
    """A map, or a list of bands, with the thermal SZ signal of clusters added.

    Parameters
    ----------
    sky
        A map of Compton y or one with a frequency, or a list of them.
    positions
        A SkyCoord, a table or, on an image, (x, y) pairs.
    y0, theta500
        The central Compton y before the beam, and the angle of R500: one for all, or one for each.
    profile, fwhm, pixel_window
        As for `ClusterFinder`. An elliptical beam counts as the round one of its area, and a
        PSF as its mean over directions.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.coordinates import SkyCoord
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.zeros(12 * 128**2), unit="y", beam=1 * u.deg)
    >>> coma = SkyCoord(58.1, 87.9, unit="deg", frame="galactic")
    >>> print(f"{cw.add_clusters(sky, coma, 1e-4, 45 * u.arcmin).data.max():.0e}")
    1e-05
    """
    shape, bands = pressure_profile(profile), list(sky) if is_list_of_maps(sky) else [sky]
    results, first = [], Optics.of(as_map(bands[0]), fwhm, pixel_window, fluxes=False)
    vectors = first.locate(positions)
    for band in bands:
        original = as_map(band).compute()
        optics = Optics.of(original, fwhm, pixel_window, fluxes=False)
        own = change_frame(vectors, first.grid.frame, optics.grid.frame)
        values = values_of(original) + cluster_image(original, optics, own, y0, theta500, shape)
        results.append(
            like_input(map_like(original, values, uncertainty=original.uncertainty), band)
        )
    return results if is_list_of_maps(sky) else results[0]
