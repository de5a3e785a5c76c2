"""The interface that all transforms share, and their coefficients."""

import copy
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS

from .._core import Array
from ..maps import SkyMap, like_input


@dataclass(frozen=True)
class Layout:
    """What an inverse transform must know of the original map, beside the approximation."""

    shape: tuple[int, ...]
    mask: Array | None = None
    weights: Array | None = None  # in nested order
    wcs: WCS | None = None


class WaveletTransform(ABC):
    """The common base of `SphericalHaar`, `PlanarWavelet` and `Needlets`.

    Examples
    --------
    >>> import astro_cmbwave as cw
    >>> isinstance(cw.PlanarWavelet("db4"), cw.WaveletTransform)
    True
    """

    def __init__(self, levels: int) -> None:
        if not isinstance(levels, numbers.Integral) or levels < 1:
            raise ValueError(f"levels must be a whole number, 1 or more, not {levels!r}.")
        self._levels: int = int(levels)

    @property
    def levels(self) -> int:
        """The number of detail levels."""
        return self._levels

    @abstractmethod
    def forward(self, sky: Any) -> "WaveletCoefficients":
        """Transform a map."""

    def inverse(self, coefficients: "WaveletCoefficients") -> Any:
        """The map that has these coefficients."""
        return coefficients.inverse()

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments."""

    @abstractmethod
    def _inverse(self, coefficients: "WaveletCoefficients") -> SkyMap: ...

    @abstractmethod
    def _valid(self, coefficients: "WaveletCoefficients") -> list[Array]: ...

    @abstractmethod
    def _with_noise(
        self, sky: SkyMap, sigma: np.ndarray | None
    ) -> tuple["WaveletCoefficients", list[Any]]:
        """The coefficients, and the σ of each under white pixel noise ``sigma`` (None for 1)."""

    def _as_maps(self, coefficients: "WaveletCoefficients") -> list[SkyMap]:
        raise TypeError(
            f"The levels of {self!r} have three details at each place, and so are no maps; read "
            "them in .details, or use Needlets."
        )

    def _check_levels(self, most: int, sky: SkyMap) -> None:
        if self.levels > most:
            remedy = f"pass levels={most} or fewer" if most > 0 else "use a larger map"
            raise ValueError(
                f"{self.levels} levels were asked for but {sky!r} has {max(most, 0)}; {remedy}."
            )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WaveletTransform) or type(other) is not type(self):
            return NotImplemented
        ours, theirs = self._settings(), other._settings()
        return all(np.array_equal(ours.get(key), theirs.get(key)) for key in ours | theirs)  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash((type(self), self.levels))

    def __repr__(self) -> str:
        settings = self._settings().items()
        shown = (f"{key}={'<array>' if np.ndim(value) else repr(value)}" for key, value in settings)
        return f"{type(self).__name__}({', '.join(shown)})"


class WaveletCoefficients:
    """What a transform's ``forward`` returns.

    Attributes
    ----------
    transform : WaveletTransform
    approximation : SkyMap
        What is left of the map at the coarsest scale.
    details : list of arrays
        One for each level, coarse to fine. The transform says how they are laid out.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> coeffs = cw.SphericalHaar(levels=2).forward(cw.HealpixMap(np.arange(192.0)))
    >>> [level.shape for level in coeffs.details]
    [(12, 3), (48, 3)]
    >>> smooth = coeffs.with_details([0 * level for level in coeffs.details]).inverse()
    >>> smooth.data[:3]
    array([7.5, 7.5, 7.5])
    """

    def __init__(
        self,
        transform: WaveletTransform,
        approximation: SkyMap,
        details: Sequence[Array],
        layout: Layout,
        original: Any = None,
    ) -> None:
        self.transform = transform
        self.approximation = approximation
        self.details = list(details)
        self._layout = layout
        self._shapes = [level.shape for level in self.details]
        self._original = None if isinstance(original, SkyMap) else original

    @property
    def unit(self) -> u.UnitBase | None:
        """The map's unit."""
        return self.approximation.unit

    @cached_property
    def valid(self) -> list[Array]:
        """For each level, True where a detail rests on data rather than on a gap."""
        return self.transform._valid(self)

    def with_details(self, details: Sequence[Array]) -> "WaveletCoefficients":
        """A copy with other details."""
        result = copy.copy(self)
        result.details = list(details)
        result._check_shapes()
        return result

    def as_maps(self) -> list[SkyMap]:
        """Needlets' approximation and each level, coarse to fine, as maps.

        Each is masked as far as its kernel leans on the gaps, and has ``ell_min``, ``ell_peak``
        and ``ell_max`` in its ``meta``: for an image without a WCS, in radians per pixel.
        """
        return self.transform._as_maps(self)

    def inverse(self) -> Any:
        """The map with these coefficients, of the kind that was transformed."""
        self._check_shapes()
        return like_input(self.transform._inverse(self), self._original)

    def plot(self, **options: Any) -> Any:
        """Draw each level and return the Axes; see `plot_coefficients`."""
        from ..plotting import plot_coefficients

        return plot_coefficients(self, **options)

    def _check_shapes(self) -> None:
        shapes = [np.shape(level) for level in self.details]
        if shapes != self._shapes:
            raise ValueError(f"The details must have shapes {self._shapes}, not {shapes}.")

    def __repr__(self) -> str:
        sizes = " + ".join(str(level.size) for level in self.details)
        return (
            f"<WaveletCoefficients of {self.transform!r}: "
            f"{self.approximation.data.size} means, {sizes} details>"
        )
