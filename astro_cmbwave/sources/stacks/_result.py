"""The result of a stack."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable


@dataclass(frozen=True, repr=False, eq=False)
class Stack:
    """What `stack` returns.

    Attributes
    ----------
    map : FlatMap or StokesMap
        The weighted mean of the stamps, centred on (0, 0), with its uncertainty.
    profile : QTable
        For rings a pixel wide, the first of which is the middle pixel: the mean ``radius``, the
        ``mean`` and ``mean_err``, and ``random_mean`` and its error from as many random
        positions. A `StokesMap` adds ``q_r`` and ``u_r``, which are Q and U about the radial
        direction (IAU's sign), and its ``mean`` is I's.
    covariance, random_covariance : Quantity
        Between the rings; for a `StokesMap`, those of ``mean``, ``q_r`` and ``u_r`` in turn.
    is_used : ndarray of bool
        For each row given, whether it is in the mean.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(size=49152), unit="K")
    >>> cw.stack(sky, sky.coords[::500], size=7, rng=0).profile.colnames
    ['radius', 'mean', 'mean_err', 'random_mean', 'random_mean_err']
    """

    map: Any
    profile: QTable
    covariance: u.Quantity
    random_covariance: u.Quantity
    is_used: np.ndarray

    def plot(self, **options: Any) -> np.ndarray:
        """Draw the mean stamp beside its profile.

        Parameters
        ----------
        **options
            For `plot_stack`.

        Returns
        -------
        ndarray of Axes
            The two panels.
        """
        from ...plotting import plot_stack

        return plot_stack(self, **options)

    def __repr__(self) -> str:
        first, name = self.profile[0], self.profile.colnames[1]
        middle = f"; {first[name].value:.3g} ± {first[f'{name}_err']:.2g} in the middle"
        return (
            f"<Stack of {np.count_nonzero(self.is_used):,} of {len(self.is_used):,} rows"
            f"{middle if name == 'mean' else ''}>"
        )
