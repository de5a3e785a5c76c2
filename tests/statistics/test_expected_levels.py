"""The power that a spectrum puts in needlets and planar wavelets, against simulated skies."""

import astropy.units as u
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.skies import blank_healpix, image_wcs


@pytest.mark.parametrize(
    ("kind", "transform"),
    [
        ("sphere", cw.Needlets(3)),
        ("sphere", cw.SphericalHaar(2)),
        ("image", cw.Needlets(3, window="mexican")),
        ("image", cw.PlanarWavelet("db2")),
    ],
    ids=repr,
)
def test_expected_power_is_the_mean_of_scale_power(rng, kind, transform):
    like = blank_healpix(32, unit="K", beam=4 * u.deg)
    if kind == "image":
        like = cw.FlatMap(
            np.zeros((64, 64)), wcs=image_wcs((64, 64), 0.7), unit="K", beam=4 * u.deg
        )
    cl, options = np.ones(110), {"transform": transform, "noise": 3}
    skies = (cw.simulate_sky(cl, like=like, noise=3, rng=rng) for _ in range(12))
    found = np.mean([cw.scale_power(sky, **options)["power"] for sky in skies], axis=0)
    np.testing.assert_allclose(
        cw.expected_power(cl, like=like, **options)["power"].value, found, rtol=0.2
    )
    np.testing.assert_allclose(cw.level_windows(like, 50, transform=transform).sum(axis=0), 1)
