"""Our grids behind astropy's APE 14 interface."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs.wcsapi import BaseLowLevelWCS, HighLevelWCSMixin

from ._frames import lonlat_to_vectors, vectors_to_lonlat
from ._grid import Grid, SphereGrid

_PHYSICAL_TYPES = {
    "galactic": ["pos.galactic.lon", "pos.galactic.lat"],
    "ecliptic": ["pos.ecliptic.lon", "pos.ecliptic.lat"],
    "equatorial": ["pos.eq.ra", "pos.eq.dec"],
}


class _GridWCS(BaseLowLevelWCS, HighLevelWCSMixin):
    world_n_dim = 2

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def world_axis_units(self) -> list[str]:
        return ["deg", "deg"]

    @property
    def world_axis_object_components(self) -> list[tuple[str, int, str]]:
        return [("sky", 0, "spherical.lon.degree"), ("sky", 1, "spherical.lat.degree")]

    @property
    def world_axis_object_classes(self) -> dict[str, Any]:
        return {"sky": (SkyCoord, (), {"frame": self._grid.frame, "unit": (u.deg, u.deg)})}


class SphereWCS(_GridWCS):
    """For a spherical map, whose one pixel axis is the pixel number."""

    pixel_n_dim = 1
    _grid: SphereGrid

    @property
    def array_shape(self) -> tuple[int]:
        return (self._grid.size,)

    pixel_shape = array_shape

    @property
    def world_axis_physical_types(self) -> list[str]:
        return _PHYSICAL_TYPES[self._grid.frame_name]

    def pixel_to_world_values(self, pixel: Any) -> tuple[np.ndarray, np.ndarray]:
        pixel = np.rint(np.asarray(pixel, dtype=float))
        valid = (pixel >= 0) & (pixel < self._grid.size)
        centres = self._grid.centres(np.where(valid, pixel, 0).astype(np.int64))
        return vectors_to_lonlat(np.where(valid[..., None], centres, np.nan))

    def world_to_pixel_values(self, lon: Any, lat: Any) -> np.ndarray:
        lon, lat = np.broadcast_arrays(lon, lat)
        valid = np.isfinite(lon) & np.isfinite(lat)
        vectors = lonlat_to_vectors(np.where(valid, lon, 0), np.where(valid, lat, 0))
        return np.where(valid, self._grid.nearest(vectors), np.nan)


class FaceWCS(_GridWCS):
    """For one face, from the pixel (x, y) on.

    Unlike a FITS WCS, it keeps an ecliptic frame and holds up to the very edge of a face.
    """

    pixel_n_dim = 2
    world_axis_physical_types = (None, None)

    def __init__(self, grid: Grid, face: int = 0, x: float = 0, y: float = 0) -> None:
        super().__init__(grid)
        self._face, self._x, self._y = face, x, y

    def pixel_to_world_values(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        return vectors_to_lonlat(self._grid.face_to_vectors(self._face, x + self._x, y + self._y))

    def world_to_pixel_values(self, lon: Any, lat: Any) -> tuple[np.ndarray, np.ndarray]:
        face, x, y = self._grid.vectors_to_face(lonlat_to_vectors(lon, lat))
        return np.where(face == self._face, x - self._x, np.nan), y - self._y
