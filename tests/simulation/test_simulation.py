from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import stats
from scipy.special import erf, sph_harm_y

import astro_cmbwave as cw
from tests.skies import SIGMA_PER_FWHM, blank_cube, blank_healpix, image_wcs


def test_healpy_measures_the_spectrum_that_went_in():
    blank, lmax = blank_healpix(64, order="ring", unit="mK", beam=2 * u.deg), 128
    cl = cw.cmb_spectrum(lmax=lmax)
    measured = np.mean(
        [hp.anafast(cw.simulate_sky(cl, like=blank, rng=k).data, lmax=lmax) for k in range(8)], 0
    )
    ratio = measured[2:] / (cl.to_value(u.mK**2) * hp.gauss_beam(np.radians(2), lmax) ** 2)[2:]
    pulls = (ratio - 1) * np.sqrt(8 * (np.arange(2, lmax + 1) + 0.5))
    assert abs(pulls.mean()) < 0.3
    assert pulls.std() == pytest.approx(1, abs=0.2)


def test_one_seed_gives_one_exact_sky_on_every_grid():
    cl = cw.cmb_spectrum(lmax=20)
    ring = cw.simulate_sky(cl, like=blank_healpix(16, order="ring", frame="equatorial"), rng=3)
    alm = hp.map2alm(ring.data, 20, iter=10)
    ell, m = hp.Alm.getlm(20)
    image = cw.FlatMap(np.zeros((4, 5)), wcs=image_wcs((4, 5), 5), unit="uK")
    for like in blank_cube(2, frame="equatorial"), blank_healpix(2, frame="equatorial"), image:
        where = like.coords.ravel()
        harmonics = sph_harm_y(ell[:, None], m[:, None], np.pi / 2 - where.dec.rad, where.ra.rad)
        expected = ((alm * np.where(m > 0, 2, 1)) @ harmonics).real
        np.testing.assert_allclose(
            cw.simulate_sky(cl, like=like, rng=3).data.ravel(), expected, atol=1e-5
        )


def test_noise_mask_and_labels(rng):
    sigma = rng.uniform(1, 5, 12288)
    like = cw.HealpixMap(np.zeros(12288, "f4"), unit="uK", mask=sigma > 4.5, meta={"a": 1})
    sky = cw.simulate_sky(np.zeros(3), like=like, noise=sigma * u.mK, rng=0)
    assert stats.kstest(sky.data / (1000 * sigma), "norm").pvalue > 1e-3
    np.testing.assert_allclose(sky.uncertainty.array, 1000 * sigma)
    np.testing.assert_array_equal(sky.mask, like.mask)
    assert (sky.data.dtype, sky.meta) == ("f4", {"a": 1})


def test_power_laws():
    ell = np.arange(2, 201)
    np.testing.assert_allclose(
        ell * (ell + 1) * cw.power_law_spectrum(15.3, lmax=200)[2:], 24 * np.pi / 5 * 15.3**2
    )
    tilted = ell * (ell + 1) * cw.power_law_spectrum(1, n=0.5, lmax=200)[2:]
    assert tilted[-1] / tilted[98] == pytest.approx(2**-0.5, rel=0.01)


def test_the_shipped_lcdm_has_plancks_first_peak():
    cl = cw.cmb_spectrum("lcdm").value
    assert 220 * 221 * cl[220] / (2 * np.pi) == pytest.approx(
        5733, rel=0.01
    )  # Planck 2018 I, Table 5
    assert np.sqrt(5 * cw.cmb_spectrum("scdm")[2] / (4 * np.pi)).value == pytest.approx(
        18, rel=1e-4
    )


def test_camb_and_class_files_give_the_same_spectrum():
    cl = cw.cmb_spectrum(lmax=50)
    ell = np.arange(2, 51)
    power = ell * (ell + 1) * cl.value[2:] / (2 * np.pi)
    np.savetxt("camb.dat", np.column_stack([ell, power, power / 99]), header="L TT EE")
    np.savetxt(
        "class.dat",
        np.column_stack([ell, power / 2.7255e6**2]),
        header="dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:TT",
    )
    for name in "camb.dat", "class.dat":
        assert u.allclose(cw.read_spectrum(name), cl)
    np.testing.assert_allclose(
        *(cw.simulate_sky(one, like=blank_cube(2), rng=0).data for one in ("class.dat", cl))
    )
    for text in "", "ell TT\n2 x\n", "2 1\n10 1\n":
        Path("bad.dat").write_text(text)
        with pytest.raises(cw.FileFormatError, match=r"bad\.dat"):
            cw.read_spectrum("bad.dat")


@pytest.mark.parametrize("cl", [[1, -1], np.ones((5, 4)), [np.nan]])
def test_a_bad_spectrum_is_refused(cl):
    with pytest.raises(ValueError, match="one row of finite"):
        cw.simulate_sky(cl, like=blank_cube(2))


@pytest.mark.parametrize(("first", "second"), [(0.12, 0.02), (0.20, 0.03)])
def test_correlated_noise_has_the_papers_correlations(first, second):
    noise = cw.simulate_noise(1, like=np.zeros((1024, 1024)), correlation=first, rng=0)
    measured = [abs(np.mean(noise * np.roll(noise, lag, 0))) for lag in (0, 1, 2, 3)]
    assert measured == pytest.approx([1, first, second, 0.01], abs=0.007)


@pytest.mark.parametrize("fwhm", [0.6, 2, 5])
def test_a_source_is_the_beam_integrated_over_each_pixel(fwhm):
    edges = np.arange(41) - 0.5
    x, y = (
        np.diff(erf((edges - centre) / (fwhm * SIGMA_PER_FWHM * np.sqrt(2)))) / 2
        for centre in (18.3, 21.8)
    )
    image = cw.add_sources(np.zeros((40, 40)), [(18.3, 21.8)], 1.0, fwhm=fwhm)
    np.testing.assert_allclose(image, np.outer(y, x), atol=1e-3 * image.max())


@pytest.mark.parametrize(
    "beam", [6 * u.deg, hp.gauss_beam(np.radians(6), 150), (8 * u.deg, 5 * u.deg, 30 * u.deg)]
)
def test_sources_keep_their_flux_on_poles_and_seams(sphere, beam):
    blank = sphere(5, unit="Jy/sr", beam=beam, frame="galactic")
    areas = blank._grid.relative_areas()
    for place in (0, 90), (0, 0), (45, 35.26):
        sky = cw.add_sources(blank, SkyCoord(*place, unit="deg", frame="galactic"), 3 * u.Jy)
        assert np.sum(
            sky.data * (1 if areas is None else areas)
        ) * blank.pixel_area.value == pytest.approx(3, rel=5e-3)


def test_a_source_field_follows_its_counts():
    _, truth = cw.simulate_sources(1500, like=np.zeros((300, 200)), faintest=2, fwhm=2, rng=0)
    assert stats.kstest(truth["peak"], stats.pareto(1.5, scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(truth["x_centroid"], stats.uniform(-0.5, 200).cdf).pvalue > 1e-3
