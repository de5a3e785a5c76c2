"""The Stokes parameters of linear polarisation, as one object."""

import operator
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from astropy import units

from ..._core import warn_of_metadata
from .._brightness import as_brightness, from_brightness
from .._describe import map_html
from .._inputs import aligned, as_map
from .._labels import STOKES_CARD, without_mark
from .._skymap import SkyMap
from .._smooth import smoothed_cover, smoothed_values, sphere_filter, with_beam
from ..gaps import either, with_known_noise
from ._marks import check_pair, convention_name, marked, stated_convention
from ._spin import FlatSpin, spin_of
from ._turn import carried


def _negative(sky: SkyMap) -> SkyMap:
    return sky._replace(-sky._values(), mask=sky.mask, uncertainty=sky.uncertainty)


class StokesMap:
    """Maps of I, Q and U on the same pixels. Q and U refer to north in the maps' frame.

    Parameters
    ----------
    i, q, u
        Maps or any images; ``i`` may be None. Q and U share their unit, beam and gaps.
    convention
        ``"cosmo"``, as in HEALPix, or ``"iau"``, as in radio astronomy. They differ in U's sign.
        By default ``"cosmo"``, unless ``POLCCONV`` or ``POLCONV`` in any of them says otherwise.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> q, u = (cw.HealpixMap(np.full(768, value), unit="uK") for value in (0.0, 2.0))
    >>> stokes = cw.StokesMap(None, q, u, convention="iau")
    >>> stokes
    <StokesMap of Q, U (iau): nside 8, nested, galactic, float64, uK>
    >>> print(stokes.angle.quantity[0], stokes.to_convention("cosmo").u.quantity[0])
    45.0 deg -2.0 uK
    """

    # Makes NumPy and Quantity hand mixed operations over to us.
    __array_ufunc__ = None

    def __init__(self, i: Any, q: Any, u: Any, *, convention: str | None = None) -> None:
        q = as_map(q)
        u = aligned(as_map(u), q, "U map")
        i = None if i is None else aligned(as_map(i), q, "I map")
        name = convention_name(convention or stated_convention(i, q, u) or "cosmo")
        check_pair(q, u)
        if q.mask is not u.mask:
            mask = either(q.mask, u.mask)
            q, u = q.with_mask(mask), u.with_mask(mask)
        self._q, self._u = marked(q, "Q", name), marked(u, "U", name)
        self._i, self._convention = None if i is None else marked(i, "I", name), name

    @property
    def i(self) -> Any:
        """The total intensity, or None."""
        return self._i

    @property
    def q(self) -> Any:
        """Stokes Q."""
        return self._q

    @property
    def u(self) -> Any:
        """Stokes U, in this map's `convention`."""
        return self._u

    @property
    def convention(self) -> str:
        """``"cosmo"`` or ``"iau"``."""
        return self._convention

    def _scalar(self, values: Any, name: str, **labels: Any) -> Any:
        meta = without_mark(self.q.meta) | {STOKES_CARD: name}
        return self.q.with_data(values, meta=meta, **labels)

    @property
    def p(self) -> Any:
        """A map of √(Q² + U²), which noise biases high."""
        return self._scalar(np.hypot(self.q.filled(), self.u.filled()), "P")

    @property
    def angle(self) -> Any:
        """A map of the electric field's angle, from north through east (IAU), 0° to 180°."""
        radians = np.arctan2(self.to_convention("iau").u.filled(), self.q.filled())
        return self._scalar(
            np.degrees(radians) / 2 % 180, "ANGLE", unit="deg", temperature_scale=None
        )

    def _each(self, change: Callable[[Any], Any]) -> Self:
        i = None if self.i is None else change(self.i)
        return type(self)(i, change(self.q), change(self.u), convention=self.convention)

    def to_convention(self, convention: str) -> Self:
        """The same sky with U's sign as ``"cosmo"`` or ``"iau"`` has it."""
        if convention_name(convention) == self.convention:
            return self
        return type(self)(self.i, self.q, _negative(self.u), convention=convention)

    def to(self, unit: Any) -> Self:
        """As `SkyMap.to`."""
        return self._each(lambda sky: sky.to(unit))

    def compute(self) -> Self:
        """As `SkyMap.compute`."""
        return self._each(lambda sky: sky.compute())

    def _known(self) -> Self:
        return self._each(lambda sky: with_known_noise(sky.compute()))

    def with_mask(self, mask: Any) -> Self:
        """As `SkyMap.with_mask`."""
        return self._each(lambda sky: sky.with_mask(mask))

    def mask_galaxy(self, latitude: units.Quantity) -> Self:
        """As `SkyMap.mask_galaxy`."""
        return self._each(lambda sky: sky.mask_galaxy(latitude))

    def to_healpix(self, nside: int, **options: Any) -> Self:
        """As `SkyMap.to_healpix`. Here and in all regridding, Q and U turn with north."""
        return moved_stokes(self, lambda sky: sky.to_healpix(nside, **options))

    def to_cube(self, resolution: int, **options: Any) -> Self:
        """As `SkyMap.to_cube`."""
        return moved_stokes(self, lambda sky: sky.to_cube(resolution, **options))

    def reproject(self, wcs: Any, shape: Any = None, **options: Any) -> Self:
        """As `SkyMap.reproject`."""
        return moved_stokes(self, lambda sky: sky.reproject(wcs, shape, **options))

    def cutout(self, position: Any, size: Any, **options: Any) -> Self:
        """As `SkyMap.cutout`."""
        return moved_stokes(self, lambda sky: sky.cutout(position, size, **options))

    def smooth(self, beam: Any) -> Self:
        """As `SkyMap.smooth`, with Q and U as a field of spin 2."""
        whole = self.to_convention("cosmo").compute()
        given = whole._known()
        q = given.q
        cover, rows = q.with_data(np.ones(q.shape, bool), unit=None), cosmo_rows(given)
        spin = spin_of(q._grid)
        if isinstance(spin, FlatSpin):
            parts = (smoothed_values(cover.with_data(row), beam) for row in spin.turned(rows))
            rows = spin.turned(np.array(list(parts)), back=True)
        else:
            rows = sphere_filter(q, beam, spin=2)(rows)
            if q.mask is not None:
                rows /= smoothed_cover(sphere_filter(q, beam), ~q.mask)
        i = None if whole.i is None else whole.i.smooth(beam)
        both = with_beam(whole.q, rows[0], beam), with_beam(whole.u, rows[1], beam)
        return type(self)(i, *both, convention="cosmo").to_convention(self.convention)

    def to_eb(
        self, *, lmax: int | None = None, method: str = "plain", progress: bool | None = None
    ) -> tuple[Any, Any]:
        """Maps of E and of B, with healpy's signs.

        Parameters
        ----------
        lmax : int, optional
            On the sphere, the last multipole that they hold: by default 2 nside, and at most 3.
        method : {"plain", "pure"}
            ``"plain"`` counts gaps as 0 and takes an image as periodic, so E leaks into B; on a cut
            sky it warns. ``"pure"`` gives a B with no E in it and an E with no B. Each lacks the
            modes that the gaps, or an image's sides, make ambiguous.
        progress : bool, optional
            Whether to count the steps of ``"pure"``. By default, a long one does on a terminal.

        Returns
        -------
        e, b : map
            With the mask of Q and U.
        """
        if method not in ("plain", "pure"):
            raise ValueError(f"method must be 'plain' or 'pure', not {method!r}.")
        given = self._known()
        grid, gaps, qu = given.q._grid, given.q._bad(), cosmo_rows(given)
        spin = spin_of(grid, lmax, padded=method == "pure")
        if method == "pure" and (gaps.any() or isinstance(spin, FlatSpin)) and not gaps.all():
            from ...noise import pure_parts

            parts = pure_parts(grid, qu, gaps, progress)
            rows: Any = [spin.to_eb(part)[kind] for kind, part in enumerate(parts)]
        else:
            rows = spin.to_eb(qu)
            if method == "plain" and gaps.any():
                warn_of_metadata(
                    "The sky is cut, so E leaks into B; pass method='pure' to stop that."
                )
        e, b = (from_brightness(given.q, row) for row in rows)
        return given._scalar(e, "E"), given._scalar(b, "B")

    @classmethod
    def from_eb(cls, e: Any, b: Any, *, i: Any = None, convention: str = "cosmo") -> Self:
        """Q and U from maps of E and B: the inverse of `to_eb`, where there are no gaps."""
        e, b = as_map(e), as_map(b)
        marks = " and ".join(str(one.meta.get(STOKES_CARD)) for one in (e, b))
        if marks in ("B and E", "Q and U"):
            warn_of_metadata(f"The maps say that they are {marks}; give E and then B.")
        both = cls(None, marked(e, "Q", "cosmo"), marked(b, "U", "cosmo")).compute()
        rows = spin_of(both.q._grid).from_eb(cosmo_rows(both))
        q, u = (from_brightness(both.q, row) for row in rows)
        stokes = cls(i, both._scalar(q, "Q"), both._scalar(u, "U"), convention="cosmo")
        return stokes.to_convention(convention)

    def write(self, path: Any, *, overwrite: bool = False) -> None:
        """Write FITS, with the convention as ``POLCCONV``, or ASDF; `read_stokes` reads both."""
        from ...io import write_stokes

        write_stokes(self, path, overwrite)

    def plot(self, **options: Any) -> Any:
        """Draw headless vectors over I or P, and return the Axes; see `plot_polarisation`."""
        from ...plotting import plot_polarisation

        return plot_polarisation(self, **options)

    def _with_other(self, other: Any, operation: Callable[[Any, Any], Any]) -> Self:
        if not isinstance(other, StokesMap):
            return NotImplemented
        other = other.to_convention(self.convention)
        i = None if self.i is None or other.i is None else operation(self.i, other.i)
        q, u = operation(self.q, other.q), operation(self.u, other.u)
        return type(self)(i, q, u, convention=self.convention)

    def __add__(self, other: "StokesMap") -> Self:
        return self._with_other(other, operator.add)

    def __sub__(self, other: "StokesMap") -> Self:
        return self._with_other(other, operator.sub)

    def __mul__(self, factor: Any) -> Self:
        return self._each(lambda sky: sky * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return self._each(lambda sky: sky / divisor)

    def _title(self) -> str:
        return f"StokesMap of {'I, ' * (self.i is not None)}Q, U ({self.convention})"

    def __repr__(self) -> str:
        return f"<{self._title()}: {repr(self.q).partition(' ')[2]}"

    def _repr_html_(self) -> str:
        return map_html(self.p, f"{self._title()}; P is shown")


def cosmo_rows(
    stokes: StokesMap, fill: Callable[[SkyMap], np.ndarray] = lambda sky: sky.filled(0)
) -> np.ndarray:
    """Q and COSMO's U as brightnesses in double precision, their gaps filled."""
    stokes = stokes.to_convention("cosmo")
    return np.array([fill(as_brightness(sky)) for sky in (stokes.q, stokes.u)], float)


def moved_stokes(stokes: Any, move: Callable[[SkyMap], SkyMap]) -> Any:
    """``move`` regrids a scalar map."""
    given = stokes.to_convention("cosmo")._known()
    i = None if given.i is None else move(given.i)
    moved = type(stokes)(i, *carried(given.q, given.u, move), convention="cosmo")
    return moved.to_convention(stokes.convention)


def is_list_of_stokes(data: Any) -> bool:
    return (
        isinstance(data, list | tuple)
        and bool(data)
        and all(isinstance(one, StokesMap) for one in data)
    )
