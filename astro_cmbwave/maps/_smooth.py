"""Smoothing to a wider beam."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from ..geometry import modes_of, multipoles, pixel_steps
from ..instrument import (
    beam_area,
    beam_fwhm,
    beam_matrix,
    beam_transfer,
    beam_window,
    blurred,
    checked_beam,
    is_per_beam,
)
from ._brightness import as_brightness, from_brightness
from ._flat import FlatMap
from ._skymap import SkyMap

# Where a beam has fallen this far, a map holds nothing.
_DEAD = 1e-7


def _quotient(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.divide(new, old, out=np.zeros(new.shape), where=(abs(new) > _DEAD) & (old > 0))


def _transfer(beam: Any, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    if beam is None:
        return np.ones(east.shape)
    (a, b), (c, d) = np.linalg.inv(beam_matrix(beam)).T
    return beam_transfer(beam, np.hypot(a * east + b * north, c * east + d * north))


def _check_wider(new: np.ndarray, old: np.ndarray, sky: SkyMap) -> None:
    # Measured beams ripple in their tails.
    if np.any(new - old > 0.002):
        raise ValueError(
            f"The beam of {sky!r} is already wider than that, at least in some direction; "
            "smoothing cannot sharpen a map, so choose a wider one."
        )


def beam_gain(sky: SkyMap, beam: Any, lmax: int) -> np.ndarray:
    """What takes each ell of a sphere from its own beam to this one."""
    new, old = (beam_window(one, lmax) for one in (beam, blurred(sky.beam, sky.blur)))
    _check_wider(new, old, sky)
    return np.minimum(_quotient(new, old), 2)


def _on_sphere(sky: SkyMap, beam: Any) -> Callable[[np.ndarray], np.ndarray]:
    modes = modes_of(sky._grid)
    gains = beam_gain(sky, beam, int(modes.lmax))
    modes = modes.up_to(np.flatnonzero(gains).max(initial=0) + 1, coarse=False)
    return lambda values: modes.filtered(values, gains.take)


def _on_image(sky: Any, beam: Any) -> Callable[[np.ndarray], np.ndarray]:
    steps = pixel_steps(sky._grid)
    # Zeros beyond the edges keep opposite ones apart, and count as a gap like any other.
    reach = 2 * beam_fwhm(beam) * np.linalg.norm(beam_matrix(beam), 2) / np.linalg.norm(steps, -2)
    shape = tuple(fft.next_fast_len(n + min(int(reach) + 1, 2 * n), real=True) for n in sky.shape)
    new, old = (
        _transfer(one, *multipoles(steps, shape)) for one in (beam, blurred(sky.beam, sky.blur))
    )
    _check_wider(new, old, sky)
    gains, (rows, columns) = np.minimum(_quotient(new, old), 2), sky.shape
    return lambda values: fft.irfft2(fft.rfft2(values, shape) * gains, shape)[:rows, :columns]


def with_beam(sky: SkyMap, brightness: np.ndarray, beam: Any) -> Any:
    """A map of these values, which are `as_brightness` ones under a new beam."""
    if is_per_beam(sky.unit):
        if sky.beam is None:
            raise ValueError(f"A map in {sky.unit} needs its own beam to be smoothed; give it one.")
        brightness = brightness * (beam_area(beam) / beam_area(sky.beam))
    values = from_brightness(sky, np.where(sky._bad(), np.nan, brightness))
    return sky.with_data(values, beam=beam, blur=None)


def smoothed(sky: SkyMap, beam: Any) -> Any:
    if (beam := checked_beam(beam)) is None or not sky._grid.on_sky:
        raise ValueError(
            "Smoothing needs a beam, such as 1 * u.deg, and a map with a celestial WCS."
        )
    sky = sky.compute()
    good, is_image = ~sky._bad(), isinstance(sky, FlatMap)
    smooth = (_on_image if is_image else _on_sphere)(sky, beam)
    values = smooth(as_brightness(sky).filled(0).astype(float))
    if is_image or not good.all():
        values /= np.maximum(smooth(good.astype(float)), 1e-6)
    return with_beam(sky, values, beam)
