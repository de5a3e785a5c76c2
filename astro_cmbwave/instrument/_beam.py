"""Beams: a Gaussian FWHM, an ellipse, or a tabulated b_ell."""

import os
from typing import Any

import astropy.units as u
import numpy as np

from ..geometry import mean_legendre
from ._units import angle_in_radians

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def checked_beam(beam: Any) -> Any:
    """A FWHM; an angle array (major, minor, position angle); a plain b_ell array; or None."""
    if beam is None:
        return None
    if isinstance(beam, str | os.PathLike):
        raise TypeError(
            f"The beam is the text {str(beam)!r}; pass an angle such as 1 * u.deg or, for a file, "
            "what read_beam makes of it."
        )
    if all(hasattr(beam, name) for name in ("major", "minor", "pa")):  # radio_beam.Beam
        beam = (beam.major, beam.minor, beam.pa)
    if isinstance(beam, tuple | list) and any(isinstance(part, u.Quantity) for part in beam):
        beam = u.Quantity(beam)
    if isinstance(beam, u.Quantity) and beam.unit != u.one:
        if beam.shape not in ((), (3,)):
            raise ValueError(f"Give the beam as a FWHM or (major, minor, position angle): {beam}")
        angle_in_radians(beam if beam.isscalar else beam[:2], "beam's FWHM")
        return beam
    window = np.asarray(beam, dtype=float)
    if window.ndim != 1 or window.size < 4:
        raise u.UnitsError(
            "The beam must be a FWHM with a unit, such as 1 * u.deg, "
            f"or an array b_ell from ell = 0: {beam!r}"
        )
    if not (np.isfinite(window).all() and 0.5 < window.max() < 2):
        raise ValueError("A tabulated beam must be finite and near 1 at low ell; normalise b_ell.")
    return window


def is_tabulated(beam: Any) -> bool:
    return not isinstance(beam, u.Quantity)


def _without_floor(window: np.ndarray) -> np.ndarray:
    """A window up to where it has died. Past that, a measured one may rise with its noise."""
    dead = np.flatnonzero(abs(window[4:]) < 0.01) + 4
    if not dead.size or window[dead[0] :].max() > 0.05:
        return window
    return window[: dead[np.argmin(abs(window[dead]))] + 1]


def beam_area(beam: Any) -> float:
    """Solid angle of the beam, scaled to a peak of 1, in steradians."""
    if is_tabulated(beam):
        beam = _without_floor(beam)
        return float(4 * np.pi / np.sum((2 * np.arange(len(beam)) + 1) * beam))
    return 2 * np.pi * (beam_fwhm(beam) / FWHM_PER_SIGMA) ** 2


def beam_fwhm(beam: Any) -> float:
    """FWHM in radians of the round Gaussian with the beam's solid angle."""
    if is_tabulated(beam):
        return FWHM_PER_SIGMA * float(np.sqrt(beam_area(beam) / (2 * np.pi)))
    width = beam.to_value(u.rad)
    return float(width if beam.isscalar else np.sqrt(width[0] * width[1]))


def beam_window(beam: Any, lmax: int) -> np.ndarray:
    """b_ell up to ``lmax``: 1 with no beam, 0 past a table's end, round for an ellipse."""
    if beam is None:
        return np.ones(lmax + 1)
    if is_tabulated(beam):
        return np.pad(beam, (0, max(0, lmax + 1 - len(beam))))[: lmax + 1]
    ell = np.arange(lmax + 1)
    return np.exp(-0.5 * ell * (ell + 1) * (beam_fwhm(beam) / FWHM_PER_SIGMA) ** 2)


def beam_matrix(beam: Any) -> np.ndarray:
    """The map of determinant 1 from (east, north) offsets to those in which the beam is round."""
    if is_tabulated(beam) or beam.isscalar:
        return np.eye(2)
    major, minor, angle = beam.to_value(u.rad)
    axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]])
    return np.sqrt([[minor / major], [major / minor]]) * axes


def beam_transfer(beam: Any, ell: np.ndarray) -> np.ndarray:
    """The round beam's transform at any flat-sky wavenumber."""
    if is_tabulated(beam):
        beam = _without_floor(beam)
        degree = np.arange(len(beam))
        return np.interp(ell, np.sqrt(degree * (degree + 1)), beam, right=0).astype(ell.dtype)
    return np.exp(np.maximum(ell**2 * (-0.5 * (beam_fwhm(beam) / FWHM_PER_SIGMA) ** 2), -30))


def beam_profile(beam: Any, angle: np.ndarray) -> np.ndarray:
    """The round beam at an angle from its centre, per steradian."""
    if not is_tabulated(beam):
        return np.exp(-0.5 * (angle * FWHM_PER_SIGMA / beam_fwhm(beam)) ** 2) / beam_area(beam)
    nodes, beam = np.linspace(0, np.nanmax(angle, initial=0), 2048), _without_floor(beam)
    terms = (2 * np.arange(len(beam)) + 1) * beam / (4 * np.pi)
    return np.interp(angle, nodes, np.polynomial.legendre.legval(np.cos(nodes), terms))


def blurred(beam: Any, blur: u.Quantity | None) -> Any:
    """The beam (None for none) convolved with a Gaussian of FWHM ``blur``."""
    if blur is None or beam is None:
        return beam if blur is None else blur
    if is_tabulated(beam):
        return beam * beam_window(blur, len(beam) - 1)
    return np.hypot(beam, blur) if beam.isscalar else np.append(np.hypot(beam[:2], blur), beam[2])


def window_of_profile(angle: np.ndarray, response: np.ndarray) -> np.ndarray:
    """b_ell = ∫ B(θ) P_ell(cos θ) sin θ dθ over its value at ell = 0, out to where it has died."""
    from scipy.interpolate import CubicSpline

    half_width = max(angle[np.argmax(response < response.max() / 2)], angle[1])
    # A Gaussian has fallen to 1e-5 by this ell. The nodes must follow P_ell's ripples there.
    lmax = max(int(5.7 / half_width), 8)
    theta = np.linspace(0, angle[-1], int(np.clip(8 * lmax * angle[-1], 2048, 2**15)))
    spline = CubicSpline(
        angle, response, bc_type=((1, 0.0), "not-a-knot") if not angle[0] else "not-a-knot"
    )
    window = mean_legendre(theta, spline(theta) * np.sin(theta), lmax)
    return window / window[0]
