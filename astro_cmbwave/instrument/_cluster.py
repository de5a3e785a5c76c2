"""A galaxy cluster's Compton y, from a spherical profile of pressure cut at 5 R500."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

# c500, γ, α and β of the universal profile (Arnaud et al. 2010).
UNIVERSAL = (1.177, 0.3081, 1.0510, 5.4905)
# In R500.
CLUSTER_EDGE = 5.0
# Even steps in the root of the radius, which follow a cusp.
_RADII = CLUSTER_EDGE * ((np.arange(4000) + 0.5) / 4000) ** 2
_STEPS = np.gradient(_RADII)
_WAVENUMBERS = np.append(0, np.geomspace(0.01, 500, 500))


@dataclass(frozen=True)
class PressureProfile:
    """``shape`` is a generalised NFW profile's four numbers, or a function of r / R500."""

    shape: Any

    @cached_property
    def pressure(self) -> np.ndarray:
        if callable(self.shape):
            return np.broadcast_to(self.shape(_RADII), _RADII.shape).astype(float)
        c500, gamma, alpha, beta = self.shape
        x = c500 * _RADII
        return x**-gamma * (1 + x**alpha) ** ((gamma - beta) / alpha)

    @cached_property
    def _table(self) -> np.ndarray:
        shells = self.pressure * _RADII**2 * _STEPS
        return (
            np.array([np.sum(np.sinc(q * _RADII / np.pi) * shells) for q in _WAVENUMBERS])
            / shells.sum()
        )

    def transform(self, ell_theta: np.ndarray) -> np.ndarray:
        """Of the projected profile at ell times θ500; 1 at 0."""
        return np.interp(ell_theta, _WAVENUMBERS, self._table, right=0)

    @cached_property
    def area(self) -> float:
        """Y5R500 over y0 θ500²."""
        return float(
            2 * np.pi * np.sum(self.pressure * _RADII**2 * _STEPS) / np.sum(self.pressure * _STEPS)
        )


_cached_profile = lru_cache(maxsize=8)(PressureProfile)


def pressure_profile(profile: Any) -> PressureProfile:
    """From what a user gave; None for the universal one."""
    if not callable(profile):
        numbers = np.asarray(UNIVERSAL if profile is None else profile)
        if (
            numbers.shape != (4,)
            or numbers.dtype.kind not in "iuf"
            or not (min(numbers[[0, 2]]) > 0 and numbers[1] < 1)
        ):
            raise ValueError(
                "profile must be (c500, gamma, alpha, beta), with c500 and alpha above 0 and "
                f"gamma below 1, or a function of r / R500; not {profile!r}."
            )
    found = (
        PressureProfile(profile) if callable(profile) else _cached_profile(tuple(numbers.tolist()))
    )
    if not (np.all(np.isfinite(found.pressure) & (found.pressure >= 0)) and found.pressure.any()):
        raise ValueError(
            "The profile's pressure must be finite, and above 0, out to 5 R500; correct it."
        )
    return found
