"""Mask files in the CMB convention, where 1 is good."""

from typing import Any

import numpy as np

from .._core import is_lazy, warn_of_metadata
from ..maps import SkyMap, as_map, bad_pixels, grid_of, map_like, regrid, weight_map
from ._files import PathLike
from ._read import named_maps
from ._suspects import warn_if_inverted

# How far rounding and regridding may have taken a mask's values past 0 and 1.
_SLACK = 1e-3


def _is_mask(good: np.ndarray) -> bool:
    return bool(good.min() >= -_SLACK and 0.5 <= good.max() <= 1 + _SLACK)


def _chosen(path: PathLike, options: dict[str, Any]) -> SkyMap:
    """The field asked for, or else the one that holds a mask."""
    found = named_maps(path, every=options.get("field") is None, for_mask=True, **options)
    is_one_hdu = len({field.hdu for field, _ in found}) == 1
    masks = [
        (field.name if is_one_hdu else f"{field.name} of HDU {field.hdu}", one, good)
        for field, one in found
        if _is_mask(good := np.asarray(one.filled(0)))
    ]
    # A column of ones is more likely a stand-in for a hit count than a mask.
    masks = [(name, one, good) for name, one, good in masks if good.min() < 1] or masks
    if not masks:
        return found[0][1]
    (name, first, good), *others = masks
    if not all(np.array_equal(good, other) for *_, other in others):
        warn_of_metadata(
            f"{path} holds the masks {', '.join(name for name, *_ in masks)}, and {name} is used; "
            "choose one with mask_field=, or with read_mask's field or hdu."
        )
    return first


def read_mask(
    source: Any, *, like: Any, threshold: float = 0.5, keep_taper: bool = False, **options: Any
) -> Any:
    """A mask in the CMB convention (1 = good), as an array that is True where pixels are *bad*.

    Parameters
    ----------
    source
        A file or a map, at any resolution, in any order and frame. If it names no frame, it
        is taken as Galactic, with a warning.
    like
        The map whose pixels the result has.
    threshold
        A pixel is good if the mask's mean over it reaches this.
    keep_taper
        Give instead a map of that mean, from 0 (bad) to 1, as `apodised_mask` does.
    **options
        For `read_map`. Without a ``field``, the column that runs from 0 to 1 is taken; if several
        do and they differ, the first, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> cw.HealpixMap(np.arange(768) >= 192).write("mask.fits")
    >>> sky = cw.HealpixMap(np.zeros(48))
    >>> sky.with_mask(cw.read_mask("mask.fits", like=sky))
    <HealpixMap nside 2, nested, galactic, float64, 25.0% masked>
    """
    like = as_map(like)
    mask = source if isinstance(source, SkyMap) else _chosen(source, options)
    good = np.asarray(mask.filled(0))
    if good.min() < -_SLACK or good.max() > 1 + _SLACK:
        raise ValueError(
            f"A mask lies between 0 (bad) and 1 (good), but this one runs from {good.min():.3g} to "
            f"{good.max():.3g}; check that it is the right file and column."
        )
    if good.ndim == 1 or good.shape != like.shape or mask.wcs is not None:
        good = regrid(map_like(mask, good, mask=None), grid_of(like))[0].reshape(like.shape)
    if keep_taper:
        return weight_map(like, np.nan_to_num(good).clip(0, 1))
    bad = ~(good >= threshold - 1e-6)
    values = (
        None
        if is_lazy(like.data) or is_lazy(like.mask)
        else np.where(bad_pixels(like), np.nan, like.data)
    )
    warn_if_inverted(bad, values, "The mask", "1 means good, and it may be the wrong column")
    return bad
