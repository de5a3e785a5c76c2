"""The fluxes of any number of sources, with their places and shapes held, all fitted at once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, sparse

from ...._core import cached_property
from ....noise import mixed
from .. import _tuning as tuning
from ._correlations import diagonal, inverse_correlations
from ._field import Strokes
from ._filters import Filters, Scan
from ._pixels import nearest_cells
from ._scene import Scene, filled, scanned

# The most steps of a solution. One ends it if its RMS is this share of the errors, and none is over
# ten times that.
_MOST_STEPS, _TOLERANCE = 25, 0.05
# The most rounds of measuring the noise, and the change in the logarithm of its power that ends
# them.
_MOST_NOISE_ROUNDS, _SETTLED = 6, 0.12
# The most rounds of choosing the fluxes that are 0.
_MOST_BOUND_ROUNDS = 20


def point_noise(scan: Scan, sources: np.ndarray, *, broad: bool = False) -> np.ndarray:
    """The σ of a point's pull at each source's place, as measured at the source's own size."""
    total, shares = np.zeros(sources["flux"].shape), scan.filters.templates.shares(sources["shape"])
    for number in np.flatnonzero(shares.any(axis=0)):
        own = shares[:, number] > 0
        x, y = sources["place"][own].T / scan.filters.rungs[number].step
        sigmas = [replace(one, sigma=one.broad) if broad else one for one in scan.sigmas[number]]
        total[own] += shares[own, number, None] * np.column_stack([one.at(x, y) for one in sigmas])
    return total


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations N a = tᵀC⁻¹d of some ``sources``, under a scene's filters.

    A *pull* is their right side, in the unit in which a point of flux 1 gives 1.
    """

    scene: Scene
    sources: np.ndarray

    @property
    def _filters(self) -> Filters:
        return self.scene.scan.filters

    @cached_property
    def _strokes(self) -> Strokes:
        return self.scene.field.strokes(self.sources, self.scene.templates)

    @cached_property
    def _gain(self) -> np.ndarray:
        return self.scene.field.without_core(self._filters.gain)

    @cached_property
    def _strengths(self) -> np.ndarray:
        return diagonal(self._filters, self.sources)

    @cached_property
    def cover(self) -> np.ndarray:
        return self.scene.field.cover(self.sources)

    @cached_property
    def roots(self) -> np.ndarray:
        """Of N's diagonal."""
        seen = self._strengths * self.cover.clip(tuning.LEAST_COVER)
        return np.sqrt(seen)[:, None] * self._filters.sensitivity(self.sources)

    @cached_property
    def inverses(self) -> list[sparse.csr_array]:
        """For each plane, about that of N once its diagonal is scaled to 1."""
        planes = range(len(self.scene.left))
        return [
            inverse_correlations(self._filters, self.sources, self._strengths, k) for k in planes
        ]

    @cached_property
    def gains(self) -> np.ndarray:
        """What turns the `point_noise` into errors that count the neighbours'."""
        return np.sqrt([one.diagonal() for one in self.inverses]).T / self.roots

    @cached_property
    def correlations(self) -> sparse.coo_array:
        """Between different sources' fluxes in the first plane."""
        inverse = self.inverses[0].tocoo()
        roots, (rows, columns) = np.sqrt(inverse.diagonal()), inverse.coords
        values = (inverse.data / roots[rows] / roots[columns]).clip(-1, 1)
        kept = (rows != columns) & (abs(values) > tuning.LEAST_CORRELATION)
        return sparse.coo_array((values[kept], (rows[kept], columns[kept])), inverse.shape)

    def errors(self, scan: Scan) -> np.ndarray:
        return self.gains * point_noise(scan, self.sources)

    def painted(self, fluxes: np.ndarray) -> np.ndarray | float:
        return self.scene.field.painted(self._strokes, fluxes, self.scene.noise.transfer)

    def pulls(self, modes: np.ndarray, *, even: bool = False) -> np.ndarray:
        """Unless the depth is taken as ``even``, shallow cells count for less."""
        modes = modes if even else self.scene.noise.weighted(modes)
        return self.scene.field.gathered(self._strokes, mixed(self._gain, modes))

    def step(self, pull: np.ndarray, *, even: bool = False) -> np.ndarray:
        """About the change in the fluxes that leaves no pull."""
        roots = np.sqrt(self._strengths)[:, None] if even else self.roots
        pairs = zip(self.inverses, (pull / roots).T, strict=True)
        return np.column_stack([inverse @ own for inverse, own in pairs]) / roots

    def solved(self, scene: Scene, fluxes: np.ndarray) -> Scene:
        """A scene's field without the fitted sources, from a guess. Its scan is not renewed.

        By conjugate directions: the `inverses` only choose those, and the tile gives their length.
        """
        field = scene.field

        def pull_at(trial: np.ndarray) -> np.ndarray:
            nonlocal field
            field = filled(field, scene.noise, model := self.painted(trial))
            return self.pulls(field.modes - model)

        enough = _TOLERANCE * self.errors(scene.scan)
        matters = field.is_near_core(self.sources)
        # Each plane's filter has its own scale, so that only these weights make N symmetric.
        weights, pull = self._filters.totals, pull_at(fluxes)
        taken: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_MOST_STEPS):
            direction = self.step(pull)
            shares = abs(direction / enough)[matters]
            if np.sum(shares**2) <= shares.size and np.all(shares < 10):
                fluxes = fluxes + direction
                break
            for earlier, pushed in taken:
                direction -= earlier * np.sum(weights * direction * pushed)
            pushed = pull - pull_at(fluxes + direction)
            if not (curvature := np.sum(weights * direction * pushed)) > 0:
                break
            length = np.sum(weights * direction * pull) / curvature
            fluxes, pull = fluxes + length * direction, pull - length * pushed
            taken.append((direction, pushed / curvature))
        sources = self.sources.copy()
        sources["flux"] = fluxes
        return Scene(field, sources, field.modes - self.painted(fluxes), scene.scan)

    def fitted_to_draw(self, modes: np.ndarray) -> np.ndarray:
        """About the fluxes that fit a draw of the noise, which has no gaps and an even depth."""
        first = self.step(self.pulls(modes, even=True), even=True)
        return first + self.step(self.pulls(modes - self.painted(first), even=True), even=True)


def _depths(scene: Scene) -> np.ndarray:
    """The noise at each source over that of the deepest cells."""
    found = point_noise(scene.scan, scene.sources, broad=True)
    canvas = scene.field.canvas
    for own, depth in zip(found.T, canvas.depths, strict=True):
        cells = canvas.usable if depth is None else depth.deep
        is_deep = nearest_cells(cells[None], scene.sources["place"])[:, 0]
        own /= np.median(own[is_deep]) if is_deep.any() else own.min()
    return found


def with_own_noise(system: System, scene: Scene) -> tuple[System, Scene]:
    """A solved scene under the noise that is there once its sources are gone.

    Those too faint to find had passed for noise, and fitting them takes some of the true noise too.
    So a draw of the model is fitted alike, and its power is scaled until both leave the same.
    """
    usable, depths = scene.field.canvas.usable, _depths(scene)
    rng = np.random.default_rng(0)
    white = fft.rfft2(rng.standard_normal((len(scene.left), *usable.shape), np.float32))
    for number in range(_MOST_NOISE_ROUNDS):
        draw, filters = scene.noise.coloured(white), scene.scan.filters
        taken = system.fitted_to_draw(draw)
        ratios = scene.noise.power_ratios(scene.left, draw - system.painted(taken), usable)
        noise, weights = scene.noise.scaled(ratios.clip(0.02, 2)), filters.by_bin
        logs, weights = np.log(noise.powers / scene.noise.powers), weights / weights.sum()
        is_last = abs(logs).max(axis=0) @ weights < _SETTLED or number == _MOST_NOISE_ROUNDS - 1
        if not is_last:
            filters = Filters.of(noise, scene.templates)
        # The local noise is measured with what the fit took of it put back.
        put_back = system.painted(taken * depths * np.exp(logs @ weights / 2))
        model = scene.field.modes - scene.left - put_back
        scene = replace(
            scene, scan=scanned(scene.field, filters, scene.sources, model, usable).scan
        )
        if is_last:
            break
        system = System(scene, scene.sources)
        scene = system.solved(scene, scene.sources["flux"])
    return system, scene


def nonnegative(system: System, scene: Scene, is_bound: np.ndarray) -> np.ndarray:
    """From a solved scene, the best fluxes of which none that ``is_bound`` is below 0."""
    sources, is_free = scene.sources.copy(), np.ones(len(is_bound), bool)
    fluxes, least = sources["flux"][:, 0], _TOLERANCE * point_noise(scene.scan, sources)[:, 0]
    for _ in range(_MOST_BOUND_ROUNDS):
        is_negative = is_bound & (fluxes < 0)
        fluxes[is_negative] = 0
        is_free &= ~is_negative
        # Freeing some while others are still being stopped at 0 can go round in a circle.
        if not is_negative.any():
            is_wanted = ~is_free & ((system.pulls(scene.left) / system.roots)[:, 0] > least)
            if not is_wanted.any():
                break
            is_free |= is_wanted
        if not is_free.any():
            break
        scene = System(scene, sources[is_free]).solved(scene, sources["flux"][is_free])
        fluxes[is_free] = scene.sources["flux"][:, 0]
    return np.where(is_bound, fluxes.clip(0), fluxes)[:, None]
