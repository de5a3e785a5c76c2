"""The matched filter at each size of the ladder, and a tile seen through all of them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import fft

from ...._core import cached_property
from ....instrument import FWHM_PER_SIGMA
from ....noise import WAVENUMBERS, LocalSigma, NoiseModel, binned_at, local_sigma, mixed
from .. import _tuning as tuning
from ._pixels import sampled
from ._templates import SIZED, Templates

# The distances, in a response's widths, at which its envelope is tabulated.
ENVELOPE_STEP = 0.25
_DISTANCES = np.arange(256) * ENVELOPE_STEP


def around(image: np.ndarray, reach: int) -> np.ndarray:
    """The cells within ``reach`` of periodic images' first one."""
    steps = np.arange(-reach, reach + 1)
    return image.take(steps, -2, mode="wrap").take(steps, -1, mode="wrap")


def _cropped(modes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The modes that an image keeps on fewer cells."""
    if shape[0] == modes.shape[-2]:
        return modes
    rows = np.round(fft.fftfreq(shape[0]) * shape[0]).astype(int)
    return modes[..., rows, : shape[1] // 2 + 1]


def _envelope(response: np.ndarray, width: float, reach: int) -> np.ndarray:
    """The most that a response holds at or beyond each of the `_DISTANCES`."""
    # It is the same through its peak, so half will do.
    steps, highest = np.arange(-reach, reach + 1), np.zeros(2 * reach + 1, np.float32)
    squares = np.square(steps, dtype=np.float32)
    rings = np.sqrt(squares[reach:, None] + squares).astype(np.intp)
    half = response.take(steps[reach:], 0, mode="wrap").take(steps, 1, mode="wrap")
    np.maximum.at(highest, rings.ravel(), abs(half).ravel())
    highest, cells = np.maximum.accumulate(highest[::-1])[::-1][:reach], _DISTANCES * width
    return np.interp(cells, np.arange(reach), highest) * (reach / np.maximum(cells, reach)) ** 2


@dataclass(frozen=True, eq=False)
class Rung:
    """One size's filter, which is applied to every ``step``-th cell. Lengths are in whole cells.

    Attributes
    ----------
    gain
        What turns the modes of the points' filter into this size's, so that they give heights.
    height
        That of a source of flux 1, in each plane.
    response
        The image of such a source over its height.
    sample_area, curvature
        The area over which its noise is correlated, and -R'' at the response's peak.
    envelope
        As `_envelope`, by the `width`.
    sensitivity
        As in `NoiseModel`.
    """

    step: int
    gain: np.ndarray | None
    height: np.ndarray
    response: np.ndarray
    sample_area: float
    curvature: float
    width: float
    envelope: np.ndarray
    sensitivity: np.ndarray | None

    def sensitivity_at(self, places: np.ndarray) -> np.ndarray:
        if self.sensitivity is None:
            return np.ones((len(places), len(self.height)))
        return np.column_stack(
            [binned_at(one, 1, *(places.T / self.step)) for one in self.sensitivity]
        )


def _rung(noise: NoiseModel, weights: np.ndarray, by_bin: np.ndarray, profile: np.ndarray) -> Rung:
    """``weights`` are a point's in each plane and mode; ``profile`` is in each bin."""
    plane, step, is_point = noise.canvas.plane, 1, bool(profile.min() == 1)
    shares = np.cumsum(by_bin * profile**2)
    highest = WAVENUMBERS[np.searchsorted(shares, 0.997 * shares[-1])] * np.linalg.norm(
        np.linalg.inv(plane.to_round), 2
    )
    while (
        not is_point and 2 * step * highest < 2.8 and not np.any(np.array(plane.shape) % (2 * step))
    ):
        step *= 2
    small = plane.with_shape((plane.shape[0] // step, plane.shape[1] // step))
    gain = None if is_point else profile.astype(np.float32)[_cropped(plane.bins, small.shape)]
    passed = weights if gain is None else _cropped(weights, small.shape) * gain**2
    totals = np.array([small.mean(one) for one in passed], np.float32)[:, None, None]
    passed, height = passed / totals, np.sqrt(totals) / step
    response, mean = fft.irfft2(passed, small.shape), passed[0]
    paired = mean * np.where(small.kx > 0, np.float32(2), np.float32(1))
    xx, yy = paired.sum(axis=0) @ small.kx**2, paired.sum(axis=1) @ small.ky[:, 0] ** 2
    xy = np.einsum("y,yx,x->", small.ky[:, 0], paired, small.kx)
    curvature = float(np.sqrt(max(xx * yy - xy**2, 1e-12))) / response[0].size / step**2
    width = max(FWHM_PER_SIGMA / np.sqrt(2 * curvature), plane.fwhm)
    # A ridge's response is long and thin.
    reach = min(small.shape) // 2 if noise.is_directional else int(12 * width / step)
    sensitivity = noise.sensitivity(lambda: weights * plane.per_mode(profile**2))
    return Rung(
        step,
        None if gain is None else gain / (height * step**2),
        height.ravel().astype(float),
        response,
        small.mean(mean**2) * step**2,
        curvature,
        width,
        _envelope(response[0], width / step, min(reach, min(small.shape) // 2)),
        None if sensitivity is None else np.ascontiguousarray(sensitivity[:, ::step, ::step]),
    )


@dataclass(frozen=True, eq=False)
class Filters:
    """``gain`` gives a point's flux in each plane, and ``weights`` are its modes after that."""

    noise: NoiseModel
    templates: Templates
    gain: np.ndarray
    weights: np.ndarray
    rungs: list[Rung]
    #: The correlation of each rung's noise with the last one's.
    likeness: np.ndarray
    #: A point's weight in each plane, by which its ``gain`` was divided, and in each bin.
    totals: np.ndarray
    by_bin: np.ndarray
    #: What fits have worked out for boxes of each side.
    boxes: dict = field(default_factory=dict)

    @classmethod
    def of(cls, noise: NoiseModel, templates: Templates) -> "Filters":
        plane = noise.canvas.plane
        weights = (np.einsum("aayx->ayx", noise.gain) * noise.source).real
        totals = np.array([plane.mean(one) for one in weights], np.float32)[:, None, None]
        gain, weights = noise.gain / totals[:, None], weights / totals
        every = slice(None, None, weights[0].size // 50_000 | 1)
        by_bin = np.bincount(plane.bins.ravel()[every], weights[0].ravel()[every], len(WAVENUMBERS))
        profiles = templates.profiles[SIZED].transform(templates.ladder[:, None] * WAVENUMBERS**2)
        rungs = [_rung(noise, weights, by_bin, one) for one in profiles]
        overlaps = np.einsum("sb,tb,b->st", profiles, profiles, by_bin)
        norms = np.sqrt(np.diag(overlaps))
        likeness = np.diag(overlaps, 1) / (norms[1:] * norms[:-1])
        return cls(noise, templates, gain, weights, rungs, likeness, totals.ravel(), by_bin)

    @cached_property
    def response(self) -> np.ndarray:
        """The filtered image of a point of flux 1."""
        if self.templates.has_points:
            return self.rungs[0].response
        return fft.irfft2(self.weights, self.noise.canvas.plane.shape)

    def sensitivity(self, sources: np.ndarray) -> np.ndarray:
        """Each source's, at its place and size, in each plane."""
        if self.rungs[0].sensitivity is None:
            return np.ones(sources["flux"].shape)
        places = sources["place"].reshape(-1, 2)
        shares = self.templates.shares(sources["shape"].reshape(-1, 3))
        pairs = zip(self.rungs, shares.T, strict=True)
        found = [own[:, None] * rung.sensitivity_at(places) for rung, own in pairs if own.any()]
        return np.sum(found, axis=0).reshape(sources["flux"].shape)

    def apply(self, modes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """`Scan.fluxes` and `Scan.heights`."""
        shape, heights = self.noise.canvas.plane.shape, []
        modes = mixed(self.gain, self.noise.weighted(modes))
        fluxes = fft.irfft2(modes, shape)
        for rung in self.rungs:
            small = rung.response.shape[1:]
            image = (
                fluxes
                if rung.gain is None
                else fft.irfft2(_cropped(modes, small) * rung.gain, small)
            )
            heights.append(image if rung.sensitivity is None else image / rung.sensitivity)
        return fluxes, heights


def _sigmas(
    filters: Filters, rung: Rung, images: np.ndarray, usable: np.ndarray
) -> list[LocalSigma]:
    size = max(round(tuning.NOISE_BIN * rung.width / rung.step), 2)
    cells, area = usable[:: rung.step, :: rung.step].copy(), rung.sample_area / rung.step**2
    cells = cells if cells.any() else ~cells
    return [
        local_sigma(image, cells, size, area, depth.in_bins(rung.step, size) if depth else None)
        for image, depth in zip(images, filters.noise.canvas.depths, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Scan:
    """A filtered tile.

    Attributes
    ----------
    fluxes
        A point's at each cell, times the square of the sensitivity.
    heights
        For each rung, a source's height times the sensitivity; so their noise is about even.
    sigmas
        That noise, for each rung and plane.
    """

    filters: Filters
    fluxes: np.ndarray
    heights: list[np.ndarray]
    sigmas: list[list[LocalSigma]]

    @classmethod
    def of(
        cls,
        filters: Filters,
        modes: np.ndarray,
        noise: np.ndarray | list[list[LocalSigma]],
        brightest: float,
    ) -> "Scan":
        """``noise`` is the `sigmas`, or the cells from which to measure them. A source now gone
        had the ``brightest`` height."""
        fluxes, heights = filters.apply(modes)
        brightest = max(brightest, float(heights[0].max()), -float(heights[0].min()))
        least = tuning.DYNAMIC_RANGE * brightest + 1e-12
        if isinstance(noise, np.ndarray):
            pairs = zip(filters.rungs, heights, strict=True)
            noise = [_sigmas(filters, rung, images, noise) for rung, images in pairs]
        sigmas = [
            [LocalSigma(one.sigma.clip(least), one.broad.clip(least), one.size) for one in own]
            for own in noise
        ]
        return cls(filters, fluxes, heights, sigmas)

    def again(self, modes: np.ndarray) -> "Scan":
        """Of other modes, with the same noise."""
        return Scan(self.filters, *self.filters.apply(modes), self.sigmas)

    def hopeful(self) -> "Scan":
        """A bright source still in the tile passes for a peak in the noise. Here such peaks count
        for less, so that it is tried; the next measurement shows which it was."""

        def lowered(one: LocalSigma) -> LocalSigma:
            return replace(one, sigma=np.minimum(one.sigma, np.maximum(one.broad, one.sigma / 2)))

        return replace(self, sigmas=[list(map(lowered, own)) for own in self.sigmas])

    @cached_property
    def typical(self) -> float:
        """The median noise of the first rung's heights."""
        return float(np.median(self.sigmas[0][0].sigma[::3, ::3]))

    @cached_property
    def typical_noise(self) -> float:
        """That of their true heights."""
        sensitivity = self.filters.rungs[0].sensitivity
        return self.typical / (
            1 if sensitivity is None else float(np.median(sensitivity[0, ::4, ::4]))
        )

    def sigma_at(self, rung: int, places: np.ndarray) -> np.ndarray:
        """Of the `heights`: (place, plane)."""
        x, y = places.T / self.filters.rungs[rung].step
        return np.column_stack([one.at(x, y) for one in self.sigmas[rung]])

    def noise_at(self, rung: int, places: np.ndarray) -> np.ndarray:
        """Of a source's true height."""
        return self.sigma_at(rung, places) / self.filters.rungs[rung].sensitivity_at(places)

    def snr_at(self, rung: int, places: np.ndarray) -> np.ndarray:
        """In each plane."""
        step = self.filters.rungs[rung].step
        return sampled(self.heights[rung], places / step) / self.sigma_at(rung, places)


def joint(snr: np.ndarray) -> np.ndarray:
    """Of all the planes, which are the last axis. Only a lone one has a sign."""
    return snr[..., 0] if snr.shape[-1] == 1 else np.linalg.norm(snr, axis=-1)
