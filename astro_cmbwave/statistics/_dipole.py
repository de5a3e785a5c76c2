"""The monopole and dipole of a cut sky."""

import copy
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import SkyCoord

from ..geometry import over_pixels, to_coords
from ..maps import (
    SphericalMap,
    as_sphere,
    bad_pixels,
    either,
    grid_of,
    map_like,
    noise_sigma,
    values_of,
    with_known_noise,
    with_weight,
    without_padding,
)
from ..wavelets import inverse_variance

_TERMS = {None: 0, "monopole": 1, "dipole": 4}


class Dipole(NamedTuple):
    """A fitted monopole and dipole, as `fit_dipole` returns them.

    Examples
    --------
    >>> import astro_cmbwave as cw
    >>> cw.Dipole._fields
    ('monopole', 'amplitude', 'direction')
    """

    monopole: Any
    amplitude: Any
    direction: SkyCoord


def term_count(name: str | None) -> int:
    """How many of the templates (1, x, y, z) an option names."""
    if name not in _TERMS:
        raise ValueError(
            f"Expected None, 'monopole', or 'dipole' (which includes it), not {name!r}."
        )
    return _TERMS[name]


def templates(vectors: np.ndarray, count: int) -> np.ndarray:
    return np.column_stack([np.ones(len(vectors)), vectors])[:, :count]


class LowModes:
    """The weighted least-squares fit of a monopole, or of that and a dipole."""

    def __init__(self, sky: SphericalMap, noise: Any, count: int) -> None:
        grid, sigma = grid_of(sky), noise_sigma(noise, sky)
        areas = grid.relative_areas()
        weights = 1.0 if areas is None else areas
        if np.ndim(sigma):
            weights = inverse_variance(np.asarray(sigma), float(np.nanmin(abs(sigma)) or 1))
        self._weights = np.where(bad_pixels(sky), 0.0, weights)
        self._rows = over_pixels(lambda index: templates(grid.centres(index), count).T, grid)
        self._gram = np.einsum("in,jn,n->ij", self._rows, self._rows, self._weights)
        extremes = np.linalg.eigvalsh(self._gram)[[0, -1]]
        if not extremes[0] > 1e-10 * extremes[1]:
            raise ValueError(
                "The good pixels are too few or too close together for this fit; check the mask."
            )

    def amplitudes(self, values: np.ndarray) -> np.ndarray:
        weighted = np.where(self._weights > 0, values, 0) * self._weights
        return np.linalg.solve(self._gram, np.einsum("in,n->i", self._rows, weighted))

    def removed(self, values: np.ndarray) -> np.ndarray:
        return (values - np.einsum("i,in->n", self.amplitudes(values), self._rows)).astype(
            values.dtype
        )


def fit_dipole(sky: Any, *, noise: Any = None) -> Dipole:
    """Fit a monopole and a dipole together to a spherical map's good pixels.

    Pixels are weighted by 1/σ² from ``noise`` or the map's uncertainty, or else by area.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(768), unit="mK")
    >>> sky = blank.with_data(1 + 3 * np.sin(blank.coords.b.rad))
    >>> print(f"{cw.fit_dipole(sky).amplitude:.1f}")
    3.0 mK
    """
    sky = without_padding(as_sphere(sky, "fit_dipole").compute())
    monopole, *vector = LowModes(sky, noise, 4).amplitudes(values_of(sky))
    unit = sky.unit or 1
    return Dipole(
        monopole * unit,
        np.linalg.norm(vector) * unit,
        to_coords(np.array(vector), grid_of(sky).frame),
    )


def without_low_modes(sky: Any, noise: Any, name: str | None) -> Any:
    if not term_count(name):
        return sky
    given = with_weight(as_sphere(sky, f"Removing the {name}").compute(), noise)
    known, sky = with_known_noise(given), without_padding(given)
    values = LowModes(sky, noise, term_count(name)).removed(values_of(sky))
    mask = sky.mask if known is given else either(given.mask, sky.mask & ~known.mask)
    return map_like(sky, values, mask=copy.copy(mask), uncertainty=sky.uncertainty)


def remove_dipole(sky: Any, *, noise: Any = None) -> Any:
    """A spherical map less the monopole and dipole that `fit_dipole` finds.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(768))
    >>> sky = blank.with_data(1 + 3 * np.sin(blank.coords.b.rad))
    >>> np.allclose(cw.remove_dipole(sky).data, 0)
    True
    """
    return without_low_modes(sky, noise, "dipole")


def remove_monopole(sky: Any, *, noise: Any = None) -> Any:
    """A spherical map less the mean of its good pixels, weighted as in `fit_dipole`.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cw.remove_monopole(cw.HealpixMap(np.arange(12.0))).data[:2]
    array([-5.5, -4.5])
    """
    return without_low_modes(sky, noise, "monopole")
