"""The source finder's front."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from astropy.table import QTable

from .._core import warn_of_metadata
from ..geometry import FaceStack
from ..maps import Optics, SkyMap, StokesMap, grid_of, like_input, map_like, values_of
from ..wavelets import PlanarWavelet
from . import _paper
from ._base import BEAM_ERROR, SearchedMaps, SkyFinder, checked_max_size, widest_source
from ._polarised import PolarisedFinder
from ._request import Forced, Groups, Request
from ._rows import Rows, SourceFlags
from ._spectra import ANY_INDICES, checked_index, power_laws
from ._table import as_length, group_columns, group_table, source_table

_SIGNS = {"positive": 1, "negative": -1, "both": 0}


# Sources above this S/N test the beam, and a width that is wrong by more than this share matters.
_TESTS_BEAM, _WRONG_WIDTH = 30.0, 0.04


def _warn_of_wrong_beam(rows: Rows, fwhm: float) -> None:
    """Any one source may be extended, so several must agree."""
    assert rows.widening is not None
    clean = (abs(rows.snr) > _TESTS_BEAM) & (rows.flags & ~SourceFlags.EXTENDED == 0)
    if np.count_nonzero(clean) < 3:
        return
    low, middle, high = np.sqrt(1 + np.quantile(rows.widening[clean], [0.2, 0.5, 0.8]) / fwhm**2)
    if (
        abs(middle - 1) > _WRONG_WIDTH
        and min(abs(low - 1), abs(high - 1)) > abs(middle - 1) / 2
        and (low > 1) == (high > 1)
    ):
        warn_of_metadata(
            f"The {np.count_nonzero(clean)} brightest sources are {middle:.2f} times as wide as "
            "the beam. If they are points, check the beam, pixel_window and transfer; the column "
            "fwhm_fit has each one's width."
        )


class WaveletSourceFinder(SkyFinder):
    """Finds sources, resolved or not, under the CMB, the Galaxy and noise, with no model.

    Call it on a map, any image, or a list of maps at several frequencies. It returns a table,
    best source first; or None, with a `~photutils.utils.NoDetectionsWarning`. A `StokesMap` is
    searched in I, or in P if it has none, and its table gains Q, U, P and the angle.

    Parameters
    ----------
    snr
        The least signal to noise.
    fwhm
        The beam: a number of pixels, or as for a map. By default each map's own.
    method
        ``"matched"`` weights wavelet bands by their measured, robust, local variance.
        ``"sureshrink"`` is the paper's, and suits white noise only.
    fdr
        A false-discovery rate, to set the threshold in place of ``snr`` (but not below 3).
    sign
        ``"positive"``, ``"negative"`` or ``"both"``. Negative sources have negative ``snr``.
    spectral_index
        For several maps, the sources' flux density goes as frequency to this power. A list tries
        each; ``"any"`` tries synchrotron, dust, one between, and each band alone.
    pixel_window
        Whether each pixel is a mean over its area. By default it is, except in Jy/beam.
    transfer
        What the map-maker's filtering left of the signal: a function of ``(lx, ly)``, the
        multipoles along an image's x and y, or along a sphere's longitude and latitude. Or a list,
        with one for each map. By default emptied modes are found from the data.
    beam_error
        How well the beam is known, as a share of its peak. The filter leans on nothing fainter.
    max_size
        The widest FWHM tried, with the beam taken out: an angle, or a number of pixels. By default
        6 beams, and never over a quarter of an image's side. 0 gives points only.
    transform, k, patch_size, screen
        For the paper's method: the `PlanarWavelet` (db4, 3 levels); the cut on the source
        field, in its MADs; the patches' side in pixels; and the z that some level of a patch
        must reach for it to be searched.
    progress
        Whether to show a progress bar. By default, long searches do on a terminal.

    Examples
    --------
    >>> import numpy as np
    >>> import astro_cmbwave as cw
    >>> noise = np.random.default_rng(0).normal(size=(200, 200))
    >>> image = cw.add_sources(noise, [(60.3, 120.6)], 300, fwhm=4)
    >>> table = cw.WaveletSourceFinder(snr=5, fwhm=4)(image)
    >>> print(len(table), f"{table['x_centroid'][0]:.0f} {table['flux'][0]:.1g}")
    1 60 3e+02
    """

    def __init__(
        self,
        *,
        snr: float = 5.0,
        fwhm: Any = None,
        method: str = "matched",
        fdr: float | None = None,
        sign: str = "positive",
        spectral_index: Any = 0.0,
        pixel_window: bool | None = None,
        transfer: Any = None,
        beam_error: float = BEAM_ERROR,
        max_size: Any = None,
        transform: PlanarWavelet | None = None,
        k: float = 3.0,
        patch_size: int = 128,
        screen: float | None = None,
        progress: bool | None = None,
    ) -> None:
        if method not in ("matched", "sureshrink"):
            raise ValueError(f"method must be 'matched' or 'sureshrink', not {method!r}.")
        if sign not in _SIGNS:
            raise ValueError(f"sign must be one of {tuple(_SIGNS)}, not {sign!r}.")
        super().__init__(snr, fdr, fwhm, pixel_window, transfer, beam_error, progress)
        if method != "matched" and not (fdr is None and transfer is None):
            raise ValueError("fdr and transfer need method='matched'; leave them out.")
        if not (k >= 0 and patch_size >= 2):
            raise ValueError("k must be at least 0, and patch_size at least 2.")
        if transform is not None and not (
            isinstance(transform, PlanarWavelet) and method == "sureshrink"
        ):
            raise ValueError(
                "transform must be a PlanarWavelet, and goes with method='sureshrink'."
            )
        self.method = method
        self.sign = sign
        self.max_size = checked_max_size(max_size)
        self.spectral_index = checked_index(spectral_index)
        self.transform = transform
        self.k = float(k)
        self.patch_size = int(patch_size)
        self.screen = screen

    def _target(self, searched: SearchedMaps) -> Any:
        from .search import FilterOptions, Sources

        if self.method != "matched":
            raise ValueError("This needs a finder with method='matched'.")
        maps, optics, is_any = searched.maps, searched.optics, self.spectral_index == "any"
        spectra = power_laws(maps, optics, ANY_INDICES if is_any else self.spectral_index)
        options, widest = FilterOptions(self.beam_error), widest_source(self.max_size, searched)
        return Sources(optics, self._transfers(len(maps)), options, widest, spectra, is_any)

    def _field(self, sky: SkyMap) -> _paper.SourceField:
        return _paper.source_field(
            sky, self.transform or PlanarWavelet("db4"), self.patch_size, self.screen
        )

    def _table(self, rows: Rows, searched: SearchedMaps, about: dict[str, Any]) -> QTable:
        names = ["method", "snr", "sign", "fdr", *["spectral_index"] * (len(searched.maps) > 1)]
        names += ["beam_error"] if self.method == "matched" else ["k", "patch_size", "screen"]
        meta = {name: getattr(self, name) for name in names}
        if isinstance(meta.get("spectral_index"), tuple):
            meta["spectral_index"] = list(meta["spectral_index"])
        if self.method == "matched":
            meta["max_size"] = as_length(
                widest_source(self.max_size, searched), searched.given_optics[0]
            )
        else:
            meta |= (self.transform or PlanarWavelet("db4"))._settings()
        return source_table(rows, searched, meta | about)

    @property
    def _sign(self) -> int:
        return _SIGNS[self.sign]

    def _found(self, searched: SearchedMaps, rows: Rows, about: dict[str, Any]) -> QTable:
        _warn_of_wrong_beam(rows, min(one.fwhm for one in searched.optics))
        return self._table(rows, searched, about)

    def _repeatable(self, maps: list[SkyMap]) -> tuple[QTable, QTable, Callable[..., QTable]]:
        if self.method == "matched":
            return super()._repeatable(maps)
        negated = [map_like(sky, -values_of(sky), uncertainty=sky.uncertainty) for sky in maps]
        search = partial(self._search, mask=None)
        return search(maps), search(negated), search

    def _search(self, data: Any, mask: Any) -> QTable:
        if isinstance(data, StokesMap):
            polarised = PolarisedFinder(self, data)
            if data.i is None:
                return polarised._search(polarised.pair, mask)
            return polarised.beside(self._search(data.i, mask), mask)
        if self.method == "matched":
            return super()._search(data, mask)
        maps = self._maps(data, mask)
        if len(maps) > 1:
            raise ValueError("Several maps at once need method='matched'.")
        optics = [Optics.of(maps[0], self.fwhm, self.pixel_window, required=False)]
        rows = _paper.field_rows(self._field(maps[0]), optics[0], self.k, self.snr, self._sign)
        return self._table(rows, SearchedMaps(maps, optics, maps, optics), {})

    def _group_table(self, groups: Groups, fluxes: list[Any], searched: SearchedMaps) -> Forced:
        columns = group_columns("", fluxes, 0, searched)
        for band in range(len(fluxes)) if fluxes[1:] else ():
            columns |= group_columns(f"band{band}_", fluxes, band, searched)
        return group_table(groups, fluxes[0], columns, searched)

    def measure(
        self,
        data: Any,
        positions: Any,
        *,
        mask: Any = None,
        major: Any = None,
        minor: Any = None,
        angle: Any = None,
        groups: Any = None,
        nonnegative: bool = False,
        confidence: float = 0.95,
        return_covariance: bool = False,
    ) -> Any:
        """Fit the fluxes at known positions, all at once, and with any bright sources they lack.

        Parameters
        ----------
        data : map, image, StokesMap or list of maps
            As for a search.
        positions : Table, path, SkyCoord or (x, y) pairs
            Where to measure.
        mask : array or map, optional
            Adds to each map's own.
        major, minor, angle : Quantity or str, optional
            Sizes to hold, as for `add_sources`, or the names of their columns; ``major=0`` holds
            points. By default a table's ``major``, ``minor`` and ``position_angle``. Without any,
            a source has the shape that a search finds at its place, if it finds one.
        groups : str or array, optional
            A column's name, or a label for each position. The table then has a row for each
            label, with its members' mean flux, and an error from their scatter.
        nonnegative : bool
            Keep the fluxes from going below 0, which steadies a crowded field. The errors stay
            those of the free fit.
        confidence : float
            The share of the upper limits that lie above the true flux.
        return_covariance : bool
            Whether to return that too.

        Returns
        -------
        table : QTable
            A source table with a row for each position, in order, then the catalogue's own
            columns; those whose names are taken start with ``input_``. It adds a limit for each
            flux, and ``neighbour_correlation``. Where there are no data, fluxes are NaN.
        covariance : scipy.sparse.csr_array
            If asked for: of ``flux_density`` in Jy², or of ``flux`` if there is none.

        Examples
        --------
        >>> import numpy as np
        >>> import astro_cmbwave as cw
        >>> noise = np.random.default_rng(0).normal(size=(200, 200))
        >>> image = cw.add_sources(noise, [(100, 100)], 2000, fwhm=4)
        >>> table = cw.WaveletSourceFinder(fwhm=4).measure(image, [(100, 100), (102, 100)])
        >>> print(table["flux"].round(-2).astype(int).tolist())
        [2000, 0]
        >>> print(f"{table['neighbour_correlation'][0]:.1f}")
        -0.7
        """
        sizes = {"major": major, "minor": minor, "angle": angle}
        options = groups, nonnegative, confidence, return_covariance
        return self._measured(data, mask, Request(positions, sizes, *options))

    def _measured(self, data: Any, mask: Any, request: Request) -> Any:
        if not isinstance(data, StokesMap):
            return request.finished(self._forced(data, mask, request))
        polarised = PolarisedFinder(self, data)
        if data.i is None:
            return request.finished(polarised._forced(polarised.pair, mask, request))
        forced = self._forced(data.i, mask, request)
        polarised.beside(forced.table, mask, None if request.groups is None else request)
        return request.finished(forced)

    def significance(self, data: Any, *, mask: Any = None) -> tuple[Any, Any]:
        """The S/N map and the noise map.

        They give the ``snr`` and the ``flux_err`` of a source at the centre of each pixel. With
        several bands, the noise is that of their combination for the first spectrum.
        """
        finder: SkyFinder = self
        if isinstance(data, StokesMap):
            finder = self if data.i is not None else PolarisedFinder(self, data)
            data = getattr(finder, "pair", data.i)
        searched, snr, noise = finder._significance(data, mask)
        return snr, searched.maps[0].with_data(
            noise / searched.optics[0].grid.pixel_area, mask=snr.mask
        )

    def source_field(self, data: Any, *, mask: Any = None) -> tuple[Any, np.ndarray]:
        """The paper's estimate of the sources alone, and the pixels that pass its k MAD cut."""
        (sky,) = self._maps([data], mask)
        estimate, faces = self._field(sky), FaceStack(grid_of(sky))
        field = map_like(sky, faces.unstack(estimate.field).astype(values_of(sky).dtype))
        return like_input(field, data), faces.unstack(
            _paper.source_pixels(estimate, self.k, _SIGNS[self.sign])
        )
