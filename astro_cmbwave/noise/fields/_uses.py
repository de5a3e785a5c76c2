"""The Wiener mean, filled gaps, and pure E and B."""

from typing import NamedTuple

import numpy as np

from ...geometry import FlatGrid, Grid, rim_of
from ...wavelets import fill_gaps
from ._power import Model, Observed, measured_power
from ._solver import Effort, likeliest
from ._waves import Waves, waves_of
from ._worth import fill_variances

# Share of the signal's variance. Less noise than this would only slow a fill.
_LEAST_NOISE = 1e-5
# The most draws from which a spectrum is taken again, and the change in its logarithm that ends
# them.
_MOST_ROUNDS, _SETTLED = 8, 0.08
# With less of the sky, the draws in the gaps would only hand back the spectrum that made them.
_WIDE_COVER = 0.85
# The gain in χ² that ends a fill, for each pixel on the gaps' rim; and its most steps.
_FILL_GAIN, _MOST_FILL_STEPS = 2e-4, 2000
# Share of the whole χ². Single precision can gain no less.
_ROUNDING = 2e-10
# Of the fit that purifies: its signal's variance over its noise's, the share of the data's power
# below which a step's gain ends it, and its most steps.
_PURE_RATIO, _PURE_GAIN, _MOST_PURE_STEPS = 1e4, 2e-6, 300


def wiener_mean(observed: Observed, power: np.ndarray, progress: bool | None) -> np.ndarray:
    """To all the digits that matter. ``power`` is at whole ell, and the noise must be known."""
    waves = waves_of(observed.grid, len(power), lmax=power.shape[1] - 1, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.where(observed.gaps, 0, 1 / np.asarray(observed.variances, float))
    weights, power = waves.own(weights, turned=False), waves.tabulated(power)
    if isinstance(observed.grid, FlatGrid):  # the waves longer than the image
        power[:, 0] = power.max(axis=1)
    data = waves.own(np.where(observed.gaps, 0, observed.values))
    effort = Effort(1e-18 * float(np.sum(weights * data**2)), 5000, progress)
    return waves.given(waves.synthesis(likeliest(waves, power, weights, data, effort)))


def e_fit(
    grid: Grid, qu: np.ndarray, gaps: np.ndarray, progress: bool | None, ratio: float = _PURE_RATIO
) -> np.ndarray:
    """The field of E alone that fits Q and U where they are observed. What it leaves is pure B.

    The fit takes a white spectrum, ``ratio`` times the noise's, and so is the same for any sky.
    """
    waves, qu = waves_of(grid, 2, kinds=1), np.where(gaps, 0, qu)
    scale, seen = np.sqrt(np.mean(qu[:, ~gaps] ** 2)) or 1.0, 2 * np.count_nonzero(~gaps)
    weights = waves.own(np.array([~gaps] * 2), turned=False)
    power = np.full((1, len(waves.ell)), ratio * waves.area)
    effort = Effort(_PURE_GAIN * seen, _MOST_PURE_STEPS, progress)
    found = likeliest(waves, power, weights, waves.own(qu / scale), effort)
    return waves.given(waves.synthesis(found)) * scale


def pure_parts(grid: Grid, qu: np.ndarray, gaps: np.ndarray, progress: bool | None) -> np.ndarray:
    """Q and U twice, 0 in the gaps: less all that B alone could make, and less all that E could."""
    # Turning each pixel's polarisation by 45° swaps E and B.
    first, second = e_fit(grid, np.array([qu[1], -qu[0]]), gaps, progress)
    return np.where(gaps, 0, qu - np.array([[-second, first], e_fit(grid, qu, gaps, progress)]))


class Filled(NamedTuple):
    """For each plane and each pixel of the gaps, its value and the variance of its error; and that
    of the noise in a typical pixel."""

    values: np.ndarray
    variances: np.ndarray
    noise: float


class _Filler:
    """Fills of one map, in units of its scatter."""

    def __init__(self, waves: Waves, observed: Observed, progress: bool | None) -> None:
        self.waves, self.observed, gaps = waves, observed, observed.gaps
        # A map's zero and slope are arbitrary, and Q's and U's are not.
        self.offset = observed.trend() if waves.planes == 1 else 0.0
        self.values = observed.values - self.offset
        self.values[:, gaps] = 0
        self.values /= (top := float(abs(self.values).max())) or 1.0
        spread = float(np.sqrt(np.mean(self.values**2, dtype=float) / observed.cover))
        self.scale, self.values = top * spread, (self.values / (spread or 1.0)).astype(waves.dtype)
        for row in self.values:
            row[:] = fill_gaps(row, gaps, observed.grid)
        self.pattern: np.ndarray = np.ones((1,) * self.values.ndim, waves.dtype)
        if observed.variances is not None and observed.variances[0].size > 1:
            self.pattern = (observed.variances / observed.mean_variance).astype(waves.dtype)
        self.enough = _FILL_GAIN * np.count_nonzero(rim_of(observed.grid, gaps))
        self.progress = progress

    def fill(self, model: Model, rng: np.random.Generator | None) -> None:
        """With the mean, or with a draw: a mock sky, and the mean of what the data differ by."""
        gaps, count = self.observed.gaps, np.flatnonzero(model.power.any(axis=0)).max(initial=0) + 1
        waves = self.waves.up_to(count)
        power, data, mock = model.power[:, : len(waves.ell)], self.values, 0.0
        if rng is not None:
            mock = rng.standard_normal(data.shape, waves.dtype)
            mock *= np.sqrt(model.noise * self.pattern)
            mock += waves.given(waves.synthesis(waves.random(power, rng)))
            data, mock = data - mock, mock[:, gaps]
        noise = model.noise * self.pattern + _LEAST_NOISE * model.variance(self.waves) + 1e-20
        weights = waves.own(np.broadcast_to(~gaps / noise, data.shape), turned=False)
        # A smooth fill is a fair start for the longest waves, which the steps are slow to mend.
        start = waves.adjoint(
            waves.own(np.array([fill_gaps(one, gaps, waves.grid) for one in data]))
        )
        start *= waves.spread(power / (power / waves.area + float(noise.mean())))
        data = waves.own(data)
        enough = self.enough + _ROUNDING * float(np.sum(weights, dtype=float))
        effort = Effort(enough, _MOST_FILL_STEPS, self.progress)
        found = likeliest(waves, power, weights, data, effort, start)
        self.values[:, gaps] = waves.given(waves.synthesis(found))[:, gaps] + mock

    def measured(self, *, is_tapered: bool) -> Model:
        taper, cover = self.observed.taper(of_gaps=is_tapered), self.observed.cover
        return Model.of(self.waves, *measured_power(self.waves, self.values, taper, cover))

    def own_model(self) -> Model:
        """A smooth fill has too little power, so the spectrum is taken again from draws."""
        is_tapered = self.observed.cover < _WIDE_COVER
        model, waves = self.measured(is_tapered=True), self.waves
        for number in range(_MOST_ROUNDS):
            self.fill(model, np.random.default_rng([number, *b"spectrum"]))
            last, model = model, self.measured(is_tapered=is_tapered)
            totals = [one.power + one.noise * waves.area + 1e-300 for one in (last, model)]
            change = abs(np.log(totals[0] / totals[1])).max(axis=0)
            if (
                max(
                    np.average(change, weights=waves.counts * k) for k in (1, totals[1].sum(axis=0))
                )
                < _SETTLED
            ):
                break
        return model

    def told_model(self, power: np.ndarray) -> Model:
        """From the signal's spectrum at whole ell. The noise is measured unless it is known."""
        waves, ell = self.waves, np.arange(power.shape[1])
        known = waves.tabulated(power) / self.scale**2
        if waves.planes == 1:  # a map may have any offset and slope
            known[:, waves.ell < 1.5 * waves.fundamental] = known.max()
        if self.observed.variances is None:
            return Model(known, self.own_model().noise)
        # What the pixels cannot resolve is white to them.
        beyond = np.sum(((2 * ell + 1) * power)[:, ell > waves.ell[-1]]) / (4 * np.pi * len(power))
        return Model(known, float(self.observed.mean_variance + beyond) / self.scale**2)


def filled(
    observed: Observed,
    power: np.ndarray | None,
    rng: np.random.Generator | None,
    progress: bool | None,
) -> Filled:
    """With a draw if there is an ``rng``. ``power`` is the signal's at whole ell, if known."""
    waves = waves_of(observed.grid, len(observed.values))
    filler, gaps = _Filler(waves, observed, progress), observed.gaps
    offsets = np.broadcast_to(filler.offset, observed.values.shape)[:, gaps].astype(float)
    if not filler.scale:
        raise ValueError("The map's good pixels are all alike, so fill its gaps with that value.")
    if power is None:
        observed.warn_if_unfit(is_drawn=rng is not None)
        model = filler.own_model()
    else:
        model = filler.told_model(power)
    filler.fill(model, rng)
    noise = model.noise + _LEAST_NOISE * model.variance(waves)
    pattern = np.broadcast_to(filler.pattern, filler.values.shape)[:, gaps]
    variances = fill_variances(waves, model.power, noise, observed)
    variances = variances + 0 * pattern if rng is None else 2 * variances + noise * pattern
    values = filler.values[:, gaps].astype(float) * filler.scale + offsets
    return Filled(values, variances * filler.scale**2, noise * filler.scale**2)
