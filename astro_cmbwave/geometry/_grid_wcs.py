"""An APE 14 WCS for spherical maps, whose one pixel axis is the pixel number."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs.wcsapi import BaseLowLevelWCS, HighLevelWCSMixin

from ._frames import lonlat_to_vectors, vectors_to_lonlat
from ._grid import SphereGrid

_PHYSICAL_TYPES = {
    "galactic": ["pos.galactic.lon", "pos.galactic.lat"],
    "ecliptic": ["pos.ecliptic.lon", "pos.ecliptic.lat"],
    "equatorial": ["pos.eq.ra", "pos.eq.dec"],
}


class SphereWCS(BaseLowLevelWCS, HighLevelWCSMixin):
    pixel_n_dim = 1
    world_n_dim = 2

    def __init__(self, grid: SphereGrid) -> None:
        self._grid = grid

    @property
    def array_shape(self) -> tuple[int]:
        return (self._grid.size,)

    pixel_shape = array_shape

    @property
    def world_axis_physical_types(self) -> list[str]:
        return _PHYSICAL_TYPES[self._grid.frame_name]

    @property
    def world_axis_units(self) -> list[str]:
        return ["deg", "deg"]

    @property
    def world_axis_object_components(self) -> list[tuple[str, int, str]]:
        return [("sky", 0, "spherical.lon.degree"), ("sky", 1, "spherical.lat.degree")]

    @property
    def world_axis_object_classes(self) -> dict[str, Any]:
        return {"sky": (SkyCoord, (), {"frame": self._grid.frame, "unit": (u.deg, u.deg)})}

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
