"""Celestial frames, and positions as unit vectors."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import (
    ICRS,
    BarycentricMeanEcliptic,
    BaseCoordinateFrame,
    Galactic,
    SkyCoord,
    Supergalactic,
    UnitSphericalRepresentation,
)
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from .._core import thread_map

# Positions that are converted at once, so that they stay in the cache.
_RUN = 2**16

FRAMES = {"galactic": Galactic(), "ecliptic": BarycentricMeanEcliptic(), "equatorial": ICRS()}

_SPELLINGS = {
    "galactic": ("g", "gal", "galactic", "galactique"),
    "ecliptic": (
        *("e", "ecl", "ecliptic", "eclipticj2000", "ecliptic2000", "barycentricmeanecliptic"),
    ),
    "equatorial": (
        *("c", "q", "cel", "celestial", "eq", "equ", "equatorial", "equatorialj2000"),
        *("icrs", "fk5", "j2000", "radec"),
    ),
}


def frame_name(frame: Any) -> str:
    """Our name for a frame given by any usual spelling, or as an astropy frame."""
    if isinstance(frame, BaseCoordinateFrame):
        if not frame.is_equivalent_frame(type(frame)()):
            raise ValueError(f"{frame!r} is not at J2000; use one of {', '.join(FRAMES)}.")
        frame = frame.name
    spelling = "".join(filter(str.isalnum, str(frame))).lower()
    for name, spellings in _SPELLINGS.items():
        if spelling in spellings:
            return name
    raise ValueError(f"Unknown frame {frame!r}; use one of {', '.join(FRAMES)}.")


def wcs_frame(wcs: WCS) -> BaseCoordinateFrame:
    """The frame of a celestial WCS. astropy itself takes ecliptic axes for equatorial ones."""
    if wcs.wcs.ctype[wcs.wcs.lng].startswith("ELON"):
        equinox = wcs.wcs.equinox
        return BarycentricMeanEcliptic(equinox=f"J{equinox if np.isfinite(equinox) else 2000}")
    if wcs.wcs.ctype[wcs.wcs.lng].startswith("SLON"):
        return Supergalactic()
    return wcs_to_celestial_frame(wcs)


def lonlat_to_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors, along the last axis, from degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def vectors_to_lonlat(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude in [0, 360) and latitude, in degrees."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def to_coords(vectors: np.ndarray, frame: BaseCoordinateFrame) -> SkyCoord:
    lon, lat = vectors_to_lonlat(vectors)
    return SkyCoord(lon * u.deg, lat * u.deg, frame=frame)


def to_vectors(coords: SkyCoord, frame: BaseCoordinateFrame) -> np.ndarray:
    if not isinstance(coords, SkyCoord | BaseCoordinateFrame):
        raise TypeError(f"Positions must be a SkyCoord, not {type(coords).__name__}.")
    coords = SkyCoord(coords)
    plain = coords.unmasked if coords.masked else coords
    direction = plain.transform_to(frame, merge_attributes=False).frame.represent_as(
        UnitSphericalRepresentation
    )
    lon, lat = (one.ravel() for one in (direction.lon, direction.lat))
    vectors = np.empty((len(lon), 3))

    def fill(start: int) -> None:
        run = slice(start, start + _RUN)
        vectors[run] = lonlat_to_vectors(lon[run].deg, lat[run].deg)

    list(thread_map(fill, range(0, len(lon), _RUN)))
    vectors = vectors.reshape(*direction.shape, 3)
    return np.where(coords.mask[..., None], np.nan, vectors) if coords.masked else vectors


def change_frame(
    vectors: np.ndarray, source: BaseCoordinateFrame, target: BaseCoordinateFrame
) -> np.ndarray:
    if source.is_equivalent_frame(target):
        return vectors
    if "fk4" in (source.name, target.name):  # its aberration terms are no rotation
        return to_vectors(to_coords(vectors, source), target)
    return vectors @ to_vectors(to_coords(np.eye(3), source), target)


def tangent_basis(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors to the east and to the north; on a pole, those of longitude 0."""
    lon = np.arctan2(vectors[..., 1], vectors[..., 0])
    (x, y, z), c, s = np.moveaxis(vectors, -1, 0), np.cos(lon), np.sin(lon)
    return np.stack([-s, c, np.zeros_like(c)], -1), np.stack([-z * c, -z * s, x * c + y * s], -1)


def north_angle(
    vectors: np.ndarray, source: BaseCoordinateFrame, target: BaseCoordinateFrame
) -> np.ndarray:
    """What to add to position angles at these ``source`` vectors to have them in ``target``."""
    north = change_frame(tangent_basis(vectors)[1], source, target)
    axes = tangent_basis(change_frame(vectors, source, target))
    return np.arctan2(*(np.sum(axis * north, axis=-1) for axis in axes))


def make_wcs(projection: str, frame: str, *, longitude: float = 0.0) -> WCS:
    """A FITS WCS whose native sphere is ``frame``, turned to ``longitude``; scale left unset.

    Ecliptic axes are mislabelled by astropy and refused by reproject, so for that frame we
    write the very same grid as an oblique projection in ICRS.
    """
    wcs = WCS(naxis=2)
    axes = ("GLON", "GLAT") if frame == "galactic" else ("RA--", "DEC-")
    wcs.wcs.ctype = [f"{axis}-{projection}" for axis in axes]
    wcs.wcs.cunit = ["deg", "deg"]
    wcs.wcs.crval = [longitude, 0.0]
    if frame != "galactic":
        wcs.wcs.radesys = "ICRS"
    if frame == "ecliptic":
        origin = SkyCoord(longitude * u.deg, 0 * u.deg, frame=FRAMES[frame]).icrs
        pole = SkyCoord(0 * u.deg, 90 * u.deg, frame=FRAMES[frame]).icrs
        celestial_pole = SkyCoord(0 * u.deg, 90 * u.deg).transform_to(FRAMES[frame])
        wcs.wcs.crval = [origin.ra.deg, origin.dec.deg]
        wcs.wcs.lonpole = celestial_pole.lon.deg - longitude
        wcs.wcs.latpole = pole.dec.deg
    return wcs
