"""A beam that is given as an image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ._ellipses import FWHM_PER_SIGMA, ellipse_of

# The transform fades within this share of the Nyquist frequency to either side of it, as a raised
# cosine. That leaves the image's own samples as they are, and rings less than a sharp cut.
_FADE = 0.1


@dataclass(frozen=True, eq=False)
class PSF:
    """Samples of the response to a point at the (x, y) of ``centre``.

    ``steps`` turns pixels along x and y into radians east and north or, ``in_pixels``, into a
    map's own x and y. ``blur`` is the variance of a Gaussian that has smoothed it since.
    """

    image: np.ndarray
    centre: tuple[float, float]
    steps: np.ndarray
    in_pixels: bool = False
    blur: float = 0.0

    @property
    def sky_steps(self) -> np.ndarray:
        if self.in_pixels:
            raise ValueError(
                "This PSF is in a map's pixels, so its size on the sky is unknown; make it the "
                "beam of a map with a WCS, or give Beam.from_image its pixel size."
            )
        return self.steps

    @cached_property
    def _brightest(self) -> tuple[int, int]:
        y, x = np.unravel_index(self.image.argmax(), self.image.shape)
        return int(y), int(x)

    def _island(self, level: float) -> np.ndarray:
        labels = ndimage.label(self.image > level * self.image.max())[0]
        return labels == labels[self._brightest]

    def _offsets(self, chosen: np.ndarray) -> np.ndarray:
        return np.array(np.nonzero(chosen)[::-1]) - np.array(self.centre)[:, None]

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """Radians per pixel, and the transform at those along y and along x."""
        side = max(self.image.shape)
        count = max(2 * side, min(8 * side, 1024), 256)
        half = int(count * (1 + _FADE) / 2) + 3
        k = np.arange(-half, half + 1) * (2 * np.pi / count)
        fade = 0.5 - 0.5 * np.sin(np.pi / 2 * np.clip((abs(k) / np.pi - 1) / _FADE, -1, 1))
        along_y, along_x = (
            fade[:, None] * np.exp(-1j * k[:, None] * (np.arange(n) - middle))
            for n, middle in zip(self.image.shape, self.centre[::-1], strict=True)
        )
        # Negative lobes may leave a sum of 0, and then the central lobe stands for the flux.
        flux = max(self.image.sum(), self.image[self._island(0)].sum())
        table = along_y @ (self.image / flux) @ along_x.T
        if self.blur:
            table *= np.exp(-0.5 * self.blur * np.hypot(*self._on_sky(k)) ** 2)
        return k, table if abs(table.imag).max() > 1e-6 else table.real.copy()

    def _on_sky(self, k: np.ndarray) -> list[np.ndarray]:
        return [x * k + y * k[:, None] for x, y in np.linalg.inv(self.sky_steps).T]

    @cached_property
    def _spline(self) -> np.ndarray:
        table = self._table[1]
        return ndimage.spline_filter(table, output=table.dtype)

    def modes(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The transform at wavenumbers per radian, in their precision."""
        k, table = self._table
        places = np.array(
            [a * east + b * north for a, b in (self.sky_steps.T[::-1] / (k[1] - k[0])).tolist()]
        )
        kind = np.result_type(places, np.complex64 if np.iscomplexobj(table) else np.float32)
        return ndimage.map_coordinates(
            self._spline, places.reshape(2, -1) + np.float64(len(k) // 2), kind, prefilter=False
        ).reshape(places.shape[1:])

    @cached_property
    def peak(self) -> tuple[float, np.ndarray]:
        """The greatest response, per pixel and for a flux of 1, and its (x, y) from the centre."""
        k, table = self._table
        near = np.linspace(-1, 1, 201)
        y, x = (near + at - mid for at, mid in zip(self._brightest, self.centre[::-1], strict=True))
        fine = (np.exp(1j * y[:, None] * k) @ table @ np.exp(1j * k[:, None] * x)).real
        row, column = np.unravel_index(fine.argmax(), fine.shape)
        return float(fine.max() * ((k[1] - k[0]) / (2 * np.pi)) ** 2), np.array([x[column], y[row]])

    @property
    def area(self) -> float:
        """In the square of the unit of `steps`."""
        return float(abs(np.linalg.det(self.steps)) / self.peak[0])

    @cached_property
    def ellipse(self) -> np.ndarray:
        """Of the Gaussian with this solid angle and the core's shape."""
        core = self._island(0.1)
        weights = self.image[core] - 0.1 * self.image.max()
        moments = np.cov(self._offsets(core), aweights=weights, ddof=0) + 1e-2 * np.eye(2)
        steps = np.diag([-1, 1]) @ self.steps if self.in_pixels else self.steps
        major, minor, angle = ellipse_of(steps @ moments @ steps.T + self.blur * np.eye(2))
        scale = FWHM_PER_SIGMA * np.sqrt(self.area / (2 * np.pi * major * minor))
        return np.array([major * scale, minor * scale, angle])

    @cached_property
    def reach(self) -> float:
        """The angle beyond which it is nothing."""
        held = self.sky_steps @ self._offsets(abs(self.image) > 1e-6 * self.image.max())
        spread = 3 * np.linalg.norm(self.steps, 2) + 5 * np.sqrt(self.blur)
        return float(np.hypot(*held).max() + spread)

    @cached_property
    def limit(self) -> float:
        """The wavenumber, east or north, beyond which it passes next to nothing."""
        k, table = self._table
        return float(max(abs(one[abs(table) > 1e-4]).max() for one in self._on_sky(k)))

    @cached_property
    def rings(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Wavenumbers, the transform's mean round each, and the most that it departs from that."""
        ell = np.linspace(0, 1.5 * self.limit, 2048)
        turn = np.pi * (np.arange(64)[:, None] + 0.5) / 64
        modes = self.modes(ell * np.sin(turn), ell * np.cos(turn))
        mean = modes.real.mean(axis=0)
        return ell, mean, float(abs(modes - mean).max())
