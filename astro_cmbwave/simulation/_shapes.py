"""The shapes of sources before the beam, from arguments or from a table's columns."""

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from .._core import warn_of_metadata
from ..geometry import north_angle
from ..instrument import covariance_of
from ..maps import Optics

_PROFILES = ("point", "gaussian", "disc")


class Shapes(NamedTuple):
    """FWHMs and the angle east of the map's north, in radians, with a row for each source.

    With q = kᵀΣk, where Σ is the `covariance`, a Gaussian's transform is exp(-q/2) and an
    exponential disc's (1 + 0.492 q)^-1.5. Each holds half its light inside the FWHMs' ellipse.
    """

    major: np.ndarray
    minor: np.ndarray
    angle: np.ndarray
    is_disc: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return covariance_of(self.major, self.minor, self.angle)

    def rows(self, chosen: Any) -> "Shapes":
        return Shapes(*(part[chosen] for part in self))


def _size(size: Any, name: str, optics: Optics) -> np.ndarray:
    size = u.Quantity(size, dtype=float)
    if not np.all(np.isfinite(size) & (size.value >= 0)):
        raise ValueError(f"{name} must be finite and at least 0, not {size}.")
    if size.unit in (u.one, u.pix):
        return size.value * optics.grid.pixel_size
    if not size.unit.is_equivalent(u.rad):
        raise u.UnitsError(f"{name} must be an angle or a number of pixels, not in {size.unit}.")
    if not optics.on_sky:
        raise ValueError(f"The image has no celestial WCS; give {name} as a number of pixels.")
    return size.to_value(u.rad)


def _turn(optics: Optics, positions: Any, vectors: np.ndarray) -> Any:
    """From the map's north to that of the positions' own frame."""
    from ..catalogues import has_positions, table_positions

    if isinstance(positions, Table) and optics.on_sky and has_positions(positions):
        positions = table_positions(positions)
    if not (isinstance(positions, SkyCoord) and len(vectors)):
        return 0.0
    return north_angle(vectors, optics.grid.frame, positions.frame.replicate_without_data())


def checked_shapes(
    optics: Optics,
    positions: Any,
    vectors: np.ndarray,
    major: Any = None,
    minor: Any = None,
    angle: Any = None,
    profile: Any = None,
) -> Shapes:
    """From the arguments of `add_sources`; without any, from the columns of ``positions``."""
    if major is None and not (minor is None and angle is None and profile is None):
        raise ValueError("minor, angle and profile go with major; give the sources' size too.")
    if major is None:
        major, minor, angle, profile = table_ellipses(positions) or (0, None, None, None)
    angle = 0 * u.deg if angle is None else angle
    if not (isinstance(angle, u.Quantity) and angle.unit.is_equivalent(u.rad)):
        raise u.UnitsError(f"angle needs a unit, as in 30 * u.deg: {angle!r}")
    if not np.isfinite(angle).all():
        raise ValueError(f"angle must be finite, not {angle}.")
    profile = np.asarray("gaussian" if profile is None else profile, str)
    for odd in np.setdiff1d(profile, _PROFILES).tolist():
        raise ValueError(f"profile must be one of {_PROFILES}, not {odd!r}.")
    parts = {
        "major": _size(major, "major", optics),
        "minor": _size(major if minor is None else minor, "minor", optics),
        "angle": angle.to_value(u.rad),
        "profile": profile,
    }
    for name, part in parts.items():
        if np.shape(part) not in ((), (len(vectors),)):
            raise ValueError(
                f"There are {len(vectors)} positions but {name} has shape {np.shape(part)}; give "
                "one for all, or one for each."
            )
    major, minor, angle, profile = (np.broadcast_to(one, len(vectors)) for one in parts.values())
    if np.any(minor > major * (1 + 1e-9)):
        raise ValueError("minor exceeds major; swap them, and turn angle by 90 degrees.")
    major, minor = (np.where(profile == "point", 0, size) for size in (major, minor))
    if major.any():
        angle = np.nan_to_num(angle - _turn(optics, positions, vectors))
    return Shapes(major, minor, angle, (profile == "disc") & (major > 0))


def _filled(column: Any, unit: u.UnitBase) -> u.Quantity:
    values = np.asarray(column.filled(0) if hasattr(column, "filled") else column)
    return np.nan_to_num(values.astype(float)) * (column.unit or unit)


def table_ellipses(table: Any) -> tuple[u.Quantity, u.Quantity, u.Quantity, np.ndarray] | None:
    """A table's major, minor, position angle and profile, if it has them. Blanks are points."""
    from ..catalogues import has_positions

    names = set(getattr(table, "colnames", ()))
    if not {"major", "minor", "position_angle"} <= names:
        return None
    # A source table that has been through CSV has lost its units, but is known by its profile.
    if "profile" not in names and not table["major"].unit:
        warn_of_metadata(
            "The table's major and minor have no unit, so its rows count as points; give them one."
        )
        return None
    unit = u.arcmin if has_positions(table) else u.pix
    major, minor = (_filled(table[name], unit) for name in ("major", "minor"))
    profile = np.full(len(table), "gaussian")
    if "profile" in names:
        profile = np.ma.filled(np.ma.asarray(table["profile"]).astype(str), "")
        profile = np.where(profile == "", "gaussian", profile)
    is_point = (profile == "point") | (major == 0)
    major, minor = (np.where(is_point, 0, size) for size in (major, minor))
    return major, minor, _filled(table["position_angle"], u.deg), profile
