"""The public beam, and how maps and files hold one."""

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS, WCSCOMPARE_ANCILLARY

from ..geometry import FlatGrid, Grid, north_angle, pixel_steps, to_vectors
from ._beam import (
    beam_area,
    beam_ellipse,
    beam_parts,
    beam_text,
    form_of,
    is_in_pixels,
    mean_window,
    window_of_profile,
)
from ._beam_inputs import checked_form, image_form, map_form, psf_form
from ._beam_map import BeamMap
from ._ellipses import ellipse_of
from ._psf import PSF


def _degrees(angle: Any, name: str) -> Any:
    if not (isinstance(angle, u.Quantity) and angle.unit.is_equivalent(u.deg)):
        raise u.UnitsError(f"The beam's {name} needs a unit of angle; multiply it by u.deg.")
    return angle.to_value(u.deg)


def _same(one: Any, other: Any) -> bool:
    """To within the rounding of a FITS header."""
    if isinstance(one, WCS):
        return bool(one.wcs.compare(other.wcs, WCSCOMPARE_ANCILLARY, 1e-10))
    is_alike = np.shape(one) == np.shape(other)
    return is_alike and bool(u.allclose(one, other, rtol=1e-12, equal_nan=True))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Beam:
    """The response of an instrument to a point.

    Parameters
    ----------
    beam
        A FWHM, ``(major, minor, position angle)``, an array b_ell, or radio_beam's ``Beam``; or,
        in a map's own pixels, an `~astropy.convolution.Kernel2D` or a PSF model of photutils.
        The class methods make the other kinds.

    Examples
    --------
    >>> import astropy.units as u
    >>> import astro_cmbwave as cw
    >>> beam = cw.Beam.gaussian(9 * u.arcmin, 4 * u.arcmin, 30 * u.deg)
    >>> print(f"{beam.fwhm:.1f}, {beam.solid_angle.to(u.arcmin**2):.1f}")
    6.0 arcmin, 40.8 arcmin2
    """

    _form: Any

    def __init__(self, beam: Any) -> None:
        form = checked_form(form_of(beam))
        object.__setattr__(self, "_form", form.copy() if isinstance(form, np.ndarray) else form)

    @classmethod
    def gaussian(
        cls, major: u.Quantity, minor: u.Quantity | None = None, angle: u.Quantity | None = None
    ) -> "Beam":
        """A Gaussian beam.

        Parameters
        ----------
        major, minor
            The FWHMs. Without ``minor`` it is round.
        angle
            Of the major axis, east of north; by default 0.

        Returns
        -------
        Beam

        Examples
        --------
        >>> import astropy.units as u
        >>> import astro_cmbwave as cw
        >>> cw.Beam.gaussian(5 * u.arcmin)
        <Beam 5.0000 arcmin>
        """
        angle = 0 * u.deg if angle is None else angle
        parts = {"major": major, "minor": major if minor is None else minor, "angle": angle}
        for name, part in parts.items():
            if np.ndim(degrees := _degrees(part, name)) or not np.isfinite(degrees):
                raise ValueError(f"The beam's {name} must be one finite angle, not {part}.")
        return cls(major if minor is None else (major, minor, angle))

    @classmethod
    def from_window(cls, window: Any) -> "Beam":
        """A round beam from its transform.

        Parameters
        ----------
        window
            b_ell from ell = 0, near 1 at low ell.

        Returns
        -------
        Beam

        Examples
        --------
        >>> import numpy as np
        >>> import astro_cmbwave as cw
        >>> cw.Beam.from_window(np.exp(-((np.arange(500) / 100) ** 2)))
        <Beam tabulated to ell 499>
        """
        return cls(np.asarray(u.Quantity(window, u.one)))

    @classmethod
    def from_profile(cls, radius: u.Quantity, response: Any) -> "Beam":
        """A round beam from its radial profile.

        Parameters
        ----------
        radius
            Angles that rise from the centre.
        response
            At each, in any linear unit, out to where it is nearly 0.

        Returns
        -------
        Beam

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> import astro_cmbwave as cw
        >>> r = np.linspace(0, 3, 100)
        >>> print(f"{cw.Beam.from_profile(r * u.deg, 0.5 ** (4 * r**2)).fwhm:.0f}")
        60 arcmin
        """
        angle, values = np.radians(_degrees(radius, "radius")), np.asarray(response, float)
        is_table = np.ndim(angle) == 1 and values.shape == angle.shape and len(angle) >= 4
        if not (is_table and 0 <= angle[0] < angle[-1] <= np.pi and np.all(np.diff(angle) > 0)):
            raise ValueError(
                "A profile needs 4 or more radii that rise from 0 to at most 180 degrees, and a "
                "response at each."
            )
        if not (np.isfinite(values).all() and abs(values[-1]) < 0.05 * values.max()):
            raise ValueError(
                "The profile does not fall from a peak to nearly 0; give it in linear units, not "
                "decibels, and further out."
            )
        return cls(window_of_profile(angle, values))

    @classmethod
    def from_image(
        cls, image: Any, pixel_size: Any = None, *, wcs: WCS | None = None, centre: Any = None
    ) -> "Beam":
        """A beam from an image of a point, which includes what the map's pixels do to it.

        Parameters
        ----------
        image
            An array or a `FlatMap`, on any scale. Negative lobes are used as they are.
        pixel_size
            An angle, for an image with north up and east to the left. Or a number of the map's
            own pixels, along its axes: 0.25 if oversampled four times. By default 1.
        wcs
            In place of ``pixel_size``. It gives the scale and the direction of the map's north.
        centre
            The (x, y) of the source, from 0. By default the middle; along an even side, the pixel
            next to the middle if the peak is there.

        Returns
        -------
        Beam

        Examples
        --------
        >>> import astropy.units as u
        >>> import numpy as np
        >>> import astro_cmbwave as cw
        >>> y, x = np.mgrid[-15:16, -15:16]
        >>> cw.Beam.from_image(0.5 ** ((x**2 + y**2) / 9), 1 * u.arcmin)
        <Beam image of 31 x 31 pixels, FWHM 6 arcmin>
        """
        if pixel_size is None:
            pixel_size = getattr(image, "wcs", None) if wcs is None else wcs
        elif wcs is not None:
            raise ValueError("Give the PSF's pixel_size or its wcs, not both.")
        return cls(image_form(np.ma.filled(np.asanyarray(image), 0), pixel_size, centre))

    @classmethod
    def from_map(cls, major: u.Quantity, minor: u.Quantity, angle: u.Quantity, wcs: WCS) -> "Beam":
        """Gaussian beams that change over the field.

        They are interpolated between pixels. Gaps (NaN or 0) and places past the edge take the
        nearest beam. A unit per beam then means each place's own.

        Parameters
        ----------
        major, minor, angle
            Images of the FWHMs, and of the major axis's angle east of the WCS's north. Any two
            may be single values.
        wcs
            Of those images, whose pixels may be far coarser than the map's.

        Returns
        -------
        Beam

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy.wcs import WCS
        >>> import astro_cmbwave as cw
        >>> wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
        >>> beams = cw.Beam.from_map([[4, 5, 6]] * u.arcmin, 4 * u.arcmin, 0 * u.deg, wcs)
        >>> print(f"{beams.at(wcs.pixel_to_world(2, 0)).major:.1f}")
        6.0 arcmin
        """
        planes = map(_degrees, (major, minor, angle), ("major", "minor", "angle"))
        return cls(map_form(np.broadcast_arrays(*planes), wcs))

    @classmethod
    def read(cls, path: Any, *, angle_unit: Any = None, band: str | int | None = None) -> "Beam":
        """Read a PSF image, a map of beams, or any table that `read_beam` reads.

        Parameters
        ----------
        path
            A local file. A FITS image is a PSF, in the map's own pixels if it states no scale.
            A cube's first three planes are major, minor and angle, in degrees east of north.
        angle_unit
            Of the widths in a map of beams, of a profile's angles, or of a PSF's ``CDELT``, if
            the file does not say. For the first two it is degrees by default.
        band
            As for `read_beam`.

        Returns
        -------
        Beam

        Examples
        --------
        >>> from astropy.convolution import Gaussian2DKernel
        >>> from astropy.io import fits
        >>> import astro_cmbwave as cw
        >>> fits.writeto("psf.fits", Gaussian2DKernel(2).array)
        >>> cw.Beam.read("psf.fits")
        <Beam image of 17 x 17 pixels, FWHM 4.71 pix>
        """
        from ..io import beam_in_file

        return beam_in_file(path, angle_unit, band)

    def at(self, position: SkyCoord) -> "Beam":
        """The beam at one place.

        Parameters
        ----------
        position
            A single position.

        Returns
        -------
        Beam
            From a map of beams a Gaussian, with its angle from north in the position's frame.
            Any other beam is the same everywhere.

        Examples
        --------
        >>> import astropy.units as u
        >>> from astropy.coordinates import SkyCoord
        >>> import astro_cmbwave as cw
        >>> cw.Beam.gaussian(1 * u.deg).at(SkyCoord(10, 20, unit="deg"))
        <Beam 1.0000 deg>
        """
        if not (isinstance(position, SkyCoord) and position.isscalar):
            raise TypeError(f"The position must be a single SkyCoord, not {position!r}.")
        if not isinstance(form := self._form, BeamMap):
            return self
        vector = to_vectors(position, form.frame)[None]
        ellipse = ellipse_of(form.covariances(vector)[0])
        ellipse[2] += north_angle(vector, form.frame, position.frame.replicate_without_data())[0]
        return Beam((ellipse % np.pi * u.rad).to(u.arcmin))

    def window(self, lmax: int) -> np.ndarray:
        """The beam's transform, as if it were round.

        Parameters
        ----------
        lmax
            The last multipole.

        Returns
        -------
        numpy.ndarray
            b_ell from ell = 0. For a PSF it is the mean over directions, and below 1 at ell = 0
            if negative lobes take flux away. For a map of beams it is a typical beam's.

        Examples
        --------
        >>> import astropy.units as u
        >>> import astro_cmbwave as cw
        >>> cw.Beam.gaussian(30 * u.deg).window(3).round(2)
        array([1.  , 0.95, 0.86, 0.74])
        """
        if not isinstance(lmax, int | np.integer) or lmax < 0:
            raise ValueError(f"lmax must be a whole number from 0, not {lmax!r}.")
        return mean_window(self, lmax)

    def _length(self, value: float) -> u.Quantity:
        return value * u.pix if is_in_pixels(self) else (value * u.rad).to(u.arcmin)

    @property
    def solid_angle(self) -> u.Quantity:
        """The integral over the peak; the median, for a map of beams.

        Where negative lobes take flux away, the integral is that of the central lobe.
        """
        return self._form.area * u.pix**2 if is_in_pixels(self) else beam_area(self) * u.sr

    @property
    def fwhm(self) -> u.Quantity:
        """That of the round Gaussian with the same solid angle."""
        return np.sqrt(self.major * self.minor)

    @property
    def major(self) -> u.Quantity:
        """The longer FWHM of the Gaussian that has this solid angle and shape."""
        return self._length(beam_ellipse(self)[0])

    @property
    def minor(self) -> u.Quantity:
        """That Gaussian's shorter FWHM."""
        return self._length(beam_ellipse(self)[1])

    @property
    def angle(self) -> u.Quantity:
        """The angle of that Gaussian's major axis, east of north."""
        return np.degrees(beam_ellipse(self)[2]) * u.deg

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Beam):
            return NotImplemented
        mine, theirs = beam_parts(self), beam_parts(other)
        return mine.keys() == theirs.keys() and all(_same(mine[k], theirs[k]) for k in mine)

    def __hash__(self) -> int:
        return hash(tuple(beam_parts(self)))

    def __repr__(self) -> str:
        return f"<Beam {beam_text(self)}>"


def checked_beam(beam: Any) -> Any:
    """None, a FWHM, an angle array (major, minor, position angle) or a plain b_ell array.

    Only an image or a map of beams stays a `Beam`.
    """
    if isinstance(beam, Beam):
        return beam._form.copy() if isinstance(beam._form, np.ndarray) else beam
    form = None if beam is None else checked_form(beam)
    return Beam(form) if isinstance(form, PSF | BeamMap) else form


def beam_on(beam: Any, grid: Grid) -> Any:
    """A `checked_beam` for a map on this grid: scaled by its pixels, or in its frame."""
    form = form_of(beam := checked_beam(beam))
    if is_in_pixels(form) and grid.on_sky:
        upright = grid.pixel_size * np.diag([-1, 1])
        steps = pixel_steps(grid) if isinstance(grid, FlatGrid) else upright
        return Beam(replace(form, steps=steps @ form.steps, in_pixels=False))
    if isinstance(form, BeamMap) and not grid.on_sky:
        raise ValueError("A map of beams needs an image with a celestial WCS; give it one.")
    if isinstance(form, BeamMap) and not form.frame.is_equivalent_frame(grid.frame):
        return Beam(replace(form, frame=grid.frame))
    return beam


def beam_from_parts(parts: dict[str, Any]) -> Beam:
    """The reverse of `beam_parts`."""
    if "psf" in parts:
        steps = parts.get("pixel_steps", parts.get("sky_steps"))
        return Beam(psf_form(parts["psf"], steps, "pixel_steps" in parts, parts["centre"]))
    if "planes" in parts:
        return Beam(map_form(parts["planes"], parts["wcs"]))
    return Beam(parts.get("gaussian", parts.get("window")))
