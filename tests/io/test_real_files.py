"""Every real file opens with what healpy or astropy find in it, or is refused in one line."""

import contextlib

import astropy.units as u
import astropy_healpix as ah
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

import astro_cmbwave as cw
from tests.real_data import DATA, WMAP_BANDS, catalogue, dmr, needs_data

pytestmark = needs_data

# Unit, temperature scale, and the frame (None if the file does not say).
HEALPIX = {
    f"wmap/wmap_band_smth_imap_r7_9yr_{band}_v5.fits": (u.mK, "cmb", None) for band in WMAP_BANDS
} | {
    "wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits": (None, None, None),
    "wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32_masked.fits": (None, None, None),
    "wmap/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits": (None, None, None),
    "planck/CMB_I_SMICA_128_R2.00.fits": (None, None, "galactic"),
    "planck/HFI_SkyMap_100_128_R2.00_RING.fits": (u.K, "cmb", "galactic"),
    "planck/planck143_n2048_partial.fits": (u.K, "cmb", "galactic"),
    "cobe/dmr_53GHz_n16.fits": (u.uK, None, "galactic"),
    "formats/bayestar.fits.gz": (u.pix**-1, None, "equatorial"),
    "formats/hpx_cmap_explicit.fits": (None, None, "galactic"),
    "formats/healpix_synfast_map.fits": (u.uK, "cmb", None),
}
REFUSED = {
    "cobe/FIRAS_CALIBRATION_MODEL_LLSS.FITS": "no sky map",
    "formats/CDS-I-125A-catalog_MOC.fits": "coverage map",
    "formats/CMB_testmap_1024_5cols_10rows.fits": "holds 10 values",
    "catalogues/COM_PCCS_030_R2.04.fits": "holds no image",
    "catalogues/pkscat90.tsv": "neither FITS nor ASDF",
}


@pytest.mark.parametrize("name", HEALPIX)
def test_healpix_files(name):
    unit, scale, frame = HEALPIX[name]
    with (
        pytest.warns(cw.MetadataWarning, match="frame=")
        if frame is None
        else contextlib.nullcontext()
    ):
        sky = cw.read_map(DATA / name)
    assert (sky.unit, sky.temperature_scale, sky.frame) == (unit, scale, frame or "galactic")
    expected = hp.read_map(DATA / name, nest=sky.order == "nested")
    np.testing.assert_array_equal(sky.filled(hp.UNSEEN), expected)


@pytest.mark.parametrize("name", REFUSED)
def test_files_that_hold_no_map(name):
    with pytest.raises(cw.FileFormatError, match=REFUSED[name]) as caught:
        cw.read_map(DATA / name)
    assert "\n" not in str(caught.value)


def test_the_dmr_maps_noise_and_mask():
    sky = dmr()
    assert np.sum(~sky.mask) == 1941
    np.testing.assert_array_equal(
        sky.uncertainty.array[~sky.mask],
        hp.read_map(DATA / "cobe/dmr_53GHz_n16.fits", 1)[~sky.mask],
    )


def test_fields_masks_and_a_headers_beam():
    options, path = {"frame": "G"}, DATA / "wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    for field in 2, "u_stokes":
        np.testing.assert_array_equal(
            cw.read_map(path, field=field, **options).data, hp.read_map(path, 2)
        )
    with pytest.warns(cw.MetadataWarning):
        masked = cw.read_map(
            path,
            mask=DATA / "wmap/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
            **options,
        )
    np.testing.assert_array_equal(
        masked.mask, cw.read_map(str(path).replace("32.", "32_masked."), **options).mask
    )
    assert cw.read_map(DATA / "formats/healpix_synfast_map.fits", **options).beam == 0.5 * u.deg


def test_a_multi_order_map():
    path = DATA / "formats/bayestar.multiorder.fits"
    rows = fits.getdata(path)
    levels, pixels = ah.uniq_to_level_ipix(rows["UNIQ"].astype(int))
    sky = cw.read_map(path)
    np.testing.assert_array_equal(sky.data[pixels << 2 * (11 - levels)], rows["PROBDENSITY"])
    for one in sky, cw.read_map(path, nside=64):
        assert float(one.data.sum() * one.unit * one.pixel_area) == pytest.approx(1)


@pytest.mark.parametrize(
    "name",
    [*(f"parkes/1904-66_{p}.fits" for p in ("CAR", "CSC", "TAN")), "wmap/Vela_region_WMAP_K.fits"],
)
def test_images(name):
    image = cw.read_map(DATA / name)
    np.testing.assert_array_equal(image.filled(), fits.getdata(DATA / name))
    if "parkes" in name:
        assert image.unit == u.Jy / u.beam
        assert u.allclose(
            [image.beam.to_value(u.deg), image.frequency.to_value(u.MHz)], [0.24, 1420.406]
        )
        brightest = image.coords.ravel()[np.nanargmax(image.data)]
        assert (
            brightest.separation(SkyCoord("19h39m25.0s -63d42m46s")) < 4 * u.arcmin
        )  # PKS 1934-63
    else:
        assert (image.unit, image.coords.frame.name) == (u.mK, "fk5")


def test_catalogues():
    assert [len(catalogue(name)) for name in ("wmap", "pccs", "pks")] == [501, 1560, 8264]
    pccs, second = catalogue("pccs"), catalogue("pks")[1]
    assert (
        pccs["coord"]
        .separation(SkyCoord(pccs["GLON"], pccs["GLAT"], unit="deg", frame="galactic"))
        .max()
        < 2 * u.arcsec
    )
    assert second["coord"].separation(SkyCoord("00h02m57.0s -00d24m47s")) < 0.01 * u.arcsec
    assert (second["Bname"], second["S2700"]) == ("B0000-006", 0.22 * u.Jy)
