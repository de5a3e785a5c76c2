"""What a search finds, before it becomes a table."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


class SourceFlags(enum.IntFlag):
    """The bits of a source table's ``flags`` column.

    Examples
    --------
    >>> import astro_cmbwave as cw
    >>> cw.SourceFlags(3)
    <SourceFlags.EDGE|BLEND: 3>
    """

    #: A gap or the map's edge lies under the source.
    EDGE = 1
    #: Another source is within two FWHM.
    BLEND = 2
    #: The source is wider than the beam, or one of a tight knot; its flux is only a part.
    EXTENDED = 4
    #: The local noise is over three times the map's median, as in the Galactic plane.
    BRIGHT_BACKGROUND = 8


@dataclass(frozen=True)
class Rows:
    """An entry in each array for each source.

    Fluxes are in map units times steradians, and ``position_err`` in radians. With several maps,
    the ``band_`` arrays have a column for each. Without a ``peak``, the beam gives it. A
    ``width`` is a source's FWHM over the beam's, or a cluster's θ500 in radians. A ``pedestal`` is
    how many σ the sky under a source stands above that round it.
    """

    vectors: np.ndarray
    snr: np.ndarray
    flux: np.ndarray
    flux_err: np.ndarray
    position_err: np.ndarray
    flags: np.ndarray
    peak: np.ndarray | None = None
    peak_err: np.ndarray | None = None
    width: np.ndarray | None = None
    width_err: np.ndarray | None = None
    chi2: np.ndarray | None = None
    pedestal: np.ndarray | None = None
    reliability: np.ndarray | None = None
    band_flux: np.ndarray | None = None
    band_flux_err: np.ndarray | None = None

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in vars(self).items() if array is not None}

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, index: np.ndarray) -> "Rows":
        return Rows(**{name: array[index] for name, array in self.arrays().items()})

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        names = parts[0].arrays()
        return cls(**{n: np.concatenate([getattr(part, n) for part in parts]) for n in names})
