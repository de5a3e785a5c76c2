"""Beams and sources drawn by astropy and scipy alone, as truth."""

import astropy.units as u
import numpy as np
from astropy.modeling.models import Gaussian2D, Sersic2D
from astropy.stats import gaussian_fwhm_to_sigma as SIGMA
from astropy.table import QTable
from scipy.signal import fftconvolve

import astro_cmbwave as cw
from tests.skies import image_wcs


def gaussian(shape, x, y, major, minor, degrees):
    """Of peak 1, with FWHMs in pixels and an angle from +y towards -x."""
    model = Gaussian2D(1, x, y, major * SIGMA, minor * SIGMA, np.radians(degrees + 90))
    return model(*np.indices(shape)[::-1])


def lobed(shape, x, y):
    """Like SCUBA-2's after its matched filter: a core in a trough, with a sum of 0."""
    return (4 * gaussian(shape, x, y, 4, 4, 0) - gaussian(shape, x, y, 8, 8, 0)) / 3


def lopsided(shape, x, y):
    return gaussian(shape, x, y, 5, 3.5, 25) + 0.2 * gaussian(shape, x + 5, y - 3, 4, 4, 0)


def convolved(shape, x, y, major, minor, degrees, profile, beam, fine=7):
    """A source of sum 1 through ``beam(shape, x, y, fine)``, in real space on finer pixels."""
    large, at = tuple(fine * n for n in shape), (fine * x, fine * y)
    if profile == "disc":
        angle = np.radians(degrees + 90)
        model = Sersic2D(1, fine * major / 2, 1, *at, 1 - minor / major, angle)
        source = model(*np.indices(large)[::-1])
    else:
        source = gaussian(large, *at, fine * major, fine * minor, degrees)
    half = 16 * fine
    kernel = beam((2 * half + 1,) * 2, half, half, fine)
    return fftconvolve(source / source.sum(), kernel, "same")[::fine, ::fine]


def blank(shape=(96, 96), centre=(30, 0), **options):
    """On pixels of 1 arcmin."""
    return cw.FlatMap(np.zeros(shape), wcs=image_wcs(shape, 1 / 60, centre), **options)


def drifting(side=96):
    """For `blank`: a major axis of 4′ + x/24, a minor one of 4′, and an angle of y/2 degrees."""
    y, x = np.indices((side // 4,) * 2) * 4 + 1.5
    wcs = image_wcs(x.shape, 4 / 60, (30, 0))
    return cw.Beam.from_map((4 + x / 24) * u.arcmin, 4 * u.arcmin, y / 2 * u.deg, wcs)


def shaped_table(sky, rows, **meta):
    """A source table from rows of x, y, janskys, major, minor, angle and profile."""
    x, y, flux, major, minor, angle, profile = map(np.array, zip(*rows, strict=True))
    table = QTable({"id": np.arange(len(x)) + 1, "x_centroid": x, "y_centroid": y}, meta=meta)
    length = u.pix if sky.wcs is None else u.arcmin
    if sky.wcs is not None:
        table["sky_centroid"] = sky.wcs.pixel_to_world(x, y)
    table["snr"], table["flux_density"] = 20.0, flux * u.Jy
    table["is_resolved"], table["major"], table["minor"] = major > 0, major * length, minor * length
    table["position_angle"], table["profile"] = angle * u.deg, profile
    return table
