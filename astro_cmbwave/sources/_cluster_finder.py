"""The cluster finder's front."""

import dataclasses
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..instrument import UNIVERSAL, angle_in_radians, pressure_profile
from ..maps import value_per_y
from ..noise import CLUSTER_BAND_CENTRES
from ._base import BEAM_ERROR, SearchedMaps, SkyFinder, widest_source
from ._request import Forced, Groups, Request
from ._rows import Rows
from ._spectra import power_laws
from ._table import cluster_table, group_table


class ClusterFinder(SkyFinder):
    """Finds galaxy clusters by their thermal SZ effect, with no model of the background.

    Call it on a map of Compton y, a map at one frequency, or a list of those. It returns a table,
    best cluster first; or None, with a `~photutils.utils.NoDetectionsWarning`. Point sources are
    fitted and taken out first.

    Parameters
    ----------
    snr, fdr, fwhm, pixel_window, transfer, beam_error, progress
        As for `WaveletSourceFinder`.
    theta500
        The sizes to try, as angles; a cluster's own is fitted between them. By default from half
        the narrowest beam to 32 times it, but at most 1.5° and a quarter of an image's side.
    profile
        Of the pressure: a generalised NFW profile's ``(c500, gamma, alpha, beta)``, or a function
        of r / R500. By default the universal one of Arnaud et al. (2010). It is cut at 5 R500.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.wcs import WCS
    >>> import astro_cmbwave as cw
    >>> wcs = WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.01, "CDELT2": 0.01})
    >>> noise = np.random.default_rng(0).normal(0, 5e-6, (200, 200))
    >>> sky = cw.FlatMap(noise, wcs=wcs, unit="y", beam=1.5 * u.arcmin)
    >>> table = cw.ClusterFinder()(cw.add_clusters(sky, [(60, 120)], 2e-4, 4 * u.arcmin))
    >>> print(len(table), f"{table['theta500'][0]:.0f} {table['y0'][0]:.0e}")
    1 4 arcmin 2e-04
    """

    def __init__(
        self,
        *,
        snr: float = 5.0,
        fdr: float | None = None,
        theta500: Any = None,
        profile: Any = None,
        fwhm: Any = None,
        pixel_window: bool | None = None,
        transfer: Any = None,
        beam_error: float = BEAM_ERROR,
        progress: bool | None = None,
    ) -> None:
        super().__init__(snr, fdr, fwhm, pixel_window, transfer, beam_error, progress)
        self.theta500 = None if theta500 is None else _checked_sizes(theta500)
        shape = pressure_profile(profile).shape
        self.profile = None if profile is None else shape

    def _target(self, searched: SearchedMaps) -> Any:
        from .search import (
            CONTAMINANT_INDICES,
            Clusters,
            FilterOptions,
            default_sizes,
        )

        maps, optics = searched.maps, searched.optics
        if not optics[0].on_sky:
            raise ValueError(
                "Clusters have sizes on the sky, so the image needs a celestial WCS; give it one."
            )
        spectrum = np.array([value_per_y(sky) for sky in maps])
        is_y = [sky.temperature_scale == "y" for sky in maps]
        if any(is_y) and len(maps) > 1:
            raise ValueError("A map of y is made from bands already; search it alone.")
        if self.theta500 is None:
            sizes = default_sizes(min(optics, key=lambda one: one.fwhm))
        else:
            sizes = np.unique(self.theta500.to_value(u.rad))
        return Clusters(
            optics,
            self._transfers(len(maps)),
            FilterOptions(self.beam_error, CLUSTER_BAND_CENTRES, shuns_flanks=False),
            widest_source(None, searched),
            spectrum,
            np.empty((0, 1)) if any(is_y) else power_laws(maps, optics, CONTAMINANT_INDICES),
            pressure_profile(self.profile),
            sizes,
        )

    def _table(self, rows: Rows, searched: SearchedMaps, about: dict[str, Any]) -> QTable:
        profile = "a function" if callable(self.profile) else list(self.profile or UNIVERSAL)
        meta = {
            "method": "matched",
            "snr": self.snr,
            "fdr": self.fdr,
            "beam_error": self.beam_error,
        }
        return cluster_table(rows, searched, meta | {"profile": profile} | about)

    def _known(
        self, searched: SearchedMaps, request: Request, vectors: np.ndarray
    ) -> tuple[Any, Any]:
        from .search import known_clusters, sizes_between

        target, given = self._target(searched), np.zeros(len(vectors))
        if (theta500 := request.size("theta500")) is not None and len(vectors):
            if u.Quantity(theta500).shape not in ((), (len(vectors),)):
                raise ValueError(
                    f"Give one theta500, or one for each of the {len(vectors)} positions."
                )
            # In a list, a blank is fitted.
            is_given = np.broadcast_to(
                (u.Quantity(theta500).value != 0) | u.Quantity(theta500).isscalar, len(given)
            )
            if is_given.any():
                own = np.broadcast_to(u.Quantity(theta500), len(given), subok=True)[is_given]
                given[is_given] = own = _checked_sizes(own).to_value(u.rad)
                ends = min(own.min(), target.sizes[0]), max(own.max(), target.sizes[-1])
                target = dataclasses.replace(target, sizes=sizes_between(*ends))
        if request.groups is not None and not given.all():
            raise ValueError("A group's faint clusters have no sizes to fit; give their theta500.")
        return target, known_clusters(vectors, given)

    def _group_table(self, groups: Groups, fluxes: list[Any], searched: SearchedMaps) -> Forced:
        own = fluxes[0]
        values = (np.array([own.flux, np.sqrt(np.diag(own.covariance))]) * u.sr).to(u.arcmin**2)
        return group_table(groups, own, {"y5r500": values[0], "y5r500_err": values[1]}, searched)

    def measure(
        self,
        data: Any,
        positions: Any,
        *,
        theta500: Any = None,
        mask: Any = None,
        groups: Any = None,
        nonnegative: bool = False,
        confidence: float = 0.95,
        return_covariance: bool = False,
    ) -> Any:
        """Fit clusters at known positions, all at once, and with any bright ones they lack.

        Parameters
        ----------
        data, positions, mask, groups, nonnegative, confidence, return_covariance
            As for `WaveletSourceFinder.measure`. A group's mean, and the covariance, are of
            ``y5r500``.
        theta500 : Quantity or str, optional
            One size for all, one for each, as X-rays may give, or their column's name. By default
            each is fitted; groups need them.

        Returns
        -------
        table : QTable
            A row for each position or group, with ``y0_limit`` and ``y5r500_limit``. Where there
            are no data, values are NaN.
        covariance : scipy.sparse.csr_array
            If asked for, in arcmin⁴.
        """
        options = groups, nonnegative, confidence, return_covariance
        request = Request(positions, {"theta500": theta500}, *options)
        return request.finished(self._forced(data, mask, request))

    def significance(self, data: Any, *, mask: Any = None) -> tuple[Any, Any]:
        """Maps of the S/N at each pixel's best size, and of the error of ``y0`` at that size."""
        _, snr, noise = self._significance(data, mask)
        return snr, snr.with_data(noise, unit="y", mask=snr.mask)


def _checked_sizes(theta500: Any) -> u.Quantity:
    sizes = u.Quantity(theta500)
    if sizes.ndim > 1 or not sizes.size or np.max(angle_in_radians(sizes, "theta500")) > 0.2:
        raise ValueError(
            f"theta500 must be an angle or a list of them, each under 11 degrees, not {theta500}."
        )
    return sizes
