import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked
from pixell import enmap

import astro_cmbwave as cw
from tests.skies import image_wcs

CONTAINERS = {
    "array": lambda data, wcs: data,
    "quantity": lambda data, wcs: data * u.mK,
    "masked array": lambda data, wcs: np.ma.masked_array(data, data > 1e9),
    "masked quantity": lambda data, wcs: Masked(data * u.mK, data > 1e9),
    "NDData": lambda data, wcs: NDData(data, wcs=wcs, unit="mK", meta={"a": 1}),
    "CCDData": lambda data, wcs: CCDData(data, wcs=wcs, unit="mK"),
    "HDU": lambda data, wcs: fits.ImageHDU(data, wcs.to_header()),
    "enmap": lambda data, wcs: enmap.enmap(data, wcs),
    "FlatMap": lambda data, wcs: cw.FlatMap(data, wcs=wcs, unit="mK"),
}


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.fixture(params=CONTAINERS)
def contain(request):
    """Wraps an array in each kind of image that the package accepts."""
    return lambda data: CONTAINERS[request.param](data, image_wcs(data.shape, 0.02))


@pytest.fixture(params=["cube", "nested", "ring"])
def sphere(request):
    """Makes a map of each spherical kind, of a given depth, from a function of its size."""

    def make(depth, values=np.zeros, **options):
        if request.param == "cube":
            return cw.SkyCubeMap(values(6 * 4**depth), **options)
        return cw.HealpixMap(values(12 * 4**depth), order=request.param, **options)

    return make
