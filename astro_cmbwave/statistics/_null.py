"""Null distributions of z, by Monte Carlo."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable

from .._core import is_lazy, thread_map
from ..maps import as_sphere, bad_pixels, grid_of, values_of
from ..simulation import observed_spectrum
from ._dipole import LowModes, term_count, without_low_modes
from ._power import power_table, z_statistic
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


@dataclass(frozen=True)
class _Simulator:
    parts: Decomposition
    power: np.ndarray | None
    low_modes: LowModes | None

    def __call__(self, seeds: list[np.random.SeedSequence]) -> np.ndarray:
        """The sums of squares of one simulation for each seed."""
        from ..geometry import Harmonics, random_alm

        sky = self.parts.sky
        harmonics = (
            None if self.power is None else Harmonics(grid_of(sky), len(self.power) - 1, threads=1)
        )
        gaps, rows = bad_pixels(sky), []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            values = self.parts.sigma * rng.standard_normal(sky.shape)
            if harmonics is not None and self.power is not None:
                values += harmonics.synthesis(random_alm(self.power, rng))
            values[gaps] = np.nan
            rows.append(
                self.parts.sums(
                    values if self.low_modes is None else self.low_modes.removed(values)
                ).squares.ravel()
            )
        return np.array(rows)


def _p_values(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's p-value for the first row, alone and among all the columns.

    The map is ranked as one more simulation, so both are exact under the null. The second is the
    step of Westfall & Young (1993), on cube roots, which make sums of squares nearly Gaussian.
    """
    roots = np.cbrt(squares)
    spread = np.subtract(*np.percentile(roots, [84, 16], axis=0))
    departure = abs(roots - np.median(roots, axis=0)) / np.where(spread > 0, spread, np.inf)
    highest = departure.max(axis=1, keepdims=True)
    return np.mean(departure >= departure[0], axis=0), np.mean(highest >= departure[0], axis=0)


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
) -> NullTest:
    """Compare a map's z with simulations of its noise, alone or with a model sky.

    Parameters
    ----------
    sky, levels, noise, patches, gaps
        As for `scale_power`. The noise must be known.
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
    lazy = is_lazy(as_sphere(sky, "null_test").data)
    sky = without_low_modes(sky.compute(), noise, remove)
    parts = Decomposition(sky, levels, noise, patches, gaps, "null_test")
    if not parts.has_noise:
        raise ValueError("Simulations need the noise; pass noise=, or give the map an uncertainty.")
    observed = parts.sums(values_of(sky))
    power = None if cl is None else observed_spectrum(cl, sky, beam=beam, pixel_window=pixel_window)
    simulate = _Simulator(
        parts, power, LowModes(sky, noise, term_count(remove)) if remove else None
    )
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
    squares = np.concatenate([observed.squares.reshape(1, -1), *results])

    table = power_table(parts, observed, by_patch=patches is not None)
    z = z_statistic(squares[1:], observed.dof.ravel())
    table["z_mean"], table["z_std"] = z.mean(axis=0), z.std(axis=0, ddof=1)
    table["p"], table["p_global"] = np.where(table["dof"] > 0, _p_values(squares), np.nan)
    table.meta.update(
        simulations=simulations,
        null="noise" if cl is None else "model",
        removed=remove or "nothing",
    )
    return NullTest(table, z)
