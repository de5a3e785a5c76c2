"""What may be given as a beam, checked and brought to one of the forms that `_beam` knows."""

import numbers
import os
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from ..geometry import FlatGrid, pixel_steps
from ._beam_map import BeamMap
from ._psf import PSF
from ._units import angle_in_radians

# Pixels. The table of a larger PSF's transform would take gigabytes.
_LONGEST_SIDE = 1025
# An analytic model is sampled this many times from its centre to the edge of its bounding box.
_MODEL_SAMPLES = 64
# The most by which a window falls from ell = 2 to 3; a beam of 30° does so by less.
_STEEPEST = 1.2


def _frozen(values: Any) -> np.ndarray:
    values = np.array(values, float)
    values.flags.writeable = False
    return values


def _steps(pixel_size: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    if isinstance(pixel_size, WCS):
        if not pixel_size.has_celestial:
            raise ValueError("The PSF's WCS has no celestial axes; give its pixel_size instead.")
        return pixel_steps(FlatGrid(shape, pixel_size.celestial)), False
    size = u.Quantity(1 if pixel_size is None else pixel_size)
    if size.shape not in ((), (2,)):
        raise ValueError(f"Give the PSF's pixel_size once, or along x and y; not {pixel_size}.")
    if size.unit not in (u.one, u.pix):
        return np.diag([-1, 1] * np.atleast_1d(angle_in_radians(size, "PSF's pixel size"))), False
    if not np.all(np.isfinite(size) & (size.value > 0)):
        raise ValueError(f"The PSF's pixel size must be positive and finite, not {pixel_size}.")
    return np.eye(2) * size.value, True


def psf_form(image: Any, steps: Any, in_pixels: bool, centre: Any) -> PSF:
    image = _frozen(image)
    if image.ndim != 2 or not 3 <= min(image.shape) <= max(image.shape) <= _LONGEST_SIDE:
        raise ValueError(
            f"A PSF is an image of 3 to {_LONGEST_SIDE} pixels a side, not of shape {image.shape}; "
            "pick one plane, and cut out its middle."
        )
    if not (np.isfinite(image).all() and image.max() > max(-image.min(), 0)):
        raise ValueError(
            "A PSF must be finite, with a positive peak that outdoes its negative lobes; put 0 "
            "where it is blank, and check its sign."
        )
    sides = np.array(image.shape[::-1])
    middle = (sides - 1) / 2
    if centre is not None:
        if np.shape(centre) != (2,) or not np.all(abs(np.asarray(centre) - middle) <= middle):
            raise ValueError(f"The PSF's centre must be an (x, y) on its image, not {centre}.")
        return PSF(image, (float(centre[0]), float(centre[1])), _frozen(steps), in_pixels)
    psf = PSF(image, tuple(middle.tolist()), _frozen(steps), in_pixels)
    height, offset = psf.peak
    if np.hypot(*offset) > max(0.5 / np.sqrt(height), 1):
        raise ValueError(
            f"The PSF peaks at (x, y) = {tuple((middle + offset).round(1).tolist())}, far from its "
            "middle; check that it is a PSF, and say where the source lies with centre=."
        )
    # Imagers centre an even side on the pixel past its middle, and others between two pixels.
    shift = np.where(sides % 2, 0, np.clip(np.round(2 * offset), -1, 1) / 2)
    return replace(psf, centre=tuple((middle + shift).tolist())) if shift.any() else psf


def image_form(image: Any, pixel_size: Any, centre: Any) -> PSF:
    shape = np.shape(image) if np.ndim(image) == 2 else (1, 1)
    return psf_form(image, *_steps(pixel_size, shape), centre)


def map_form(planes: Any, wcs: Any) -> BeamMap:
    """From planes of major, minor and angle in degrees."""
    if not (isinstance(wcs, WCS) and wcs.has_celestial):
        raise ValueError("A map of beams needs a WCS with celestial axes; give it one.")
    planes = np.array(planes, float)
    if planes.ndim != 3:
        raise ValueError(
            f"A map of beams needs images of major, minor and angle, not shape {planes.shape[1:]}; "
            "for one beam, use Beam.gaussian."
        )
    known = np.isfinite(planes).all(axis=0) & (planes[:2] != 0).all(axis=0)
    if not known.any() or planes[:2, known].min() < 0:
        raise ValueError("A map of beams needs widths above 0, or NaN in its gaps; correct it.")
    grid = FlatGrid(planes.shape[1:], wcs.celestial.deepcopy())
    return BeamMap(_frozen(np.where(known, planes, np.nan)), grid, grid.frame)


def _model_form(model: Any) -> PSF:
    """One of photutils' PSF models."""
    if hasattr(model, "grid_xypos"):
        raise TypeError(
            "A grid of PSFs is not supported; pass one of them as an ImagePSF, or their widths to "
            "Beam.from_map."
        )
    if hasattr(model, "oversampling"):
        return image_form(model.data, 1 / np.asarray(model.oversampling)[::-1], model.origin)
    model = model.copy()
    model.x_0, model.y_0 = 0, 0
    step = (np.abs(model.bounding_box.bounding_box()).max() + 1) / _MODEL_SAMPLES
    y, x = step * (np.indices((2 * _MODEL_SAMPLES + 1,) * 2) - _MODEL_SAMPLES)
    image = np.asarray(model.evaluate(x, y, 1.0, *model.parameters[1:]))
    return image_form(image, step, (_MODEL_SAMPLES,) * 2)


def from_monopole(window: np.ndarray) -> np.ndarray:
    """Files often leave b_ell blank or 0 at ell = 0 and 1. It goes on there as a Gaussian would."""
    if len(window) < 4 or np.all(window[:2] > 0) or not np.all(window[2:4] > 0):
        return window
    rise = np.clip(window[2] / window[3], 1, _STEEPEST) ** np.array([1, 2 / 3])
    return np.r_[np.where(window[:2] > 0, window[:2], window[2] * rise), window[2:]]


def checked_form(beam: Any) -> Any:
    """Others' classes are known by their attributes, so that none has to be imported."""
    if isinstance(beam, PSF | BeamMap):
        return beam
    if isinstance(beam, str | os.PathLike):
        raise TypeError(
            f"The beam is the text {str(beam)!r}; pass an angle such as 1 * u.deg or, for a file, "
            "what Beam.read or read_beam makes of it."
        )
    if getattr(beam, "param_names", ())[:3] == ("flux", "x_0", "y_0"):
        return _model_form(beam)
    if hasattr(beam, "dimension") and hasattr(beam, "array"):  # astropy's Kernel
        if beam.dimension != 2:
            raise ValueError("A kernel needs two axes to be a beam; pass a Kernel2D.")
        is_odd = all(side % 2 for side in beam.shape)
        return image_form(beam.array, None, beam.center[::-1] if is_odd else None)
    if all(hasattr(beam, name) for name in ("major", "minor", "pa")):  # radio_beam.Beam
        if np.ndim(beam.major):
            raise ValueError(f"These are {len(beam.major)} beams; pick one, or use Beam.from_map.")
        beam = (beam.major, beam.minor, beam.pa)
    if isinstance(beam, tuple | list) and any(isinstance(part, u.Quantity) for part in beam):
        beam = u.Quantity(beam)
    if isinstance(beam, u.Quantity) and beam.unit != u.one:
        if beam.shape not in ((), (3,)):
            raise ValueError(f"Give the beam as a FWHM or (major, minor, position angle): {beam}")
        angle_in_radians(beam if beam.isscalar else beam[:2], "beam's FWHM")
        return beam
    if callable(beam):
        raise TypeError(
            f"A {type(beam).__name__} is no beam; evaluate it on a grid, for Beam.from_image."
        )
    window = np.asarray(beam, dtype=float)
    if window.ndim != 1 or window.size < 4:
        raise u.UnitsError(
            "The beam must be a FWHM with a unit, such as 1 * u.deg, or an array b_ell from ell = 0"
            + (f": {beam!r}" if isinstance(beam, numbers.Real) else "; for a PSF, Beam.from_image.")
        )
    window = from_monopole(window)
    if not (np.isfinite(window).all() and 0.5 < window.max() < 2):
        raise ValueError("A tabulated beam must be finite and near 1 at low ell; normalise b_ell.")
    return window
