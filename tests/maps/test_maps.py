import pickle

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.nddata import InverseVariance, NDData, UnknownUncertainty, VarianceUncertainty

import astro_cmbwave as cw
from astro_cmbwave.maps import Optics
from tests.skies import blank_healpix, image_wcs


@pytest.mark.parametrize(
    ("text", "unit", "scale"),
    [
        ("K_CMB", u.K, "cmb"),
        ("uK_CMB", u.uK, "cmb"),
        ("Kcmb", u.K, "cmb"),
        ("muK", u.uK, None),
        ("µK", u.uK, None),
        ("mK, thermodynamic", u.mK, "cmb"),
        ("mK,antenna", u.mK, "rj"),
        ("K_RJ", u.K, "rj"),
        ("MK", u.mK, None),
        ("micro-Kelvin", u.uK, None),
        (u.def_unit("K_CMB", u.K), u.K, "cmb"),
        ("JY/BEAM", u.Jy / u.beam, None),
        ("MJY/BEAM", u.mJy / u.beam, None),
        ("MJY/SR", u.MJy / u.sr, None),
        ("mJy/beam", u.mJy / u.beam, None),
        ("unknown", None, None),
    ],
)
def test_unit_spellings(text, unit, scale):
    sky = blank_healpix(1, unit=text)
    assert (sky.unit, sky.temperature_scale) == (unit, scale)


@pytest.mark.parametrize(("unit", "expected"), [("K_CMB", 379.9e6), ("K_RJ", 628.3e6)])
def test_the_temperature_scale_sets_the_janskys(unit, expected):
    # 2kν²/c² at 143 GHz, and that times x² eˣ / (eˣ - 1)² with x = 2.518.
    sky = blank_healpix(1, unit=unit, frequency=143 * u.GHz, beam=1 * u.deg)
    assert Optics.of(sky).jansky == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f4"])
def test_missing_values_join_the_mask_and_the_input_is_untouched(dtype):
    data = np.zeros(12, dtype)
    data[:4] = np.nan, np.inf, -np.inf, np.float32(hp.UNSEEN)
    data[4], data[5] = hp.UNSEEN, -1e30
    given, before = np.arange(12) == 11, data.tobytes()
    sky = cw.HealpixMap(data, mask=given)
    assert isinstance(sky, NDData)
    assert np.flatnonzero(sky.mask).tolist() == [0, 1, 2, 3, 4, 11]
    assert data.tobytes() == before
    assert given.sum() == 1


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: cw.HealpixMap(np.zeros(12 * 9)), ValueError, "nside 3 is no power of two"),
        (lambda: cw.HealpixMap(np.zeros(50)), ValueError, "12 . nside"),
        (lambda: cw.HealpixMap(np.zeros((3, 48))), ValueError, "one row"),
        (lambda: cw.SkyCubeMap(np.zeros(48)), ValueError, "6144"),
        (lambda: cw.FlatMap(np.zeros(48)), ValueError, "HealpixMap"),
        (lambda: cw.HealpixMap(np.zeros(12, complex)), TypeError, "real numbers"),
        (lambda: cw.HealpixMap(blank_healpix(1)), TypeError, "already"),
        (lambda: blank_healpix(1, order="spiral"), ValueError, "ring"),
        (lambda: blank_healpix(1, frame="supergalactic"), ValueError, "galactic, ecliptic"),
        (lambda: blank_healpix(1, mask=np.ones(12)), TypeError, "mask == 0"),
        (lambda: blank_healpix(1, mask=np.ones(48, bool)), ValueError, "read_mask"),
        (lambda: blank_healpix(1, beam=7), u.UnitsError, "with a unit"),
        (lambda: blank_healpix(1, beam=-1 * u.deg), ValueError, "positive"),
        (lambda: blank_healpix(1, frequency=143), u.UnitsError, "GHz"),
        (lambda: blank_healpix(1, unit="furlongs"), ValueError, "unit="),
        (lambda: blank_healpix(1, uncertainty=1 * u.Jy), u.UnitsError, "does not convert"),
        (lambda: blank_healpix(1, uncertainty=UnknownUncertainty(1)), TypeError, "StdDev"),
        (lambda: blank_healpix(1).face(12), ValueError, "0 to 11"),
        (lambda: blank_healpix(1).to_healpix(2**14), ValueError, "limit"),
        (lambda: blank_healpix(1, unit="K_RJ").to("K_CMB"), u.UnitsError, "frequency"),
        (lambda: cw.FlatMap(np.zeros((2, 2))).coords, ValueError, "wcs="),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_arithmetic_follows_units_masks_errors_and_order(rng):
    a = cw.HealpixMap(
        rng.normal(size=48).astype("f4"),
        unit="mK",
        uncertainty=0.003,
        meta={"k": 1},
        beam=1 * u.deg,
    )
    b = cw.HealpixMap(
        rng.normal(size=48).astype("f4"),
        unit="uK",
        mask=np.arange(48) == 5,
        uncertainty=VarianceUncertainty(np.full(48, 16.0)),
    )
    total = a - b.reorder("ring")
    np.testing.assert_allclose(
        total.filled(), np.where(b.mask, np.nan, a.data - b.data / 1000), rtol=1e-6
    )
    np.testing.assert_allclose(total._sigma(), 0.005)
    assert (total.unit, total.data.dtype, total.meta, total.beam) == (
        u.mK,
        "f4",
        {"k": 1},
        1 * u.deg,
    )
    np.testing.assert_allclose((1 * u.K - a / 2).quantity, 1 * u.K - a.quantity / 2, rtol=1e-6)
    np.testing.assert_array_equal((np.full(48, 2, "f4") * -a).data, -2 * a.data)
    assert (a / a).unit == u.one


def test_arithmetic_refuses_what_does_not_line_up():
    image = cw.FlatMap(np.zeros((4, 4)), wcs=image_wcs((4, 4), 1))
    for first, second in [
        (blank_healpix(2), blank_healpix(2, frame="ecliptic")),
        (blank_healpix(2), blank_healpix(4)),
        (image, cw.FlatMap(image.data, wcs=image_wcs((4, 4), 1, (31, 20)))),
    ]:
        with pytest.raises(ValueError, match="regrid"):
            first + second
    with pytest.raises(u.UnitsError, match="one scale"):
        blank_healpix(2, unit="K_RJ") + blank_healpix(2, unit="K_CMB")


def test_unit_conversion_carries_the_uncertainty():
    sky = cw.HealpixMap(np.ones(12), unit="mK", uncertainty=InverseVariance(np.full(12, 4.0))).to(
        "uK"
    )
    np.testing.assert_allclose([sky.data[0], sky.uncertainty.array[0]], [1000, 500])


def test_a_galactic_cut_works_in_any_frame(sphere):
    sky = sphere(4, frame="ecliptic")
    np.testing.assert_array_equal(
        sky.mask_galaxy(20 * u.deg).mask, abs(sky.coords.galactic.b.deg) < 20
    )
    assert sky.mask is None


def test_slicing_an_image_keeps_its_place_on_the_sky():
    image = cw.FlatMap(np.zeros((10, 12)), wcs=image_wcs((10, 12), 1), uncertainty=2.0)
    part = image[-6:, 3:7]
    assert part.coords.separation(image.coords[-6:, 3:7]).max() < 1 * u.mas
    assert part.uncertainty.array.shape == (6, 4)


def test_copies_and_pickles_are_whole_and_separate(sphere):
    sky = sphere(1, unit="K_RJ", uncertainty=1.0, meta={"list": [1]}, beam=2 * u.deg)
    for twin in sky.copy(), pickle.loads(pickle.dumps(sky)):
        assert repr(twin) == repr(sky)
        twin.data[0], twin.uncertainty.array[0] = 5, 5
        twin.meta["list"].append(2)
    assert (sky.data[0], sky.uncertainty.array[0], sky.meta) == (0, 1, {"list": [1]})


def test_conversion_between_scales_and_to_janskys():
    sky = cw.HealpixMap(np.ones(12), unit="K_CMB", frequency=143 * u.GHz, beam=1 * u.deg)
    assert sky.to("MJy/sr").data[0] == pytest.approx(379.9, rel=5e-4)
    assert sky.to("K_RJ").data[0] == pytest.approx(379.9 / 628.3, rel=5e-4)
    assert sky.to("Jy/beam").data[0] == pytest.approx(
        379.9e6 * 1.1331 * np.radians(1) ** 2, rel=5e-4
    )
    assert sky.to("Jy/beam").to("uK_CMB").data[0] == pytest.approx(1e6)
    with pytest.raises(u.UnitsError, match="K_RJ"):
        sky.to("Jy/sr").to("K")


def test_errors_survive_extreme_values_units_and_masks():
    sky = cw.HealpixMap(
        np.full(12, 1e30, "f4"),
        uncertainty=np.ma.masked_array(np.full(12, 3e29, "f4"), np.arange(12) == 0),
    )
    np.testing.assert_allclose((sky * 2)._sigma(), [np.nan] + [6e29] * 11, rtol=1e-6)
    image = cw.FlatMap(cw.FlatMap(np.ones((2, 2)), unit="K", uncertainty=1.0), unit="mK")
    np.testing.assert_allclose([image.data, image._sigma()], 1000)
    assert (blank_healpix(1) + blank_healpix(1, unit="uK_RJ")).temperature_scale == "rj"


def test_an_operands_marks_are_masked():
    factors = np.where(np.arange(48) < 5, -1.6375e30, 2.0)
    assert (cw.HealpixMap(np.ones(48)) * factors).mask.sum() == 5


def test_amounts_per_beam_add_only_under_one_beam():
    first, second = (cw.HealpixMap(np.ones(48), unit="Jy/beam", beam=k * u.deg) for k in (3, 5))
    with pytest.warns(cw.MetadataWarning, match="differ in their beam"):
        first - second
