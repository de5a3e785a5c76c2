"""The Wiener filter for a known spectrum."""

from functools import partial
from typing import Any

import numpy as np

from ..maps import SkyMap, StokesMap, as_map, from_brightness, like_input, map_like
from ..noise import wiener_mean
from ._fields import observed_of, solved_stokes, spectra_of
from ._noise import MapNoise, NoiseSettings


def _filtered(
    maps: list[SkyMap], spectra: list[Any], noises: list[Any], progress: bool | None, **options: Any
) -> list[SkyMap]:
    models = [MapNoise(NoiseSettings(one), sky) for sky, one in zip(maps, noises, strict=True)]
    sigmas = [one.sigma * (1.0 if one.relative is None else one.relative) for one in models]
    if not all(map(np.all, sigmas)):
        raise ValueError("The map shows no noise to measure; pass noise=.")
    observed = observed_of([one.sky for one in models], sigmas)
    rows = wiener_mean(observed, spectra_of(spectra, maps[0], **options), progress)
    return [map_like(sky, from_brightness(sky, row)) for sky, row in zip(maps, rows, strict=True)]


def wiener_filter(
    sky: Any,
    cl: Any,
    *,
    noise: Any = None,
    beam: Any = None,
    pixel_window: bool = False,
    progress: bool | None = None,
) -> Any:
    """The posterior mean S (S + N)⁻¹ d of a Gaussian sky with a known spectrum.

    It is found by conjugate gradients. Their first step is the direct filter
    C_ell / (C_ell + N_ell), which on a full sky with even noise leaves only the small effects
    of pixelisation to the rest. An image is treated as flat.

    Parameters
    ----------
    sky
        A map, an image with a celestial WCS, or a `StokesMap`. Remove any monopole and dipole
        that the spectrum lacks, or the filter will.
    cl, beam, pixel_window
        The signal, as for `simulate_sky`. The result is still smoothed by the beam. I is filtered
        apart from Q and U, so TE is not used.
    noise
        σ of white noise, as for `denoise`.
    progress
        Whether to count the steps. By default, a long solution does on a terminal.

    Returns
    -------
    The filtered map. It keeps the mask, under which lies the best guess at the missing sky.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.HealpixMap(np.zeros(3072), unit="uK", beam=7 * u.deg)
    >>> sky = cw.simulate_sky("lcdm", like=blank, noise=50 * u.uK, rng=0)
    >>> bool(cw.wiener_filter(sky, "lcdm").data.std() < sky.data.std())
    True
    """
    solve = partial(_filtered, progress=progress, beam=beam, pixel_window=pixel_window)
    if not isinstance(sky, StokesMap):
        return like_input(solve([as_map(sky).compute()], [cl], [noise])[0], sky)
    return solved_stokes(sky, cl, noise, solve)
