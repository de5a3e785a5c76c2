"""What is searched in a tile: one band, a combination of bands, or Q and U."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...._core import cached_property
from ....geometry import tangent_basis
from ....instrument import (
    FWHM_PER_SIGMA,
    beam_fwhm,
    beam_matrix,
    beam_modes,
    beam_transfer,
    is_round,
)
from ....maps import Optics
from ....noise import BAND_CENTRES, WAVENUMBERS, Canvas, Depth, Plane
from .. import _tuning as tuning
from ..tiles import Tile, source_width
from ._pixels import add_gaussians, covered_shares, sum_under_gaussians
from ._templates import ROUND, Templates, as_matrix, as_shape, axes_of, widths_of


@dataclass(frozen=True)
class FilterOptions:
    """As in `Canvas` and `Plane`."""

    beam_error: float
    centres: tuple[float, ...] = BAND_CENTRES
    shuns_flanks: bool = True


class Strokes(NamedTuple):
    """The Gaussians that draw some ``sources``: whose each is, its share, and its cells."""

    sources: int
    owners: np.ndarray
    weights: np.ndarray
    places: np.ndarray
    covariances: np.ndarray


def _core_reach(plane: Plane, core: np.ndarray) -> np.ndarray:
    """kᵀΣk of a beam's shape, as far as single precision can follow its Gaussian."""
    return np.minimum(plane.quadratic(plane.to_round.T @ as_matrix(core) @ plane.to_round), 60)


def plane_of(tile: Tile, optics: Optics, options: FilterOptions) -> Plane:
    width = source_width(tile, optics)
    return Plane(tile.shape, tile.steps, width, tile.smoothing, tile.spacing, options.centres)


def _pixel_modes(tile: Tile, optics: Optics, plane: Plane) -> np.ndarray | float:
    """What the pixels, and making cells of them, do to a source."""
    if tile.smoothing:
        pixel = optics.pixel_window * tile.pixel_sides.T @ tile.pixel_sides / 12
        return np.exp(-0.5 * plane.quadratic(tile.smoothing**2 * np.eye(2) + pixel))
    x, y = (np.diag(tile.pixel_sides) / (2 * np.pi)).tolist()
    return np.sinc(plane.ky * y) * np.sinc(plane.kx * x) if optics.pixel_window else 1.0


@dataclass(frozen=True, eq=False)
class Field:
    """The ``modes`` of some planes; ``unit`` turns their fluxes into rows' fluxes.

    Sources are drawn with a Gaussian beam of shape ``core``, whose modes ``rest`` then turns into
    those of the true one.
    """

    tile: Tile
    optics: Optics
    canvas: Canvas
    core: np.ndarray
    rest: np.ndarray
    modes: np.ndarray
    unit: float

    @classmethod
    def of(
        cls,
        tile: Tile,
        optics: Optics,
        options: FilterOptions,
        modes: np.ndarray,
        unit: float,
        gaps: np.ndarray,
        usable: np.ndarray,
        sigmas: Sequence[np.ndarray | None],
        transfer: np.ndarray | None,
    ) -> "Field":
        plane, stretch = plane_of(tile, optics, options), beam_matrix(optics.beam)
        core = as_shape(np.linalg.inv(stretch.T @ stretch))
        gaussian = np.exp(-0.5 * _core_reach(plane, core))
        radial = beam_transfer(optics.beam, WAVENUMBERS / (plane.sigma * plane.cell))
        # Quicker, for a round beam that has died away by the last bin.
        if is_round(optics.beam) and optics.fwhm >= 0.99 * plane.fwhm * plane.cell:
            rest = plane.per_mode(radial * np.exp(WAVENUMBERS**2 / 2))
        else:
            rest = beam_modes(optics.beam, *plane.multipoles(np.eye(2)))
            rest = rest.astype(np.complex64 if np.iscomplexobj(rest) else np.float32)
            rest *= gaussian / (gaussian**2 + np.float32(1e-11))
        rest *= _pixel_modes(tile, optics, plane)
        canvas = Canvas(
            plane,
            gaps,
            usable,
            tuple(None if one is None else Depth(one, usable, plane.fwhm) for one in sigmas),
            rest * gaussian,
            np.maximum(radial * plane.spreading(), 1e-12),
            bool(np.linalg.norm(stretch, 2) < 1.05),
            transfer,
            options.beam_error,
            options.shuns_flanks,
        )
        return cls(tile, optics, canvas, core, rest, modes, unit)

    @property
    def plane(self) -> Plane:
        return self.canvas.plane

    @property
    def fwhm(self) -> float:
        """In cells."""
        return self.plane.fwhm

    @property
    def beam_variance(self) -> float:
        """The unit of shapes, in radians²."""
        return (self.plane.sigma * self.plane.cell) ** 2

    @cached_property
    def to_sigmas(self) -> np.ndarray:
        """What turns rows of x and y into the beam's σ east and north."""
        return np.ascontiguousarray(np.linalg.inv(self.plane.to_round))

    @cached_property
    def least_variance(self) -> float:
        """Noise makes a source look narrower than the beam as often as wider, and so may a fit."""
        return -0.5 * float(axes_of(self.core)[1])

    @cached_property
    def aliasing(self) -> float:
        """The share of a source that is misfitted, as it lies beyond the Nyquist frequency."""
        sigma = self.plane.sigma * self.optics.fwhm / (self.fwhm * self.plane.cell)
        return 0.3 * float(np.exp(-0.5 * (np.pi * sigma / self.tile.spacing) ** 2))

    @property
    def beam_error(self) -> float:
        """The share of a point that its model may miss."""
        return self.canvas.beam_error + self.aliasing

    @property
    def size_error(self) -> float:
        """The shape's variance that the `beam_error` could mimic.

        A width that is wrong by a share ε changes the profile by 0.74 ε of its peak.
        """
        return 2.7 * self.beam_error

    def vectors(self, places: np.ndarray) -> np.ndarray:
        return self.tile.to_vectors(*places.T) if len(places) else np.empty((0, 3))

    def cells_to_sky(self, places: np.ndarray) -> np.ndarray:
        """At each place, the matrix from steps in x and y to radians east and north."""
        steps = np.array([[[0, 0]], [[0.5, 0]], [[0, 0.5]]])
        middle, *beside = self.vectors((places + steps).reshape(-1, 2)).reshape(3, -1, 3)
        return 2 * np.einsum("anv,snv->nas", tangent_basis(middle), np.array(beside) - middle)

    def shapes_to_sky(self, places: np.ndarray) -> np.ndarray:
        """At each place, M, for which M Σ Mᵀ is a shape's covariance along east and north."""
        return self.cells_to_sky(places) @ self.plane.to_round.T

    def shapes_from_sky(self, places: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Of covariances east and north."""
        forth, typical = self.shapes_to_sky(places), np.sqrt(self.beam_variance)
        is_known = abs(np.linalg.det(np.nan_to_num(forth)))[:, None, None] > 0
        back = np.linalg.inv(np.where(is_known, forth, typical * np.eye(2)))
        return as_shape(back @ covariances @ back.swapaxes(1, 2))

    def beam_excess(self, places: np.ndarray) -> np.ndarray:
        """The beam's shape at each place beyond the tile's, as it or the projection changes."""
        if self.optics.phase_centre is not None or not len(places):
            return np.zeros((len(places), 3))
        own = self.core * (beam_fwhm(self.optics.beam) / FWHM_PER_SIGMA) ** 2
        local = self.optics.beam_excess(np.nan_to_num(self.vectors(places), nan=3**-0.5))
        excess = self.shapes_from_sky(places, as_matrix(own) + local) - own / self.beam_variance
        # Near a pole an oblong beam turns faster than this can follow.
        return (
            excess
            * (abs(excess).max(axis=1) > 1e-4)[:, None]
            * (axes_of(excess)[1] > self.least_variance)[:, None]
        )

    def rim_depth(self, places: np.ndarray) -> np.ndarray:
        """How many FWHM inside the tile's periodic seam places lie."""
        inside = np.minimum(places, np.array(self.plane.shape[::-1]) - 1 - places)
        return inside.min(axis=-1) / self.fwhm

    def is_near_core(self, sources: np.ndarray) -> np.ndarray:
        """Whether each may share flux with a source that this tile reports."""
        reach = tuning.GROUP * self.fwhm * widths_of(sources) ** 0.5
        return self.tile.depth(*sources["place"].T) > -reach

    def room(self, sources: np.ndarray) -> np.ndarray:
        """The greatest width, in FWHM, that can be told from the seam or a gap's fill at each."""
        room = 0.5 + self.rim_depth(sources["place"]) / 1.5
        is_cut = self.cover(sources.ravel()).reshape(sources.shape) < 0.75
        return np.where(is_cut, np.minimum(room, 1.1 * tuning.SIZE_STEP), room)

    def cover(self, sources: np.ndarray) -> np.ndarray:
        """The share of each source that lies on data."""
        cover = np.ones(len(sources))
        if self.canvas.has_gaps:
            places = np.ascontiguousarray(sources["place"])
            covered_shares(self.canvas.gaps, places, widths_of(sources) * self.fwhm, cover)
        return cover

    @property
    def _blur(self) -> float:
        """A narrower Gaussian would be aliased, so it is drawn wider and then sharpened."""
        return max(1 - self.plane.sigma**2, 0)

    def strokes(self, sources: np.ndarray, templates: Templates) -> Strokes:
        parts, to_round = [], self.plane.to_round
        for number, profile in enumerate(templates.profiles):
            owners = np.flatnonzero(sources["profile"] == number)
            spreads = as_matrix(self.core + sources["excess"][owners])[:, None]
            if sources["shape"][owners].any():
                variances, axes = np.linalg.eigh(as_matrix(sources["shape"][owners]))
                variances = variances[:, None] * np.where(
                    variances[:, None] > 0, profile.multiples[:, None], number > 0
                )
                spreads = spreads + np.einsum("nak,njk,nbk->njab", axes, variances, axes)
            shape = len(owners), len(profile.weights), 3
            covariances = np.broadcast_to(as_shape(to_round.T @ spreads @ to_round), shape)
            parts.append(
                (
                    np.repeat(owners, len(profile.weights)),
                    np.tile(profile.weights, len(owners)),
                    covariances.reshape(-1, 3) + self._blur * ROUND,
                )
            )
        owners, weights, covariances = map(np.concatenate, zip(*parts, strict=True))
        places = sources["place"][owners]
        return Strokes(len(sources), owners, weights, places, np.ascontiguousarray(covariances))

    def painted(
        self, strokes: Strokes, fluxes: np.ndarray, transfer: np.ndarray | None
    ) -> np.ndarray | float:
        """The modes of sources with these fluxes, after the map-maker's ``transfer``."""
        if not len(strokes.owners):
            return 0.0
        images = np.zeros((len(self.modes), *self.plane.shape), np.float32)
        for image, flux in zip(images, fluxes.T, strict=True):
            own = flux[strokes.owners] * strokes.weights
            add_gaussians(image, strokes.places, strokes.covariances, own)
        modes = fft.rfft2(images)
        if self._blur:
            modes *= np.exp(self._blur / 2 * (self.plane.kx**2 + self.plane.ky**2))
        modes *= self.rest if transfer is None else self.rest * transfer
        return modes

    def drawn(
        self, sources: np.ndarray, templates: Templates, transfer: np.ndarray | None
    ) -> np.ndarray | float:
        """As `painted`, with the sources' own fluxes."""
        return self.painted(self.strokes(sources, templates), sources["flux"], transfer)

    def without_core(self, gain: np.ndarray) -> np.ndarray:
        """A point's filter, less the part that `gathered` applies."""
        squared = self.plane.kx**2 + self.plane.ky**2
        return gain * np.exp((_core_reach(self.plane, self.core) + self._blur * squared) / 2)

    def gathered(self, strokes: Strokes, modes: np.ndarray) -> np.ndarray:
        """Images with these modes, summed under each source: (source, plane)."""
        totals = []
        for image in fft.irfft2(modes, self.plane.shape):
            sums = np.zeros(len(strokes.owners))
            sum_under_gaussians(image, strokes.places, strokes.covariances, sums)
            totals.append(np.bincount(strokes.owners, sums * strokes.weights, strokes.sources))
        return np.column_stack(totals)
