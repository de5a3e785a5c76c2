"""What comes with a map: masks, errors, beams and other columns; and mask files."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, VarianceUncertainty
from astropy.table import Table

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests.io.test_fits import HEALPIX, VALUES, write_table
from tests.skies import blank_healpix

IMAGE = np.arange(48, dtype="i4").reshape(6, 8)
FLAGS, TWO = (IMAGE == 9).astype("u1"), np.full((6, 8), 2.0)


def hdu(data, name=None, kind=fits.ImageHDU, **cards):
    return kind(data, fits.Header(cards), **({"name": name} if name else {}))


LAYOUTS = {
    "packed": lambda: [
        hdu(IMAGE, kind=fits.CompImageHDU, BUNIT="mJy"),
        hdu(FLAGS, "MASK", fits.CompImageHDU),
        hdu(TWO.astype("i4"), "UNCERT", fits.CompImageHDU),
    ],
    "Herschel": lambda: [
        hdu(IMAGE, "image", QTTY____="mJy"),
        hdu(TWO / 1000, "error", QTTY____="Jy"),
        hdu(1.0 - FLAGS, "coverage"),
    ],
    "a variance with more axes": lambda: [
        hdu(IMAGE[None], BUNIT="mJy/arcsec**2"),
        hdu(TWO[None] ** 2, "VARIANCE", BUNIT="(mJy/arcsec**2)**2"),
        hdu(FLAGS, "MASK"),
    ],
    "errors first": lambda: [hdu(TWO**-2, "IVAR"), hdu(FLAGS, "FLAG"), hdu(IMAGE, "SCI")],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_masks_and_errors_in_extensions(name):
    fits.HDUList([fits.PrimaryHDU(), *LAYOUTS[name]()]).writeto("in.fits")
    (sky,) = cw.read_maps("in.fits")
    np.testing.assert_array_equal([sky.data, sky.mask], [IMAGE, FLAGS])
    np.testing.assert_allclose(sky._sigma(), 2)


def test_ccddata_in_an_extension():
    ccd = CCDData(IMAGE * 1.0, unit="mK", mask=FLAGS > 0, uncertainty=VarianceUncertainty(TWO**2))
    ccd.write("in.fits", as_image_hdu=True)
    for lazy in False, True:
        sky = cw.read_map("in.fits", lazy=lazy).compute()
        np.testing.assert_array_equal([sky.mask, sky._sigma()], [FLAGS, TWO])


@pytest.mark.parametrize("versions", [(1, 2), (1, 1)])
def test_each_image_gets_its_own_errors(versions):
    parts = [
        hdu(TWO * k, name, EXTVER=version)
        for k, version in enumerate(versions, 1)
        for name in ("SCI", "ERR")
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto("in.fits")
    assert [sky._sigma()[0, 0] for sky in cw.read_maps("in.fits")] == [2, 4]
    assert cw.read_map("in.fits", hdu=2).uncertainty is None


@pytest.mark.parametrize(
    ("extension", "words"),
    [
        (lambda: hdu(TWO[:3], "ERROR"), "has shape"),
        (lambda: hdu(0 * TWO, "ERROR"), "is empty"),
        (lambda: hdu(TWO, "UNCERT", UTYPE="UnknownUncertainty"), "left out"),
        (lambda: hdu(1 - FLAGS, "MASK"), "0 means good"),
    ],
)
def test_a_companion_in_doubt_is_reported(extension, words):
    fits.HDUList([fits.PrimaryHDU(IMAGE), extension()]).writeto("in.fits")
    with pytest.warns(cw.MetadataWarning, match=words):
        cw.read_map("in.fits")


def test_each_plane_has_its_own_beam():
    cards = {"CTYPE3": "STOKES", "CTYPE4": "FREQ", "CRVAL4": 1e9, "CDELT4": 1e8, "CRPIX4": 1}
    beams = Table(
        {
            "BMAJ": [14.0, 13, 12, 11] * u.arcsec,
            "BMIN": [10.0, 10, 10, 11] * u.arcsec,
            "BPA": [5.0] * 4,
        }
    )
    beams["CHAN"], beams["POL"] = [0, 1, 0, 1], [0, 0, 1, 1]
    cube = hdu(np.zeros((2, 2, 6, 8)), kind=fits.PrimaryHDU, **cards)
    fits.HDUList([cube, fits.BinTableHDU(beams, name="BEAMS")]).writeto("in.fits")
    maps = cw.read_maps("in.fits")
    assert [np.ravel(sky.beam.to_value(u.arcsec))[0] for sky in maps] == pytest.approx(
        [14, 12, 13, 11]
    )
    assert [sky.frequency.value for sky in maps] == [1e9, 1e9, 1.1e9, 1.1e9]
    assert u.allclose(maps[0].beam[1:], [10 / 3600, 5] * u.deg)


def test_read_maps_takes_the_sky_columns_each_with_its_unit_and_noise():
    columns = {"I_STOKES": VALUES, "Q_STOKES": -VALUES, "HITS": VALUES + 1, "TMASK": VALUES * 0}
    columns |= {"II_COV": VALUES * 0 + 4, "QQ_COV": VALUES * 0 + 9}
    units = {"I_STOKES": "MJy/sr", "Q_STOKES": "K_CMB", "II_COV": "(MJy/sr)^2"}
    i, q = cw.read_maps(write_table(columns, units=units))
    assert (i.unit, i._sigma()[0], q.unit, q._sigma()[0], q.data[5]) == (
        u.MJy / u.sr,
        2,
        u.K,
        3,
        -5,
    )
    cw.write_asdf({"bands": [i, q], "other": 1}, "in.asdf")
    assert [sky.unit for sky in cw.read_maps("in.asdf")] == [i.unit, q.unit]


@pytest.mark.parametrize(
    "columns",
    [
        {"HPXINDEX": np.arange(48)[::-1], "T": VALUES[::-1]},
        {"PIXEL": VALUES},
        {"MASK": VALUES * 0, "GLON": VALUES * 7, "T": VALUES},
    ],
)
def test_which_column_is_the_sky(columns):
    np.testing.assert_array_equal(cw.read_map(write_table(columns)).data, VALUES)


def test_a_column_that_only_looks_like_a_hit_count():
    hits = np.where(VALUES < 40, 0.0, 3)
    with pytest.warns(cw.MetadataWarning, match="no hit count"):
        assert cw.read_map(write_table({"T": VALUES, "N_OBS": hits})).mask is None
    assert cw.read_map(write_table({"T": VALUES * (hits > 0), "N_OBS": hits})).mask.sum() == 40


@pytest.mark.parametrize(("mark", "count"), [(-999.0, 1), (-32768.0, 5), (1e30, 2), (-7777.0, 20)])
def test_a_likely_sentinel_is_reported_and_left(mark, count, rng):
    data = rng.normal(0, 100, (20, 20)).astype("f4")
    data[0, :count] = mark
    fits.writeto("in.fits", data)
    with pytest.warns(cw.MetadataWarning, match=f"{count} pixel.*with_mask"):
        np.testing.assert_array_equal(cw.read_map("in.fits").filled(), data)


GOOD = VALUES >= 12


@pytest.mark.parametrize(
    "columns",
    [
        {"TEMPERATURE": 0 * VALUES, "N_OBS": 1.0 * GOOD},
        {"TEMPERATURE": 1.0 * GOOD, "N_OBS": 0 * VALUES + 1},
        {"TEMPERATURE": 1.0 * GOOD, "N_OBS": 0 * VALUES},
        {"I_STOKES": 1e-4 * np.sin(VALUES), "TMASK": GOOD.astype("u1")},
        {"I": 1.0 * GOOD, "Q": 1.0 * GOOD},
    ],
)
def test_the_one_mask_in_a_file_is_found(columns):
    np.testing.assert_array_equal(
        cw.read_mask(write_table(columns), like=blank_healpix(2, order="ring")), ~GOOD
    )


def test_among_several_masks_the_user_chooses(capsys):
    path = write_table({"GAL020": 1.0 * (VALUES >= 38), "GAL075": 1.0 * GOOD})
    blank_healpix(2).write("sky.fits")
    with pytest.warns(cw.MetadataWarning, match="GAL020, GAL075.*mask_field="):
        cw.read_map("sky.fits", mask=path)
    assert cw.read_map("sky.fits", mask=path, mask_field="gal075").mask.sum() == 12
    assert main(["info", "sky.fits", "--mask", path, "--mask-field", "1"]) == 0
    assert "36 of 48" in capsys.readouterr().out


def test_a_mask_that_leaves_almost_nothing_is_reported():
    path, sky = write_table({"T": 1.0 * (VALUES < 2)}, HEALPIX), blank_healpix(2, order="ring")
    with pytest.warns(cw.MetadataWarning, match="removes 95.8%"):
        cw.read_mask(path, like=sky)
    assert cw.read_mask(path, like=sky.with_mask(VALUES > 3)).sum() == 46


def read_from(*extensions, **options):
    fits.HDUList([fits.PrimaryHDU(), *extensions]).writeto("in.fits", overwrite=True)
    return cw.read_map("in.fits", **options)


def test_companions_go_with_their_own_image():
    hdus = hdu(IMAGE, "A"), hdu(FLAGS, "MASK"), hdu(IMAGE, "B"), hdu(TWO, "ERROR")
    first, second = (read_from(*hdus, hdu=name) for name in "AB")
    assert (first.mask.sum(), first.uncertainty, second.mask) == (1, None, None)
    assert np.all(second.uncertainty.array == 2)
    hdus = (
        hdu(IMAGE, "STOKES I"),
        hdu(IMAGE, "STOKES Q"),
        hdu(TWO, "ERROR I"),
        hdu(2 * TWO, "ERROR Q"),
    )
    assert np.all(read_from(*hdus, hdu="STOKES Q").uncertainty.array == 4)


def test_tables_of_beams_by_their_columns():
    other = fits.BinTableHDU(Table({"x": [1]}), name="BEAMS")
    aips = fits.BinTableHDU(
        Table({"BMAJ": [1.0, 2], "BMIN": [1.0, 2], "BPA": [0, 0]}), name="AIPS CG"
    )
    assert read_from(hdu(np.stack([TWO, TWO])), other, aips, field=1).beam == 2 * u.deg


def test_an_implicit_table_has_no_index_and_positions_are_no_sky():
    table = Table({"INDEX": np.arange(48)[::-1], "RA2000": np.ones(48), "NHI": np.arange(48.0)})
    table.meta = {"NSIDE": 2, "ORDERING": "NESTED", "INDXSCHM": "IMPLICIT", "COORDSYS": "G"}
    assert read_from(fits.table_to_hdu(table)).data.tolist() == list(range(48))


@pytest.mark.parametrize("in_one_table", [True, False])
def test_no_mask_is_chosen_among_several_in_silence(in_one_table):
    meta, good = {"NSIDE": 2, "ORDERING": "NESTED", "COORDSYS": "G"}, 1.0 * (np.arange(48) < 20)
    parts = (
        [{"TEMPERATURE": good, "N_OBS": 1 - good}]
        if in_one_table
        else [{"M": good}, {"M": 1 - good}]
    )
    read_from(
        *(fits.table_to_hdu(Table(part, meta=meta)) for part in parts), field=in_one_table * 1
    )
    with pytest.warns(cw.MetadataWarning, match="holds the masks"):
        assert cw.read_mask("in.fits", like=blank_healpix(2)).sum() == 28


def test_sentinels_behind_a_source_or_another_sentinel(rng):
    data = rng.normal(0, 10, (64, 64))
    data[0, :30], data[1, :3], data[9, 9] = -999, -1e30, 9000
    with pytest.warns(cw.MetadataWarning, match="far from all") as said:
        read_from(hdu(data))
    assert [str(one.message).split()[0] for one in said] == ["3", "30"]


@pytest.mark.parametrize("unit", ["W/m2/pix", "count/s/pix"])
def test_any_amount_per_pixel_is_summed(unit):
    assert cw.HealpixMap(np.ones(768), unit=unit).to_healpix(2).data.sum() == pytest.approx(768)
