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
from astro_cmbwave.cli import main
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


# Unit, temperature scale, GHz, whether it has an uncertainty, and what is said on reading it.
SURVEYS = {
    "act/act_A520_f090_map.fits": (None, None, None, False, None),
    "planck/coma_planck_545.fits": (u.MJy / u.sr, None, 545, False, None),
    "planck/coma_milca_first.fits": (u.one, "y", None, False, None),
    "planck/taurus_planck353_Q.fits": (None, None, None, False, None),
    "radio/pybdsf_I.fits": (None, None, None, False, "23.5 Hz is absurd"),
    "spt/spt_ymv_full.fits": (None, None, None, False, "'Tcmb' is unknown"),
    "submm/spire250_G208.fits": (u.Jy / u.beam, None, 1199.17, True, None),
    "submm/scuba2_uant_850.fits": (u.mJy / u.arcsec**2, None, 352.697, True, None),
    "wmap/Vela_region_WMAP_K.fits": (u.mK, "cmb", 22.8, False, None),
    "wmap/wmap_W_iqu_n16.fits": (u.mK, "cmb", 93.5, False, "frame="),
    "wmap/wmap_ilc_rgn_defn_r7_9yr_v5.fits": (u.count, None, None, False, "frame=|no hit count"),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_survey_maps_are_read_with_all_they_state_and_come_back(name):
    unit, scale, ghz, has_noise, said = SURVEYS[name]
    with pytest.warns(cw.MetadataWarning, match=said) if said else contextlib.nullcontext():
        sky = cw.read_map(DATA / name)
    assert (sky.unit, sky.temperature_scale, sky.uncertainty is not None) == (
        unit,
        scale,
        has_noise,
    )
    assert ghz is sky.frequency or sky.frequency.to_value(u.GHz) == pytest.approx(ghz, rel=1e-5)
    stored = fits.getdata(DATA / name)
    np.testing.assert_array_equal(
        sky.filled().ravel(), (stored.field(0) if stored.dtype.names else stored).ravel()
    )
    for copy in "copy.fits", "copy.asdf":
        sky.write(copy)
        back = cw.read_map(copy)
        assert (repr(back), back.meta) == (repr(sky), sky.meta)
        np.testing.assert_equal([back.filled(), back._sigma()], [sky.filled(), sky._sigma()])
        corner = np.array([0, sky.data.size - 1])
        np.testing.assert_allclose(
            back._grid.centres(corner), sky._grid.centres(corner), atol=1e-10
        )


def test_submillimetre_errors_are_the_files():
    for name, extension, power in ("spire250_G208", "error", 1), ("scuba2_uant_850", "VARIANCE", 2):
        path = DATA / "submm" / f"{name}.fits"
        np.testing.assert_allclose(
            cw.read_map(path)._sigma() ** power, fits.getdata(path, extension).squeeze()
        )


def test_the_command_finds_sources_in_a_four_axis_radio_image():
    assert (
        main(["sources", str(DATA / "radio/pybdsf_I.fits"), "--unit", "Jy/beam", "-o", "x.asdf"])
        == 0
    )
    match = cw.crossmatch("x.asdf", DATA / "radio/pybdsf_srl.fits", radius=20 * u.arcsec)
    assert len(match) > 30
    # By PyBDSF's own fits the points are a tenth narrower than the header's beam, which makes
    # their totals too low. A point's flux is its peak.
    total, peak = (match.matches[f"catalogue_{name}_flux"].value for name in ("Total", "Peak"))
    ratio = match.matches["flux_density"].value / np.maximum(total, peak)
    assert np.median(ratio) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "rows", "first"),
    [
        ("mcxc.fits", 1743, "00h00m07.1s +08d16m28s"),
        ("HFI_PCCS_SZ-union_R2.08.fits", 1653, "15h16m45.8s -01d01m02s"),
        ("spt3Gdeep.csv.gz", 546, "00h03m00.3s -57d13m30s"),
        ("AT20G-BSS_tab2.txt", 320, "00h04m35.65s -47d36m19.1s"),
    ],
)
def test_cluster_and_radio_catalogues(name, rows, first):
    coords = cw.read_catalogue(DATA / "catalogues" / name)["coord"]
    assert len(coords) == rows
    assert coords[0].separation(SkyCoord(first)) < 3 * u.arcsec


def test_mcxcs_positions_agree_whole_in_pieces_and_in_galactic():
    path = DATA / "catalogues/mcxc.fits"
    for columns in ("RAh", "DEd"), ("GLON", "GLAT"):
        apart = cw.read_catalogue(path, columns=columns)["coord"].separation(
            cw.read_catalogue(path)["coord"]
        )
        assert apart.max() < 6 * u.arcsec


@pytest.mark.parametrize(
    ("name", "options", "nanosteradians"),
    [
        ("act_pa5_f090_night_beam.txt", {}, 487.78),  # as its header says
        ("LFI_RIMO_R3.31.fits", {"band": "030"}, 1190.111 * 84.616),  # as its parameters do
        ("wmap_ampl_bl_K1_9yr_v5p1.txt", {}, 2.469e5),  # WMAP's nine-year value
        ("planck_beam_143hm1x143hm2.dat", {}, 60.44 * 84.616),  # Planck's effective beam
    ],
)
def test_beams_have_their_published_solid_angles(name, options, nanosteradians):
    window = cw.read_beam(DATA / "beams" / name, **options)
    per_beam = cw.HealpixMap(np.full(12, 1e9), unit="Jy/sr", beam=window).to("Jy/beam")
    assert per_beam.data[0] == pytest.approx(nanosteradians, rel=0.05)


def test_a_real_profile_keeps_its_solid_angle():
    path = DATA / "beams/act_profile_AR1_2009.txt"
    window, (degrees, response) = cw.read_beam(path, angle_unit="deg"), np.loadtxt(path).T
    direct = np.trapezoid(2 * np.pi * np.radians(degrees) * response, np.radians(degrees))
    assert 4 * np.pi / np.sum((2 * np.arange(len(window)) + 1) * window) == pytest.approx(
        direct, rel=0.005
    )


@pytest.mark.parametrize(("ghz", "correction"), [(28.4, 0.969), (44.1, 0.981), (70.4, 0.963)])
def test_lfis_bandpasses_give_plancks_colour_corrections(ghz, correction):
    """Those of Planck 2013 for an index of -1."""
    cw.HealpixMap(np.ones(12), unit="K_CMB").write("a.fits")
    wide, narrow = (
        cw.read_map("a.fits", frequency=ghz * u.GHz, bandpass=bandpass).to("MJy/sr").data[0]
        for bandpass in (DATA / "beams/LFI_RIMO_R3.31.fits", None)
    )
    assert wide / narrow == pytest.approx(correction, abs=0.005)
