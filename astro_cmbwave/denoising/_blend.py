"""An adaptive estimate, blended with the Wiener filter of the map's own spectrum.

E modes have acoustic peaks, which half-octave bands cannot follow. The filter can, but rings round
bright sources; so Stein's estimate of the error sets the share of each.
"""

import numpy as np

from ..geometry import modes_of
from ..maps import SkyMap, bad_pixels, grid_of, map_like, values_of
from ..wavelets import filled_values
from ._noise import MapNoise, NoiseSettings

# A bin holds at least this many coefficients, and is at least this share of its ell wide.
_LEAST_COUNT, _LEAST_WIDTH = 150, 0.04


def _binned_power(
    ell: np.ndarray, coefficients: np.ndarray, coarseness: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each bin's mean ell and mean square."""
    ranked, edges = np.sort(ell, axis=None), [0.0]
    while (start := np.searchsorted(ranked, edges[-1]) + coarseness * _LEAST_COUNT) < len(
        ranked
    ) - _LEAST_COUNT:
        edges.append(
            max(
                np.nextafter(float(ranked[start]), np.inf),
                edges[-1] * (1 + coarseness * _LEAST_WIDTH),
            )
        )
    bins = np.searchsorted(edges, ell.ravel(), "right") - 1
    counts = np.bincount(bins)
    middles, powers = (
        np.bincount(bins, one.ravel())[counts > 0] / counts[counts > 0]
        for one in (ell, abs(coefficients) ** 2)
    )
    return middles, powers


def _wiener_removal(noise: MapNoise, draw: np.ndarray) -> list[np.ndarray]:
    """What the filter takes from the map, and from a draw of its noise."""
    modes, fields = modes_of(grid_of(noise.sky)), [filled_values(noise.sky), draw]
    found, ell = [modes.estimate(one) for one in fields], modes.gains(np.asarray)
    middles, total = _binned_power(ell, found[0], 1)
    floor = np.interp(middles, *_binned_power(ell, found[1], 4))
    shares = np.interp(ell, middles, np.minimum(floor / np.maximum(total, 1e-300), 1))
    # What lies past the band limit is one more bin.
    rests = [one - modes.synthesis(own) for one, own in zip(fields, found, strict=True)]
    last = min(np.sum(rests[1] ** 2) / max(np.sum(rests[0] ** 2), 1e-300), 1)
    return [
        modes.synthesis(own * shares) + last * rest for own, rest in zip(found, rests, strict=True)
    ]


def blended(sky: SkyMap, settings: NoiseSettings, clean: SkyMap, rms_error: float) -> SkyMap:
    """``clean`` is the adaptive estimate, which has that error."""
    noise = MapNoise(settings, sky)
    good, draw = ~bad_pixels(noise.sky), noise.realisation()
    removed, response = (one[good] for one in _wiener_removal(noise, draw))
    risk = np.mean(draw[good] ** 2 + removed**2 - 2 * draw[good] * response)
    values = values_of(clean).copy()
    step = values_of(sky)[good] - removed - values[good]
    # A blend's risk is the same blend of the two, less share (1 - share) times their distance².
    share = 0.5 + (np.nan_to_num(rms_error) ** 2 - risk) / (2 * np.mean(step**2) + 1e-300)
    values[good] += np.clip(share, 0, 1) * step
    return map_like(clean, values)
