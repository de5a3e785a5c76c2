"""What archives leave unsaid in their files."""

from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import astro_cmbwave as cw
from tests.real_data import DATA, needs_data
from tests.skies import image_wcs

HEALPIX = {"PIXTYPE": "HEALPIX", "NSIDE": 8, "ORDERING": "NESTED", "COORDSYS": "G"}


def write_sphere(columns, *more, **cards):
    first = fits.table_to_hdu(Table(columns, meta=HEALPIX | cards))
    fits.HDUList([fits.PrimaryHDU(), first, *more]).writeto("a.fits", overwrite=True)
    return "a.fits"


def sigma(sky):
    return np.asarray(sky.compute()._sigma())


@needs_data
@pytest.mark.parametrize("lazy", [False, True])
def test_wmaps_q_and_u_have_their_own_weights(lazy):
    path = DATA / "wmap/wmap_W_iqu_n16.fits"
    stokes = cw.read_stokes(path, frame="galactic", sigma0=6 * u.mK, lazy=lazy)
    for sky, name in (stokes.i, "N_OBS"), (stokes.q, "M22"), (stokes.u, "M33"):
        np.testing.assert_allclose(sigma(sky), 6 / fits.getdata(path, 2)[name] ** 0.5, rtol=1e-5)


def test_wmaps_files_of_q_and_u_alone(rng):
    """Their TEMPERATURE and N_OBS are zeros, and the weights are named QQ and UU."""
    q, u_map, zeros = *rng.normal(size=(2, 768)), np.zeros(768)
    columns = {"TEMPERATURE": zeros, "Q_POLARISATION": q, "U_POLARISATION": u_map, "N_OBS": zeros}
    weights = fits.table_to_hdu(Table({"QQ": zeros + 4, "QU": zeros, "UU": zeros + 16}))
    weights.name = "Weight Arrays"
    stokes = cw.read_stokes(write_sphere(columns, weights, STOKES="QU"), sigma0=8)
    assert stokes.i is None
    np.testing.assert_array_equal(
        [stokes.q, sigma(stokes.q), sigma(stokes.u)], [q, zeros + 4, zeros + 2]
    )
    with pytest.warns(cw.MetadataWarning, match="half of N_OBS"):
        halved = cw.read_stokes(write_sphere(columns | {"N_OBS": zeros + 8}), sigma0=8)
    np.testing.assert_allclose(sigma(halved.u), 4)


def test_one_plane_of_weights_or_a_list(rng):
    header = image_wcs((6, 8), 0.1).to_header()
    header["POLCCONV"] = "IAU"
    fits.writeto("iqu.fits", rng.normal(size=(3, 6, 8)), header)
    fits.writeto("ivar.fits", np.full((6, 8), 8.0), header)
    with pytest.warns(cw.MetadataWarning, match="Q and U usually have half"):
        cw.read_stokes("iqu.fits", inverse_variance="ivar.fits")
    weights = cw.read_map("ivar.fits")
    stokes = cw.read_stokes("iqu.fits", inverse_variance=["ivar.fits", weights / 2, weights / 2])
    assert [one.uncertainty.array[0, 0] for one in (stokes.i, stokes.q, stokes.u)] == [8, 4, 4]
    fits.writeto("two.fits", np.ones((2, 6, 8)), header)
    with pytest.raises(cw.FileFormatError, match="2 planes or columns for the map's 3"):
        cw.read_stokes("iqu.fits", inverse_variance="two.fits")


def test_iras_marks_its_gaps_with_no_card():
    values = np.where(np.arange(768) < 15, -32768, 20.0)
    assert cw.read_map(write_sphere({"T": values}, TELESCOP="IRAS")).mask.sum() == 15
    with pytest.warns(cw.MetadataWarning, match="15 pixel.* hold -32768"):
        cw.read_map(write_sphere({"T": values}))


@pytest.mark.filterwarnings("ignore:.*is no hit count")
@pytest.mark.parametrize(("zeros", "masked"), [(70, 70), (700, 0), (768, 0)])
@pytest.mark.parametrize("lazy", [False, True])
def test_hits_mask_alike_lazily(zeros, masked, lazy, rng):
    columns = {"T": rng.normal(size=768), "N_OBS": 5.0 * (np.arange(768) >= zeros)}
    assert np.isnan(cw.read_map(write_sphere(columns), lazy=lazy).quantity).sum() == masked


def test_noise_that_is_no_sigma_is_reported(rng):
    values = rng.normal(size=(2, 24, 32))
    for name in "NOISE", "WHITE_NOISE_LEVEL":
        hdus = [fits.PrimaryHDU(values[0]), fits.ImageHDU(values[1], name=name)]
        fits.HDUList(hdus).writeto("image.fits", overwrite=True)
        for path in "image.fits", write_sphere({"T": values[0].ravel(), name: values[1].ravel()}):
            with pytest.warns(cw.MetadataWarning, match=f"{name} is not used"):
                assert cw.read_map(path).uncertainty is None
            assert len(cw.read_maps(path)) == 2


@pytest.mark.parametrize("blank", ["0", "nan", None])
def test_a_window_that_starts_at_two(blank, rng):
    whole = hp.gauss_beam(np.radians(7), 120)
    rows = [f"{ell} {b if ell > 1 else blank}" for ell, b in enumerate(whole) if ell > 1 or blank]
    Path("beam.txt").write_text("\n".join(["# ell b_ell", *rows]))
    np.testing.assert_allclose(cw.read_beam("beam.txt"), whole, atol=1e-9)
    sky = cw.HealpixMap(5 + rng.normal(size=3072), mask=rng.random(3072) < 0.1)
    np.testing.assert_allclose(sky.smooth(whole * (np.arange(121) > 1)), sky.smooth(whole))


def test_a_window_with_no_low_multipoles_cannot_bridge_gaps(rng):
    window = hp.gauss_beam(np.radians(7), 120) * (np.arange(121) > 9)
    with pytest.raises(ValueError, match="passes none of the lowest"):
        cw.HealpixMap(rng.normal(size=3072), mask=np.arange(3072) < 5).smooth(window)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 3, 0, 1]])
def test_a_files_spectra_are_all_of_one_form(order):
    names, cl = np.array(["TT", "EE", "BB", "TE"]), cw.cmb_spectrum(polarised=True, lmax=600).value
    header = "Raw C_l in uK^2, without the factor l(l+1)/2pi\nl " + " ".join(names[order])
    np.savetxt("cl.txt", np.c_[np.arange(601), cl[order].T][2:], header=header)
    read = [cw.read_spectrum("cl.txt", column=name).value for name in names]
    np.testing.assert_allclose(np.array(read)[:, 2:], cl[:, 2:])


@needs_data
def test_a_catalogues_formats_for_whole_numbers_do_not_outlive_them():
    table = cw.read_catalogue(DATA / "catalogues/mcxc.fits")
    assert len(table[:3].pformat(max_width=-1)) > 3
    cw.write_table(table, "copy.ecsv")
    assert len(cw.read_catalogue("copy.ecsv")) == 1743
