"""Null distributions, by Monte Carlo."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy.table import QTable

from .._core import is_lazy, thread_map, warn_of_metadata
from ..denoising import FILL_CARD
from ..maps import as_map, values_of
from ..simulation import observed_spectrum
from ._dipole import LowModes, term_count, without_low_modes
from ._levels import MOMENTS, Levels
from ._power import haar_asked_for, level_table, power_table, z_statistic
from ._skies import Skies
from ._sums import Decomposition

_BATCH = 25


@dataclass(frozen=True, repr=False, eq=False)
class NullTest:
    """A map's z beside that of simulations, as `null_test` returns it.

    Attributes
    ----------
    table : QTable
        The power table, with the simulations' ``z_mean`` and ``z_std``; ``p``, the two-sided
        p-value of each row alone; and ``p_global``, which allows for all the rows looked at.
        But for Haar's power under known noise, z counts the simulations' σ from their mean.
    simulated_z : ndarray
        A row for each simulation, and a column for each row of the table.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> sky = cw.HealpixMap(np.random.default_rng(0).normal(size=768))
    >>> cw.null_test(sky, noise=1.0, simulations=99, rng=1).simulated_z.shape
    (99, 4)
    """

    table: QTable
    simulated_z: np.ndarray

    @property
    def p_value(self) -> float:
        """The chance under the null that any row departs as far as the map's most extreme."""
        return float(np.nanmin(self.table["p_global"]))

    def plot(self, **options: Any) -> Any:
        """Draw the histograms and return the Axes; see `plot_null_test`."""
        from ..plotting import plot_null_test

        return plot_null_test(self, **options)

    def __repr__(self) -> str:
        count, rows = self.simulated_z.shape
        return f"<NullTest of {rows} rows against {count} simulations: p = {self.p_value:.3g}>"


def _measure_all(
    skies: Skies, measure: Callable[[np.ndarray], np.ndarray], seeds: list[np.random.SeedSequence]
) -> np.ndarray:
    return np.array([measure(values) for values in skies(seeds)])


def _haar_squares(parts: Decomposition, values: np.ndarray) -> np.ndarray:
    return parts.sums(values).squares.ravel()


def _level_values(parts: Levels, statistic: str, values: np.ndarray) -> np.ndarray:
    return parts.measured(statistic, parts.samples(values))


def _p_values(values: np.ndarray, statistic: str) -> tuple[np.ndarray, np.ndarray]:
    """Each column's p-value for the first row, alone and among all the columns.

    The map is ranked as one more simulation, so both are exact under the null. The second is the
    step of Westfall & Young (1993); for powers on cube roots, which makes them nearly Gaussian.
    """
    values = np.nan_to_num(np.cbrt(values) if statistic == "power" else values)
    spread = np.subtract(*np.percentile(values, [84, 16], axis=0))
    departure = (values - np.median(values, axis=0)) / np.where(spread > 0, spread, np.inf)
    departure = {"minimum": -departure, "maximum": departure}.get(statistic, abs(departure))
    highest = departure[:, spread > 0].max(axis=1, keepdims=True, initial=-np.inf)
    alone = np.mean(departure >= departure[0], axis=0)
    among = np.mean(highest >= departure[0], axis=0)
    return alone, np.maximum(among, alone)


def null_test(
    sky: Any,
    cl: Any = None,
    *,
    levels: int = 3,
    noise: Any = None,
    patches: Any = None,
    gaps: str = "adapt",
    remove: str | None = None,
    beam: Any = None,
    pixel_window: bool = False,
    simulations: int = 1000,
    workers: int | None = None,
    rng: Any = None,
    transform: Any = None,
    statistic: str = "power",
) -> NullTest:
    """Compare a map, level by level, with simulations of its noise, a Gaussian sky, or both.

    Parameters
    ----------
    sky, levels, noise, patches, gaps, transform
        As for `scale_power`. With a model and no noise, the map is taken as noiseless.
    cl, beam, pixel_window
        The model, as for `simulate_sky`. With none, the null is pure noise.
    remove
        ``"monopole"`` or ``"dipole"`` (with the monopole), from the map and each simulation.
    simulations
        Their number. No p-value can be below ``1 / (simulations + 1)``.
    workers
        Threads to use. A lazy map's simulations run through dask instead.
    rng
        A seed or a `numpy.random.Generator`. The result does not depend on the workers.
    statistic
        ``"power"``, ``"skewness"``, ``"kurtosis"``, ``"minimum"`` or ``"maximum"``. The table gets
        that column, and for the last two, whose test is one-sided, their position.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> blank = cw.SkyCubeMap(np.zeros(6144), unit="uK", beam=7 * u.deg)
    >>> cl = cw.power_law_spectrum(18 * u.uK, n=1, lmax=28)
    >>> sky = cw.simulate_sky(cl, like=blank, noise=100 * u.uK, rng=0)
    >>> cw.null_test(sky, simulations=99, rng=1).p_value  # noise alone is ruled out
    0.01
    >>> cw.null_test(sky, cl, simulations=99, rng=1).p_value > 0.05
    True
    """
    if simulations < 2 or (workers is not None and workers < 1):
        raise ValueError(
            f"Use at least 2 simulations and 1 worker, not {simulations} and {workers}."
        )
    if statistic not in ("power", *MOMENTS):
        raise ValueError(f"statistic must be one of {('power', *MOMENTS)}, not {statistic!r}.")
    haar, lazy = haar_asked_for(transform, levels, gaps, patches), is_lazy(as_map(sky).data)
    if noise is None and as_map(sky).meta.get(FILL_CARD) and as_map(sky).uncertainty is not None:
        warn_of_metadata(
            "The map's gaps were filled, and its uncertainty there is no noise; pass noise=."
        )
    sky = without_low_modes(as_map(sky).compute(), noise, remove)
    parts: Decomposition | Levels
    if haar is not None and statistic == "power":
        parts = Decomposition(
            sky, haar.levels, noise, patches, haar.gaps, "null_test with Haar's wavelets"
        )
        measure, sums = partial(_haar_squares, parts), parts.sums(values_of(sky))
        table = power_table(parts, sums, by_patch=patches is not None)
        observed = sums.squares.ravel()
    elif patches is not None:
        raise ValueError(
            "Patches go with the statistic 'power'; for another, mask the map instead."
        )
    else:
        parts = Levels(sky, haar or transform, noise)
        measure, samples = partial(_level_values, parts, statistic), parts.samples(values_of(sky))
        table, observed = level_table(parts, samples), parts.measured(statistic, samples)
        parts.add_columns(table, {statistic} - {"power"}, samples)
    if parts.sigma is None and cl is None:
        raise ValueError(
            "Simulations need the noise or a model; pass noise= or cl, or give the map an "
            "uncertainty."
        )
    power = None if cl is None else observed_spectrum(cl, sky, beam=beam, pixel_window=pixel_window)
    low_modes = LowModes(sky, noise, term_count(remove)) if remove else None
    simulate = partial(_measure_all, Skies(parts.sky, parts.sigma, power, low_modes), measure)
    seeds = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63, size=2)).spawn(
        simulations
    )
    batches = [seeds[start : start + _BATCH] for start in range(0, simulations, _BATCH)]
    if lazy:
        import dask

        shared = dask.delayed(simulate, traverse=False)
        results = dask.compute(*(shared(batch) for batch in batches))
    else:
        results = list(thread_map(simulate, batches, workers=workers))
    values = np.concatenate([observed[None], *results])

    if isinstance(parts, Decomposition) and parts.has_noise:
        z = z_statistic(values[1:], sums.dof.ravel())
    else:
        spread = values[1:].std(axis=0, ddof=1)
        scores = (values - values[1:].mean(axis=0)) / np.where(spread > 0, spread, np.nan)
        table["z"], z = scores[0], scores[1:]
    table["z_mean"], table["z_std"] = z.mean(axis=0), z.std(axis=0, ddof=1)
    table["p"], table["p_global"] = np.where(
        np.isfinite(table["z"]), _p_values(values, statistic), np.nan
    )
    if np.isnan(table["p"]).all():
        raise ValueError(
            "The gaps leave too few coefficients at every level; mask less, or use finer levels."
        )
    table.meta.update(
        simulations=simulations,
        null="noise" if cl is None else "model",
        removed=remove or "nothing",
        statistic=statistic,
    )
    return NullTest(table, z)
