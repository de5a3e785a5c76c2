"""Geometry of an image with a FITS WCS."""

import threading
import weakref
from functools import cached_property
from typing import Any

import numpy as np
from astropy.coordinates import BaseCoordinateFrame
from astropy.wcs import WCS, DistortionLookupTable, Sip
from astropy.wcs.utils import proj_plane_pixel_area

from ._frames import lonlat_to_vectors, vectors_to_lonlat, wcs_frame
from ._grid import Grid, Triple, over_pixels

_CYLINDRICAL = ("-CAR", "-CEA", "-MER")
# In pixels; more than single precision in a header leaves.
_EDGE_SLACK = 0.003
_KEPT = threading.local()


def binned_wcs(wcs: WCS, step: Any, first: Any) -> WCS:
    """The WCS of pixels ``step`` times as wide, the first centred on old pixel ``first``.

    Either may be a pair, for x and y.
    """
    coarse, step = wcs.deepcopy(), np.broadcast_to(step, 2).astype(float)
    coarse.wcs.crpix = (wcs.wcs.crpix - 1 - first) / step + 1
    if coarse.wcs.has_cd():
        coarse.wcs.cd = wcs.wcs.cd * step
    elif step[0] == step[1]:
        coarse.wcs.cdelt = wcs.wcs.cdelt * step
    else:
        coarse.wcs.pc = wcs.wcs.get_pc() * step
    if wcs.sip is not None:
        terms = [getattr(wcs.sip, name) for name in ("a", "b", "ap", "bp")]
        scaled = (
            t if t is None else t * np.prod(step ** np.indices(t.shape).T, -1).T / step[k % 2]
            for k, t in enumerate(terms)
        )
        coarse.sip = Sip(*scaled, coarse.wcs.crpix)
    for k, name in enumerate(("cpdis1", "cpdis2", "det2im1", "det2im2")):
        if (table := getattr(wcs, name)) is not None:
            placed = (
                table.crpix,
                tuple((np.array(table.crval) - 1 - first) / step + 1),
                tuple(np.array(table.cdelt) / step),
            )
            setattr(
                coarse, name, DistortionLookupTable(table.data / np.float32(step[k % 2]), *placed)
            )
    coarse.array_shape = None
    return coarse


def _centred(wcs: WCS, shape: tuple[int, ...]) -> WCS:
    """Move a cylindrical projection's reference to the image's middle, in place.

    wcslib takes pixels over 180° from the reference to be off the sky.
    """
    core = wcs.wcs
    if core.ctype[0][-4:] in _CYLINDRICAL and core.crval[core.lat] == 0:
        steps, middle = wcs.pixel_scale_matrix, (shape[1 - core.lng] + 1) / 2
        shift = (middle - core.crpix[core.lng]) * steps[core.lng, core.lng]
        if not (steps[0, 1] or steps[1, 0] or wcs.has_distortion) and core.latpole > 0 and shift:
            core.crval[core.lng] = (core.crval[core.lng] + shift) % 360
            core.crpix[core.lng] = middle
            core.set()
    return wcs


class FlatGrid(Grid):
    n_faces = 1

    def __init__(self, shape: tuple[int, ...], wcs: WCS | None) -> None:
        self.shape = shape
        self.given_wcs = wcs

    @property
    def on_sky(self) -> bool:
        return self.given_wcs is not None and self.given_wcs.has_celestial

    @property
    def wcs(self) -> WCS:
        """A private copy, as wcslib's state cannot be shared between threads."""
        if self.given_wcs is None or not self.on_sky:
            raise ValueError(
                "This image has no celestial WCS, so its place and scale on the sky are unknown; "
                "make it a FlatMap(data, wcs=...)."
            )
        return _centred(self.given_wcs.deepcopy(), self.shape)

    def _thread_wcs(self) -> WCS:
        """This thread's `wcs`, kept while it works on one grid, as copying takes a millisecond."""
        if getattr(_KEPT, "grid", lambda: None)() is not self:
            _KEPT.wcs, _KEPT.grid = self.wcs, weakref.ref(self)
        return _KEPT.wcs

    @cached_property
    def frame(self) -> BaseCoordinateFrame:
        return wcs_frame(self.wcs)

    @property
    def face_shape(self) -> tuple[int, int]:
        return self.shape[0], self.shape[1]

    @cached_property
    def wraps(self) -> bool | None:
        """Whether the last column is followed by the first; None if they meet in another way."""
        rows, columns = self.shape
        y = np.array([[0.25], [0.5], [0.75]]) * (rows - 1)
        points = self.face_to_vectors(0, np.array([columns - 2, columns - 1, 0, 1]), y)
        steps = np.linalg.norm(np.diff(points, axis=1), axis=-1)
        if columns <= 8 or not steps[1, 1] < 3 * self.pixel_size:
            return False
        return True if np.all(np.ptp(steps, axis=1) < 0.01 * steps[:, 0]) else None

    @cached_property
    def _sampled_areas(self) -> np.ndarray:
        rows, columns = self.shape
        y, x = np.meshgrid(np.linspace(0, rows - 1, 9), np.linspace(0, columns - 1, 9))
        return np.linalg.norm(np.cross(*self.pixel_sides(0, x, y)), axis=-1)

    @cached_property
    def pixel_area(self) -> float:
        areas = self._sampled_areas
        if np.any(areas > 0):
            return float(np.median(areas[areas > 0]))
        return float(proj_plane_pixel_area(self.wcs) * np.radians(1) ** 2)

    def pixel_areas(self) -> np.ndarray | float:
        if np.ptp(self._sampled_areas) < 1e-5 * self.pixel_area:
            return self.pixel_area
        return over_pixels(lambda k: self.areas_at(*self.unravel(k)), self).reshape(self.shape)

    def face_to_vectors(self, face: np.ndarray | int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        wcs, pixel = self._thread_wcs(), np.array(np.broadcast_arrays(x, y), float)
        world = np.array(wcs.all_pix2world(*pixel, 0))
        if wcs.wcs.ctype[0][-4:] in _CYLINDRICAL and (lost := np.isnan(world[0])).any():
            # Rounding in the header may put a row on a pole, or an edge at 180°, a hair past it.
            inwards = np.sign((np.array(self.shape[::-1])[:, None] - 1) / 2 - pixel[:, lost])
            world[:, lost] = wcs.all_pix2world(*(pixel[:, lost] + _EDGE_SLACK * inwards), 0)
        return lonlat_to_vectors(world[wcs.wcs.lng], world[wcs.wcs.lat])

    def vectors_to_face(self, vectors: np.ndarray) -> Triple:
        wcs = self._thread_wcs()
        world = vectors_to_lonlat(vectors)
        x, y = wcs.all_world2pix(*(world if wcs.wcs.lng == 0 else world[::-1]), 0, quiet=True)
        if wcs.has_distortion:  # its polynomials fold distant sky back onto the image
            error = np.linalg.norm(self.face_to_vectors(0, x, y) - vectors, axis=-1)
            x = np.where(error < self.pixel_size, x, np.nan)
        return np.zeros(np.shape(x), np.int64), x, y

    def index(self, face: np.ndarray | int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * self.shape[1] + x

    def unravel(self, index: np.ndarray) -> Triple:
        y, x = np.divmod(index, self.shape[1])
        return np.zeros_like(x), x, y
