"""What the usual fit gets wrong: bright sources under a wrong beam, and crowds of like ones."""

import numpy as np

from ...wavelets import fill_gaps
from . import _tuning as tuning
from ._records import SOURCE, discs, distances


class Paint:
    """The holes painted over bright sources' misfits, which would ring through the whole tile."""

    def __init__(self, gaps: np.ndarray, fwhm: float) -> None:
        self._gaps, self._fwhm = gaps, fwhm
        self._sources = np.empty(0, SOURCE)  # with S/N for flux
        #: The gaps and the holes, and what was taken from the image in the holes, if anything.
        self.holes = gaps
        self.removed: np.ndarray | None = None

    def covers(self, sources: np.ndarray) -> np.ndarray:
        return distances(sources, self._sources).min(axis=1, initial=np.inf) < 0.25 * self._fwhm

    def _discs(self, sources: np.ndarray) -> np.ndarray:
        """The cells in which these sources, were they a quarter wider, would pass the noise."""
        radii = 1.25 * self._fwhm * np.sqrt(np.log2(abs(sources["flux"])) / 4)
        return discs(self._gaps.shape, sources["x"], sources["y"], radii) & ~self._gaps

    def add(self, sources: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Paint over sources, whose fluxes are their S/N; returns what to take from the image."""
        self._sources, cells = np.concatenate([self._sources, sources]), self._discs(sources)
        misfit = np.where(cells, background - fill_gaps(background, cells), 0)
        self.removed = misfit if self.removed is None else self.removed + misfit
        self.holes = self.holes | cells
        return misfit

    def removed_away_from(self, points: np.ndarray) -> np.ndarray | float:
        if self.removed is None:
            return 0.0
        far = distances(self._sources, points).min(axis=1, initial=np.inf) > self._fwhm
        return self.removed * self._discs(self._sources[far])


def crowd_sign(background: np.ndarray, usable: np.ndarray, fwhm: float) -> int:
    """The sign of sources so many and so alike that they may pass for the background, or 0."""
    (rows, columns), h = background.shape, max(round(0.7 * fwhm), 1)

    def shifted(values: np.ndarray, dy: int, dx: int) -> np.ndarray:
        return values[h + dy : rows - h + dy : 3, h + dx : columns - h + dx : 3]

    around = sum(shifted(background, *step) for step in ((h, 0), (-h, 0), (0, h), (0, -h)))
    sharp = (4 * shifted(background, 0, 0) - around)[shifted(usable, 0, 0)].astype(float)
    squares = sharp * sharp
    skewness = np.sum(squares * sharp) * sharp.size**0.5 / (squares.sum() ** 1.5 + 1e-90)
    least = tuning.CROWD_SKEWNESS + 8 / (sharp.size + 1) ** 0.5
    return int(np.sign(skewness)) if abs(skewness) > least else 0
