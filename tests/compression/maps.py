"""The five maps on which compression is measured, and their robust σ."""

import warnings
from functools import cache

import healpy as hp
import numpy as np
from astropy.stats import mad_std

import astro_cmbwave as cw
from tests.real_data import DATA, smica, wmap
from tests.skies import gaussian_alm


@cache
def five_maps():
    """Each in single precision, with no metadata."""
    with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):
        planck = cw.read_map(DATA / "planck" / "HFI_SkyMap_100_128_R2.00_RING.fits")
        plane = cw.read_map(DATA / "planck" / "planck143_n2048_partial.fits")
    alm = gaussian_alm(cw.cmb_spectrum(lmax=600).value, np.random.default_rng(0))
    maps = {
        "SMICA": smica(),
        "WMAP W": wmap("W"),
        "Planck 100": planck,
        "Planck 143, 512² in the plane": cw.FlatMap(plane.face(4).data[1024:1536, 512:1024]),
        "CMB at 3 pixels per FWHM": cw.HealpixMap(
            hp.alm2map(alm, 128, fwhm=3 * hp.nside2resol(128)), order="ring"
        ),
    }
    return {name: sky.with_data(sky.data.astype("f4"), meta={}) for name, sky in maps.items()}


def robust_sigma(sky):
    return float(mad_std(sky.data))


def mosaic(sky):
    """The faces side by side, as one image."""
    if isinstance(sky, cw.FlatMap):
        return sky.data
    return np.block([[sky.face(4 * row + k).data for k in range(4)] for row in range(3)])


def spectrum_changes(before, after):
    """In broad bins of ell, the change in power over the error's own."""
    maps = [one.reorder("ring").data.astype(float) for one in (before, after)]
    spectra = [hp.anafast(one) for one in (*maps, maps[1] - maps[0])]
    edges = before.nside * np.array([30, 100, 200, 256, 384]) // 128
    old, new, error = (
        np.add.reduceat(cl * (2 * np.arange(len(cl)) + 1), edges[:-1]) for cl in spectra
    )
    return (new - old) / error
