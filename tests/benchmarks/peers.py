"""Other source finders. Each returns positions and scores, best first."""

import warnings

import healpy as hp
import numpy as np
import sep
from astropy.stats import mad_std
from photutils.detection import DAOStarFinder

from tests.skies import SIGMA_PER_FWHM, image_peaks


def daofind(image, fwhm, threshold):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = DAOStarFinder(threshold, fwhm)(np.nan_to_num(image), mask=np.isnan(image))
    if table is None:
        return np.empty((0, 2)), np.empty(0)
    table.sort("daofind_mag")
    return np.column_stack([table["x_centroid"], table["y_centroid"]]), -np.array(
        table["daofind_mag"]
    )


def sextractor(image, fwhm):
    """sep with the beam as its filter, on a background mesh of two FWHM."""
    image = np.ascontiguousarray(image, dtype=float)
    mesh = int(2 * fwhm)
    flat = image - sep.Background(image, bw=mesh, bh=mesh, fw=1, fh=1).back()
    axis = np.arange(-4, 5)
    kernel = np.exp(-0.5 * (axis**2 + axis[:, None] ** 2) / (fwhm * SIGMA_PER_FWHM) ** 2)
    sep.set_extract_pixstack(image.size)
    found = sep.extract(
        flat, 1.0, err=float(mad_std(flat)), filter_kernel=kernel, filter_type="conv", minarea=3
    )
    found = found[np.argsort(-found["cpeak"])]
    return np.column_stack([found["x"], found["y"]]), found["cpeak"]


def hat_window(k_sigma):
    """The second Mexican hat, which Planck's catalogues use."""
    return k_sigma**4 * np.exp(-0.5 * k_sigma**2)


HAT_SCALES = (0.6, 0.8, 1.0)


def mexican_hat(patch, image, scale):
    filtered = patch.filtered(image, hat_window(patch.k * scale * patch.fwhm * SIGMA_PER_FWHM))
    return image_peaks(filtered / mad_std(filtered[::3, ::3]), 3)


def sphere_peaks(snr, least):
    """Unit vectors and heights of a RING map's local maxima."""
    nside = hp.get_nside(snr)
    pixels = np.flatnonzero(snr > least)
    around = hp.get_all_neighbours(nside, pixels)
    pixels = pixels[np.all((snr[around] < snr[pixels]) | (around < 0), axis=0)]
    pixels = pixels[np.argsort(-snr[pixels])]
    return np.column_stack(hp.pix2vec(nside, pixels)), snr[pixels]
