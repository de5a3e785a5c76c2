"""The base of all maps."""

import copy
import operator
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits, registry
from astropy.nddata import NDData
from astropy.wcs import WCS

from .._core import Array, computed, is_lazy
from ..geometry import FRAMES, Grid, change_frame, over_pixels, pixelwise, to_coords, to_vectors
from ..instrument import angle_in_radians, checked_beam, in_unit, parse_unit, split_scale
from . import _arrays
from ._arithmetic import MapArithmetic
from ._brightness import conversion_factor, in_map_unit
from ._describe import map_html, map_repr
from ._labels import MapLabels
from ._registry import MapRead, MapWrite
from .gaps import (
    checked_mask,
    either,
    sentinel_in,
    unusable,
    unwrapped,
    warn_of_sentinel,
    weightless,
)

if TYPE_CHECKING:
    from ._flat import FlatMap
    from ._spherical import HealpixMap, SkyCubeMap

IMAGE_HDUS = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)


def is_on_pixels(value: Any) -> bool:
    """Whether this says where its pixels lie, as a map, an HDU and pixell's arrays do."""
    return isinstance(value, (NDData, *IMAGE_HDUS)) or hasattr(value, "wcs")


def _unwrap(data: Any) -> tuple[Array, Array | None, Any]:
    """Split any array into plain values, a mask and a unit."""
    unit = None
    if isinstance(data, NDData):
        raise TypeError(f"The data are already a {type(data).__name__}; pass its .data.")
    data, mask = unwrapped(data)
    if not is_lazy(data):
        unit = getattr(data, "unit", None)
        data = np.asarray(data)
    if data.dtype.kind not in "biuf":
        raise TypeError(f"A map holds real numbers, not values of type {data.dtype}.")
    return data, mask, unit


class SkyMap(MapArithmetic, MapLabels, NDData):
    """The common base of `SkyCubeMap`, `HealpixMap` and `FlatMap`.

    Parameters
    ----------
    data
        An array, Quantity, masked array or dask array; it is not copied. NaN, infinite and
        HEALPix UNSEEN values are added to the mask.
    unit
        An astropy unit, or a spelling such as ``"uK_CMB"``, ``"mK, thermodynamic"`` or, for
        the Compton parameter, ``"y"``.
    mask
        True where a pixel is bad.
    uncertainty
        An astropy uncertainty, or the standard deviation as a number, an array or a map. Pixels
        where it is infinite, or the weight is 0, are added to the mask.
    meta
        A dictionary or FITS header.
    beam
        A FWHM, ``(major, minor, position angle)``, an array b_ell from ell = 0, a `Beam`, or
        anything else that makes one.
    blur
        The FWHM by which regridding has smoothed the map, beyond its beam and its pixels.
    frequency
        Of the observation; it turns temperatures into janskys.
    bandpass
        To average over in doing so: a name from ``"planck_030"`` to ``"planck_857"``, or a table
        or pair of frequency and transmission.
    temperature_scale
        ``"cmb"`` (thermodynamic) or ``"rj"`` (Rayleigh-Jeans), if the unit does not say.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.ones(48), unit="uK_CMB")
    >>> isinstance(sky, cw.SkyMap), sky.temperature_scale
    (True, 'cmb')
    >>> print((2 * sky).to("mK").quantity[0])
    0.002 mK
    """

    read = registry.UnifiedReadWriteMethod(MapRead)
    write = registry.UnifiedReadWriteMethod(MapWrite)

    def __init__(
        self,
        data: Any,
        *,
        unit: Any = None,
        mask: Any = None,
        uncertainty: Any = None,
        meta: Any = None,
        beam: Any = None,
        blur: u.Quantity | None = None,
        frequency: u.Quantity | None = None,
        bandpass: Any = None,
        temperature_scale: str | None = None,
    ) -> None:
        data, own_mask, own_unit = _unwrap(data)
        unit, scale = parse_unit(unit)
        own_unit, own_scale = parse_unit(own_unit)
        if scale and own_scale and scale != own_scale:
            raise u.UnitsError(
                f"The data are on the {own_scale.upper()} scale but unit= on the {scale.upper()}; "
                "leave that out, and convert the map with .to()."
            )
        if unit is not None and own_unit is not None and unit != own_unit:
            data = in_unit(data << own_unit, unit, "data")
        unit = own_unit if unit is None else unit
        mask = either(checked_mask(mask, data), own_mask)
        if isinstance(meta, fits.Header):
            from ..io import header_meta

            meta = header_meta(meta)
        self._uncertainty: Any = None
        super().__init__(data, mask=mask, meta=dict(meta or {}), unit=unit)
        self._beam = checked_beam(beam)
        if blur is not None:
            angle_in_radians(blur, "blur")
        self.blur = blur
        self._bandpass: Any = None
        self.frequency = frequency
        given, self.bandpass = self.frequency, bandpass
        if given is not None and given != self.frequency:
            raise ValueError(
                f"The frequency {frequency} lies outside the bandpass; correct one of them."
            )
        self.temperature_scale = temperature_scale or scale or own_scale
        self._given_noise = uncertainty

    def _settle(self) -> None:
        """Set what depends on where the pixels lie; a subclass calls this once it knows."""
        self.beam = self._beam
        self._sentinels: list[Any] = []
        self.uncertainty, self._given_noise = self._given_noise, None
        self._sentinels = sentinel_in(self.data, self.mask)

    @property
    @abstractmethod
    def _grid(self) -> Grid: ...

    @property
    def mask(self) -> Array:
        """True where a pixel is bad, or None. It always holds those with no value or no weight."""
        return self._mask

    @mask.setter
    def mask(self, mask: Any) -> None:
        empty = either(unusable(self.data), weightless(self.uncertainty))
        self._mask = either(checked_mask(mask, self.data), empty)

    @property
    def uncertainty(self) -> Any:
        """The noise in each pixel as an astropy uncertainty, or None."""
        return self._uncertainty

    @uncertainty.setter
    def uncertainty(self, value: Any) -> None:
        self._set_uncertainty(value)
        self._mask = either(self._mask, weightless(self.uncertainty))

    def _set_uncertainty(self, value: Any) -> None:
        if is_on_pixels(value):
            from ._inputs import pixel_values

            value = pixel_values(value, self, "uncertainty")
        elif split_scale(value)[1]:
            value = in_map_unit(value, self, "uncertainty")
        self._uncertainty = _arrays.checked_uncertainty(value, self.data, self.unit)
        if self._uncertainty is not None:
            self._uncertainty.parent_nddata = self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self.data.shape

    @property
    def quantity(self) -> u.Quantity:
        """A copy of the data with its unit, NaN where masked."""
        return np.asarray(self) << (self.unit or u.one)

    @property
    def coords(self) -> SkyCoord:
        """The pixel centres."""
        return to_coords(self._grid.centres().reshape(*self.shape, 3), self._grid.frame)

    @property
    def pixel_area(self) -> u.Quantity:
        """The solid angle of a typical pixel."""
        return self._grid.pixel_area * u.sr

    @property
    def pixel_size(self) -> u.Quantity:
        """The square root of `pixel_area`."""
        return (self._grid.pixel_size * u.rad).to(u.arcmin)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """The values, with NaN where they are masked."""
        if copy is False:
            raise ValueError("A map becomes an array only as a copy; for a view, use .data.")
        return np.asarray(self.filled(), dtype=dtype)

    def _warn_of_sentinels(self) -> None:
        """When the values are used, and not before: a new map may be about to be masked."""
        for value in () if is_lazy(self.data) or is_lazy(self.mask) else self._sentinels:
            warn_of_sentinel(value, self.data, self.mask)

    def _values(self) -> Array:
        self._warn_of_sentinels()
        return _arrays.as_floats(self.data)

    def _bad(self) -> Array:
        """The mask as an array, with any NaN written into the data since it was made."""
        return either(self.mask, pixelwise(lambda data: ~np.isfinite(data), self.data))

    def _sigma(self) -> Array:
        """The uncertainty as a standard deviation in the map's unit, or None."""
        if self.uncertainty is None:
            return None
        return _arrays.standard_deviation(self.uncertainty, self.unit)

    def _options(self) -> dict[str, Any]:
        """What a map derived from this one inherits, whatever its grid."""
        return {
            "unit": self.unit,
            "meta": copy.deepcopy(self.meta),
            "beam": copy.copy(self.beam),
            "blur": self.blur,
            "frequency": self.frequency,
            "bandpass": copy.deepcopy(self.bandpass),
            "temperature_scale": self.temperature_scale,
        }

    def _replace(self, data: Array, *, mask: Array | None, uncertainty: Any = None) -> Self:
        """A map like this one round arrays that are known to be sound; it skips the scan."""
        result = copy.copy(self)
        result._data = data
        result.meta = copy.deepcopy(self.meta)
        result._mask = checked_mask(mask, data)
        result._set_uncertainty(uncertainty)
        return result

    @abstractmethod
    def _geometry(self) -> dict[str, Any]:
        """The constructor's options that place the pixels on the sky."""

    def with_data(self, data: Any, **options: Any) -> Self:
        """A map with these values and this map's pixels, mask, unit, beam and metadata.

        The uncertainty is not carried over. ``options`` replace any of the constructor's.
        """
        if np.shape(data) != self.shape:
            raise ValueError(f"The new data have shape {np.shape(data)} but the map {self.shape}.")
        inherited = self._geometry() | self._options() | {"mask": copy.copy(self.mask)}
        if isinstance(data, u.Quantity):
            inherited["unit"] = None
        if parse_unit(options.get("unit"))[1]:
            inherited["temperature_scale"] = None
        if options.get("bandpass") is not None:
            inherited["frequency"] = None
        if "frequency" not in options or "bandpass" in options:
            return type(self)(data, **inherited | options)
        result = type(self)(data, **inherited | options | {"bandpass": None})
        result._bandpass, result.frequency = inherited["bandpass"], result.frequency
        return result

    def copy(self) -> Self:
        """A copy that shares no array with this map."""
        return copy.deepcopy(self)

    def compute(self) -> Self:
        """This map with any dask arrays loaded into memory."""
        arrays = [self.data, self.mask, getattr(self.uncertainty, "array", None)]
        if not any(map(is_lazy, arrays)):
            written = unusable(self.data)  # since the map was made
            is_known = written is None or (self.mask is not None and self.mask[written].all())
            return self if is_known else self.with_mask(written)
        data, mask, noise = computed(arrays)
        if noise is not None:
            noise = type(self.uncertainty)(noise, unit=self.uncertainty.unit, copy=False)
        data, blank = unwrapped(data)  # chunks may be masked though dask does not know it
        result = self._replace(data, mask=either(mask, blank), uncertainty=noise)
        result._sentinels = sentinel_in(data, result.mask)
        return result

    def filled(self, value: float = np.nan) -> Array:
        """A floating-point copy of the data with ``value`` in the masked pixels."""
        return pixelwise(
            lambda values, bad: np.where(bad, values.dtype.type(value), values),
            self._values(),
            self._bad(),
        )

    def to(self, unit: Any) -> Self:
        """The map in another unit.

        With the frequency (and for Jy/beam the beam) known, that may be another temperature
        scale, a surface brightness such as ``"MJy/sr"``, or Compton ``"y"``.
        """
        unit, scale = parse_unit(unit)
        factor = conversion_factor(self, unit, scale)
        sigma = self._sigma()
        if np.ndim(factor):
            factor = factor.astype(self._values().dtype)
        keeps_scale = unit is not None and unit.is_equivalent(
            u.K if self.temperature_scale != "y" else u.one
        )
        return self.with_data(
            pixelwise(operator.mul, self.filled(), factor),
            unit=unit,
            uncertainty=None if sigma is None else pixelwise(operator.mul, sigma, abs(factor)),
            temperature_scale=scale or (self.temperature_scale if keeps_scale else None),
        )

    def with_mask(self, mask: Any) -> Self:
        """The map with more pixels masked.

        ``mask`` is an array, or a boolean map on any grid, that is True where pixels are bad.
        From another grid, a pixel is masked when over half of it is bad. See also `read_mask`.
        """
        if hasattr(mask, "wcs") and isinstance(mask, np.ndarray) and self._grid.on_sky:  # an enmap
            from ._inputs import as_map

            mask = as_map(mask).with_data(checked_mask(mask, np.ones(mask.shape)))
        if isinstance(mask, SkyMap):
            from ._regrid import mask_on_grid

            if mask.data.dtype != bool:
                raise TypeError(
                    "A map given to with_mask must be boolean, True where pixels are bad. For a "
                    "mask with 1 where they are good, pass read_mask(mask, like=sky)."
                )
            mask = mask_on_grid(mask, self._grid).reshape(self.shape)
        mask = either(self.mask, checked_mask(mask, self.data))
        return self._replace(self.data, mask=mask, uncertainty=self.uncertainty)

    def mask_galaxy(self, latitude: u.Quantity) -> Self:
        """The map with the pixels at Galactic ``|b| < latitude`` masked."""
        limit = np.sin(min(angle_in_radians(latitude, "latitude of the cut"), np.pi / 2))
        grid = self._grid

        def in_band(index: np.ndarray) -> np.ndarray:
            return (
                abs(change_frame(grid.centres(index), grid.frame, FRAMES["galactic"])[:, 2]) < limit
            )

        return self.with_mask(over_pixels(in_band, grid).reshape(self.shape))

    def smooth(self, beam: Any) -> Self:
        """The map as seen with a wider beam; one that has no beam counts as unsmoothed.

        Only good pixels count, and the mask stays. The noise becomes correlated, so the
        uncertainty is dropped. On the sphere an elliptical beam counts as round.
        """
        from ._smooth import smoothed

        return smoothed(self, beam)

    def values_at(self, positions: SkyCoord) -> u.Quantity:
        """The map interpolated bilinearly; NaN where it is masked or absent."""
        from ._regrid import Sampler

        vectors = to_vectors(positions, self._grid.frame)
        values = Sampler(self, with_noise=False)(vectors.reshape(-1, 3))[0]
        return values.reshape(vectors.shape[:-1]) << (self.unit or u.one)

    def to_cube(self, resolution: int, *, frame: str | None = None) -> "SkyCubeMap":
        """The map on the COBE cube, by default in its own frame (ecliptic for an image)."""
        from ._convert import to_cube

        return to_cube(self, resolution, frame)

    def to_healpix(
        self, nside: int, *, order: str | None = None, frame: str | None = None
    ) -> "HealpixMap":
        """The map on HEALPix, by default in its own order and frame (else nested, Galactic)."""
        from ._convert import to_healpix

        return to_healpix(self, nside, order, frame)

    def reproject(
        self, wcs: WCS, shape: tuple[int, int] | None = None, *, method: str = "bilinear"
    ) -> "FlatMap":
        """The map on an image with this WCS and shape (by default the WCS's own).

        ``method="exact"`` shares each pixel out by the area of overlap, and so conserves flux.
        ``"adaptive"``, for images only, is a Gaussian kernel that follows the distortion and
        leaves the least aliasing. Both go through the reproject package.
        """
        from ._convert import to_image

        return to_image(self, wcs, shape, method)

    def cutout(
        self, position: SkyCoord, size: Any, *, pixel_size: u.Quantity | None = None
    ) -> "FlatMap":
        """A gnomonic image round ``position``, with north up in that position's frame.

        ``size`` is an angle or a number of pixels, or a pair (height, width) of either.
        """
        from ._convert import cutout

        return cutout(self, position, size, pixel_size)

    def plot(self, **options: Any) -> Any:
        """Draw the map and return the Axes; see `plot_map`."""
        from ..plotting import plot_map

        return plot_map(self, **options)

    @abstractmethod
    def _describe_pixels(self) -> str: ...

    def __repr__(self) -> str:
        return map_repr(self)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return map_html(self)
