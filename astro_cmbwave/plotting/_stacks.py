"""The figure of a stack."""

from typing import Any

import numpy as np

from ..maps import StokesMap
from ..sources import Stack
from ._charts import panels

_LABELS = {"mean": "At the positions", "q_r": "Radial Q", "u_r": "Radial U"}


def plot_stack(stack: Stack, *, axes: Any = None) -> np.ndarray:
    """Draw a stack's mean stamp beside its profile, and that of random positions.

    Parameters
    ----------
    stack : Stack
        What `stack` returns. Of a `StokesMap`, the stamp shown is I's, or else Q's.
    axes : two Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    ndarray of Axes
        The stamp's and the profile's.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(size=49152), unit="K")
    >>> len(cw.plot_stack(cw.stack(sky, sky.coords[::500], size=7, rng=0)))
    2
    """
    if not isinstance(stack, Stack):
        raise TypeError(f"Pass what stack returns, not a {type(stack).__name__}.")
    left, right = axes = panels(2, axes, 4.5)
    sky, table = stack.map, stack.profile
    if isinstance(sky, StokesMap):
        sky = sky.q if sky.i is None else sky.i
    height, width = 30 * abs(sky.wcs.wcs.cdelt[0]) * np.array(sky.shape)
    image = left.imshow(sky.filled(), origin="lower", extent=(width, -width, -height, height))
    left.figure.colorbar(image, ax=left, label=str(sky.unit or ""), shrink=0.8)
    left.set(xlabel="Offset (arcmin)", title=f"{np.count_nonzero(stack.is_used):,} positions")
    radius, names = table["radius"].value, [name for name in _LABELS if name in table.colnames]
    for name in names:
        values, errors = table[name].value, table[f"{name}_err"].value
        right.errorbar(radius, values, errors, marker=".", label=_LABELS[name])
    values, errors = table[f"random_{names[0]}"].value, table[f"random_{names[0]}_err"].value
    right.fill_between(radius, values - errors, values + errors, color="0.8", label="At random")
    right.set(xlabel="Radius (arcmin)", ylabel=str(sky.unit or ""))
    right.legend()
    return axes
