"""The source finder's front."""

import warnings
from typing import Any

import numpy as np
from astropy.table import QTable
from photutils.detection import StarFinderBase
from photutils.utils import NoDetectionsWarning

from ..geometry import FaceStack
from ..instrument import checked_beam
from ..maps import (
    Optics,
    SkyMap,
    aligned,
    as_map,
    bad_pixels,
    grid_of,
    is_list_of_maps,
    like_input,
    map_like,
    values_of,
    width_in_pixels,
    without_padding,
)
from ..wavelets import PlanarWavelet
from . import _paper
from ._table import source_table

_SIGNS = {"positive": 1, "negative": -1, "both": 0}


class WaveletSourceFinder(StarFinderBase):
    """Finds point sources under the CMB, the Galaxy and noise, with no model of any of them.

    Call it on a map, any image, or a list of maps at several frequencies. It returns a table,
    best source first; or None, with a `~photutils.utils.NoDetectionsWarning`.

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
        For several maps, the sources' flux density goes as frequency to this power.
    pixel_window
        Whether each pixel is a mean over its area. By default it is, except in Jy/beam.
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
        spectral_index: float = 0.0,
        pixel_window: bool | None = None,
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
        if not 0 < snr < np.inf:
            raise ValueError(
                f"snr must be above 0, not {snr!r}; for every pixel's S/N, use significance()."
            )
        if fdr is not None and not (0 < fdr < 1 and method == "matched"):
            raise ValueError(
                f"fdr must lie between 0 and 1, and needs method='matched'; it is {fdr!r}."
            )
        if not (k >= 0 and patch_size >= 2 and np.isfinite(spectral_index)):
            raise ValueError(
                "k must be at least 0, patch_size at least 2, and spectral_index finite."
            )
        if transform is not None and not (
            isinstance(transform, PlanarWavelet) and method == "sureshrink"
        ):
            raise ValueError(
                "transform must be a PlanarWavelet, and goes with method='sureshrink'."
            )
        self.snr = float(snr)
        self.fwhm = width_in_pixels(fwhm) or checked_beam(fwhm)
        self.method = method
        self.fdr = fdr
        self.sign = sign
        self.spectral_index = float(spectral_index)
        self.pixel_window = pixel_window
        self.transform = transform
        self.k = float(k)
        self.patch_size = int(patch_size)
        self.screen = screen
        self.progress = progress

    def _settings(self) -> dict[str, Any]:
        return dict(vars(self))

    def _maps(self, data: Any, mask: Any) -> list[SkyMap]:
        first, *others = (as_map(one) for one in (data if is_list_of_maps(data) else [data]))
        if others and self.method != "matched":
            raise ValueError("Several maps at once need method='matched'.")
        first = first if mask is None else first.with_mask(mask)
        maps = [first, *(aligned(one, first, f"map {k}") for k, one in enumerate(others, 1))]
        return [without_padding(sky) for sky in maps]

    def _matched(self, data: Any, mask: Any) -> tuple[list[SkyMap], list[Optics], list[float]]:
        from .search import relative_fluxes

        if self.method != "matched":
            raise ValueError("This needs a finder with method='matched'.")
        maps = self._maps(data, mask)
        optics = [Optics.of(sky, self.fwhm, self.pixel_window) for sky in maps]
        return maps, optics, relative_fluxes(maps, optics, self.spectral_index)

    def _field(self, sky: SkyMap) -> _paper.SourceField:
        return _paper.source_field(
            sky, self.transform or PlanarWavelet("db4"), self.patch_size, self.screen
        )

    def _meta(self, bands: int) -> dict[str, Any]:
        names = ["method", "snr", "sign", "fdr", *["spectral_index"] * (bands > 1)]
        if self.method == "matched":
            return {name: getattr(self, name) for name in names}
        meta = {name: getattr(self, name) for name in (*names, "k", "patch_size", "screen")}
        return meta | (self.transform or PlanarWavelet("db4"))._settings()

    def _search(self, data: Any, mask: Any) -> QTable:
        """The table, even if it is empty."""
        sign = _SIGNS[self.sign]
        about: dict[str, Any] = {}
        if self.method == "matched":
            from .search import detect

            maps, optics, fluxes = self._matched(data, mask)
            rows, about = detect(maps, optics, fluxes, self.snr, self.fdr, sign, self.progress)
        else:
            maps = self._maps(data, mask)
            optics = [Optics.of(maps[0], self.fwhm, self.pixel_window, required=False)]
            rows = _paper.field_rows(self._field(maps[0]), optics[0], self.k, self.snr, sign)
        return source_table(rows, maps, optics, self._meta(len(maps)) | about)

    def find_stars(self, data: Any, mask: Any = None) -> QTable | None:
        """Find the sources; calling the finder does the same. ``mask`` adds to the map's own."""
        table = self._search(data, mask)
        if len(table):
            return table
        warnings.warn("No sources were found.", NoDetectionsWarning, stacklevel=2)
        return None

    def measure(self, data: Any, positions: Any, *, mask: Any = None) -> QTable:
        """Forced photometry: a row for each position, in the order given.

        ``positions`` is a SkyCoord, a source table, a catalogue or its path, or (x, y) pairs.
        Bright neighbours are fitted and taken out first. Where there are no data, fluxes are NaN.
        """
        from .search import measure

        maps, optics, fluxes = self._matched(data, mask)
        vectors = optics[0].locate(positions)
        if not np.isfinite(vectors).all():
            raise ValueError("Some positions are NaN or off the sky; drop them first.")
        rows = measure(maps, optics, fluxes, vectors, self.progress)
        return source_table(
            rows, maps, optics, self._meta(len(maps)) | {"method": "forced", "snr": None}
        )

    def significance(self, data: Any, *, mask: Any = None) -> tuple[Any, Any]:
        """The S/N map and the noise map.

        They give the ``snr`` and the ``flux_err`` of a source at the centre of each pixel.
        """
        from .search import significance

        maps, optics, fluxes = self._matched(data, mask)
        snr, noise = significance(maps, optics, fluxes, self.progress)
        bad = np.logical_or.reduce([np.asarray(bad_pixels(sky)) for sky in maps])
        snr[bad] = noise[bad] = np.nan
        known = bad if bad.any() else None
        return (
            maps[0].with_data(snr, unit=None, temperature_scale=None, mask=known),
            maps[0].with_data(noise, mask=known),
        )

    def source_field(self, data: Any, *, mask: Any = None) -> tuple[Any, np.ndarray]:
        """The paper's estimate of the sources alone, and the pixels that pass its k MAD cut."""
        (sky,) = self._maps([data], mask)
        estimate, faces = self._field(sky), FaceStack(grid_of(sky))
        field = map_like(sky, faces.unstack(estimate.field).astype(values_of(sky).dtype))
        return like_input(field, data), faces.unstack(
            _paper.source_pixels(estimate, self.k, _SIGNS[self.sign])
        )

    def __repr__(self) -> str:
        defaults = WaveletSourceFinder()._settings()
        changed = {
            k: v
            for k, v in self._settings().items()
            if k == "snr" or np.ndim(v) or v != defaults[k]
        }
        return f"WaveletSourceFinder({', '.join(f'{k}={v!r}' for k, v in changed.items())})"
