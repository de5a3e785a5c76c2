"""What a scene's last fits say of each source: its errors, its size, and how well it is fitted."""

from dataclasses import dataclass, fields

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..._rows import LINK
from .. import _tuning as tuning
from ._choose import chosen, fit_near, resized, significances
from ._doubt import expected_doubt, misfits, own_noise, with_noise
from ._filters import joint
from ._groups import batches, group_labels, linked_pairs
from ._peaks import distinct, find_peaks
from ._scene import Scene
from ._templates import ABSENT, POINT, axes_of


@dataclass(frozen=True)
class Described:
    """An entry in each array for each source.

    Attributes
    ----------
    sources, covariance
        The records, and the covariance of x, y, the shape and the fluxes.
    point_flux, point_variance
        What a point's fit gives, in each plane.
    free_shape, free_covariance
        What a fit of the shape gives, whether or not it was worth its cost.
    is_resolved
        Whether that is wider than both the noise and the beam's error allow.
    cover, chi2
        The share that lies on data, and the mean square left round it over that of noise.
    leader, is_blend, is_knot
        The place of its group's brightest; whether it has a neighbour, and two close ones.
    is_subtracted
        Whether the scene is without it.
    links
        In forced photometry, the `LINK` records of the rows that its flux depends on most.
    """

    sources: np.ndarray
    covariance: np.ndarray
    snr: np.ndarray
    point_flux: np.ndarray
    point_variance: np.ndarray
    free_shape: np.ndarray
    free_covariance: np.ndarray
    is_resolved: np.ndarray
    cover: np.ndarray
    chi2: np.ndarray
    leader: np.ndarray
    is_blend: np.ndarray
    is_knot: np.ndarray
    is_subtracted: np.ndarray
    links: np.ndarray

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, index: np.ndarray | slice) -> "Described":
        return Described(*(getattr(self, one.name)[index] for one in fields(self)))

    def __add__(self, other: "Described") -> "Described":
        return Described(
            *map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def places(self) -> np.ndarray:
        return self.sources["place"]

    @property
    def flux_variance(self) -> np.ndarray:
        return np.einsum("naa->na", self.covariance[:, 5:, 5:])


def _last_fits(
    scene: Scene, sources: np.ndarray, labels: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each source as it is and `resized`, the covariances of both, and the χ² between them."""
    fits, gains = np.stack([sources, sources]), np.zeros(len(sources))
    covariances = np.zeros((*fits.shape, *[5 + len(scene.field.modes)] * 2))
    for boxes, members, numbers in batches(
        scene.field, scene.scan, sources, labels, known, all_modes=True
    ):
        fit, present = boxes.fit(np.arange(len(members)), members, covariances=True), numbers >= 0
        fits[:, numbers[present]] = fit.members[present]
        covariances[:, numbers[present]] = fit.covariances[present]
        for slot in range(members.shape[1] - 1 if scene.templates.has_points else 0):
            groups = np.flatnonzero(present[:, slot])
            trial, own = resized(fit.members[groups], slot), numbers[groups, slot]
            trial["is_rigid"][:, slot] = False
            other = fit_near(boxes, groups, trial, fit.members[groups, slot], covariances=True)
            fits[1, own], covariances[1, own] = other.members[:, slot], other.covariances[:, slot]
            gains[own] = other.chi2 - fit.chi2[groups]
    return fits, covariances, gains


def _edge_excess(scene: Scene, place: np.ndarray) -> float:
    """How much noisier than measured the gaps' edge is round a place; 1 unless that is clear.

    A survey's last few pixels are often its worst, in a strip too thin for square bins to see.
    """
    canvas, fwhm, rung = scene.field.canvas, scene.field.fwhm, scene.scan.filters.rungs[0]
    reach, step = int(tuning.EDGE_REACH * fwhm), rung.step
    box = tuple(
        slice(max(int(c) - reach, 0) // step, (int(c) + reach) // step) for c in place[::-1]
    )
    gaps, usable = (one[::step, ::step][box] for one in (canvas.gaps, canvas.usable))
    strip = usable & (ndimage.uniform_filter(gaps.astype("f4"), 2 * round(fwhm / step) + 1) > 0.1)
    if not (count := np.count_nonzero(strip)):
        return 1.0
    # Within one FWHM of a clean edge the filter sees less, and shows 0.8 of the variance.
    power = np.mean(scene.scan.heights[0][0][box][strip] ** 2) / 0.8
    ratio = power / scene.scan.sigma_at(0, place[None])[0, 0] ** 2
    chance = 2 * np.sqrt(2 * rung.sample_area / count) / step
    return (
        float(ratio) if ratio > 1 + chance * (not scene.noise.spectra[0].outreaches_fill) else 1.0
    )


def height_variances(
    scene: Scene, fits: np.ndarray, others: np.ndarray, cover: np.ndarray
) -> np.ndarray:
    """Of sources (fit, source) that know their noise, with the doubt in brighter ``others``."""
    doubt = expected_doubt(scene.field, fits[:1], others[None])
    variances = own_noise(scene.scan, fits) ** 2 + doubt
    for k in np.flatnonzero(cover < tuning.EDGE_COVER):
        variances[:, k] *= _edge_excess(scene, fits["place"][0, k])
    return variances


def leader_places(sources: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each source, the place of the brightest that has its label."""
    brightest, order = np.zeros(len(sources), int), np.argsort(abs(sources["height"]))
    brightest[labels[order]] = order
    return sources["place"][brightest[labels]]


def describe(scene: Scene, faint: np.ndarray | None = None) -> Described:
    """The scene's own sources; or ``faint`` ones, each fitted alone to what those leave."""
    field, scan, is_own = scene.field, scene.scan, faint is None
    sources = with_noise(field, scan, scene.sources if faint is None else faint, scene.sources)
    labels = group_labels(field, sources) if is_own else np.arange(len(sources))
    known, numbers = np.full(len(sources), is_own), np.arange(len(sources))
    fits, covariances, gains = _last_fits(scene, sources, labels, known)
    sources, cover = fits[0], field.cover(fits[0])
    others = sources if is_own else scene.sources
    variances = height_variances(scene, fits, others, cover) / cover
    chi2 = misfits(field, scan, sources, known)
    # Chance seldom doubles χ². Past that the model is wrong, and so are its formal errors.
    covariances *= (variances * np.maximum(chi2 - 1, 1))[..., None, None]

    is_point = sources["profile"] == POINT
    point, free = ((which.astype(int), numbers) for which in (~is_point, is_point))
    major, minor, _ = axes_of(fits[free]["shape"])
    allowed = (field.size_error / np.maximum(major, 1e-9)) ** 2
    is_resolved = (major + minor > 0) & (
        variances[0] / np.maximum(gains, 1e-300) + allowed < 1 / tuning.SIZE_COST
    )
    is_resolved = ~is_point & (is_resolved | sources["is_rigid"] | (not scene.templates.has_points))
    reported = (~is_point & ~is_resolved).astype(int), numbers

    everyone = sources if is_own else np.concatenate([sources, others])
    pairs = linked_pairs(field, everyone)
    pairs = pairs if is_own else pairs[pairs.max(axis=1) >= len(sources)]
    second = KDTree(others["place"]).query(sources["place"], 2 + is_own)[0][:, -1]
    return Described(
        sources,
        covariances[0],
        significances(scene.templates, fits[reported], variances[reported]),
        fits[point]["flux"],
        np.einsum("naa->na", covariances[point][:, 5:, 5:]),
        fits[free]["shape"],
        covariances[free][:, 2:5, 2:5],
        is_resolved,
        cover,
        chi2,
        leader_places(sources, labels),
        np.isin(numbers, pairs),
        second < 0.65 * tuning.GROUP * field.fwhm,
        known,
        np.zeros((len(sources), 0), LINK),
    )


def detected(scene: Scene, threshold: float) -> Described:
    """The scene's sources and, if the ``threshold`` calls for them, the fainter peaks.

    Many of those are noise, so they may not change what is said of the secure ones.
    """
    field, scan, secure = scene.field, scene.scan, describe(scene)
    if threshold >= tuning.SECURE:
        return secure
    peaks, rungs = find_peaks(scan, threshold)
    peaks = with_noise(field, scan, peaks[distinct(scan, peaks, rungs, -np.inf)], peaks[:0])
    peaks["excess"], parts = field.beam_excess(peaks["place"]), [peaks[:0]]
    for boxes, members, _ in batches(
        field, scan, peaks, np.arange(len(peaks)), np.zeros(len(peaks), bool)
    ):
        groups = np.arange(len(members))
        members = chosen(boxes, groups, *boxes.fit(groups, members)[:2], 0, splits=False).members
        parts.append(members[members["profile"] > ABSENT])
    faint = describe(scene, np.concatenate(parts))
    # A higher peak was tried, and found to be part of something else.
    return secure + faint[abs(faint.snr) < tuning.COUNTED]


def significance_at(scene: Scene, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With all the sources left in: the S/N of a point, or of the best size if there are no
    points; the error of its flux; and that size's rung."""
    scan, rungs = scene.scan.again(scene.field.modes), scene.scan.filters.rungs
    numbers = range(1 if scene.templates.has_points else len(rungs))
    snr = np.array([joint(scan.snr_at(k, places)) for k in numbers])
    errors = [
        np.sqrt(np.mean((scan.noise_at(k, places) / rungs[k].height) ** 2, axis=1)) for k in numbers
    ]
    best = snr.argmax(axis=0), np.arange(len(places))
    # On smaller cells a source covers more, and the filter passes less of it.
    growth = rungs[0].curvature * scene.field.plane.sigma**2
    return snr[best], np.array(errors)[best] / scene.field.tile.areas(*places.T) ** growth, best[0]
