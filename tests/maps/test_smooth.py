import astropy.units as u
import healpy as hp
import numpy as np
import pytest

import astro_cmbwave as cw
from tests.skies import blank_healpix, gaussian_alm, image_wcs, rms


def test_only_what_the_new_beam_adds_is_applied(rng):
    alm = gaussian_alm(np.ones(65), rng)
    old, new = (hp.alm2map(alm, 32, fwhm=np.radians(fwhm)) for fwhm in (4, 9))
    smooth = cw.HealpixMap(old.astype("f4"), order="ring", beam=4 * u.deg, uncertainty=1).smooth(
        9 * u.deg
    )
    assert rms(smooth.data - new) < 1e-5 * rms(new)
    assert (smooth.beam, smooth.uncertainty, smooth.data.dtype) == (9 * u.deg, None, "f4")


@pytest.mark.parametrize("unit", ["Jy/beam", "Jy/pix", "MJy/sr"])
def test_a_source_keeps_its_flux_from_one_ellipse_to_another(unit):
    def source(beam):
        blank = cw.FlatMap(
            np.zeros((90, 80)), wcs=image_wcs((90, 80), 1 / 60), unit=unit, beam=beam
        )
        return cw.add_sources(blank, [(40.3, 44.8)], 2 * u.Jy)

    wide = (9 * u.arcmin, 7 * u.arcmin, -50 * u.deg)
    expected = source(wide)
    smooth = source((6 * u.arcmin, 3 * u.arcmin, 30 * u.deg)).smooth(wide)
    np.testing.assert_allclose(smooth.data, expected.data, atol=0.003 * expected.data.max())


@pytest.mark.parametrize("image", [False, True])
def test_gaps_and_edges_do_not_leak(image):
    blank = (
        cw.FlatMap(np.zeros((60, 60)), wcs=image_wcs((60, 60), 0.5, (30, 0)))
        if image
        else blank_healpix(32)
    )
    gap = abs(blank.coords.icrs.dec.deg - 5) < 3
    smooth = blank.with_data(np.where(gap, 1e9, 3.0), mask=gap).smooth(6 * u.deg)
    np.testing.assert_allclose(smooth.filled(), np.where(gap, np.nan, 3), rtol=1e-6)


def test_no_map_is_sharpened():
    with pytest.raises(ValueError, match="already wider"):
        blank_healpix(16, beam=10 * u.deg).smooth(9 * u.deg)
    with pytest.raises(ValueError, match="celestial WCS"):
        cw.FlatMap(np.zeros((9, 9))).smooth(1 * u.deg)
    with pytest.warns(cw.MetadataWarning, match="as at a pole"):
        cw.FlatMap(np.zeros((160, 90)), wcs=image_wcs((160, 90), 1, (0, 0), "CAR")).smooth(
            5 * u.deg
        )


@pytest.mark.parametrize("spin", [0, 2])
def test_the_beam_holds_between_two_and_three_nside(spin, rng):
    nside, lmax, fwhm = 32, 95, np.radians(4)
    alm = [gaussian_alm(1.0 * (np.arange(lmax + 1) > 1), rng) for _ in range(3)]
    beam = hp.gauss_beam(fwhm, lmax)
    values, truth = hp.alm2map(alm, nside), hp.alm2map([hp.almxfl(a, beam) for a in alm], nside)
    stokes = cw.StokesMap(*(cw.HealpixMap(row + 0.0, order="ring") for row in values))
    smooth = stokes.smooth(fwhm * u.rad).u if spin else (stokes.i + 1e6).smooth(fwhm * u.rad) - 1e6
    assert np.std(smooth.data - truth[spin]) < 0.03 * truth[spin].std()
