import warnings
from pathlib import Path

import asdf
import astropy.units as u
import astropy_healpix as ah
import healpy as hp
import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import Sip
from hypothesis import given
from hypothesis import strategies as st

import astro_cmbwave as cw
from astro_cmbwave.compression._entropy import Reader, encode_symbols
from tests.compression.reference_decoder import decode
from tests.skies import blank_cube, blank_healpix, image_wcs, rms, smooth_field


@pytest.fixture(scope="module")
def sky():
    blank = blank_healpix(
        64,
        order="ring",
        unit="uK_CMB",
        beam=2 * u.deg,
        frequency=94 * u.GHz,
        meta={"who": "é", "t": 3 * u.s},
    )
    return cw.simulate_sky("lcdm", like=blank.mask_galaxy(10 * u.deg), rng=0)


@given(
    st.integers(0, 2**32), st.integers(0, 3000), st.sampled_from([0, 0.1, 0.5, 2, 50, 1e4, 1e17])
)
def test_any_symbols_come_back(seed, count, spread):
    symbols = np.rint(np.random.default_rng(seed).laplace(0, spread, count)).astype(np.int64)
    np.testing.assert_array_equal(Reader(encode_symbols(symbols)).symbols(count), symbols)


@pytest.mark.parametrize("spread", [0.4, 1, 4, 30])
def test_the_coder_comes_near_the_entropy(spread, rng):
    symbols = np.rint(rng.normal(0, spread, 1_000_000)).astype(np.int16)
    shares = np.unique(symbols, return_counts=True)[1] / len(symbols)
    coded = encode_symbols(symbols)
    assert 8 * len(coded) / len(symbols) < -1.04 * shares @ np.log2(shares)
    np.testing.assert_array_equal(Reader(coded).symbols(len(symbols)), symbols)


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([0, 0.5, 1]),
    st.sampled_from([1e-5, 0.1, 10]),
    st.sampled_from([1e-30, 1, 1e30]),
    st.sampled_from(["f4", "f8"]),
)
def test_the_error_is_met_for_any_image(rows, columns, masked, error, scale, dtype):
    rng = np.random.default_rng(rows + columns)
    data = (scale * abs(rng.normal(size=(rows, columns)).cumsum(axis=1))).astype(dtype)
    image = cw.FlatMap(data, mask=rng.random(data.shape) < masked)
    packed = cw.compress(image, rms_error=error * scale)
    back, good = packed.decompress(), ~image.mask
    np.testing.assert_array_equal(back.mask, image.mask)
    assert back.data.dtype == dtype
    if good.any():
        measured = rms((back.data[good].astype(float) - data[good]) / scale)
        assert measured <= error
        assert packed.rms_error / scale == pytest.approx(measured, abs=1e-6 * error)


def test_a_file_keeps_everything_and_uses_its_allowance(sky):
    cw.compress(sky, rms_error=0.002 * u.mK).write("small.asdf")
    back = cw.read_map("small.asdf")
    assert (repr(back), back.meta) == (repr(sky), sky.meta)
    np.testing.assert_array_equal(back.mask, sky.mask)
    assert 1.98 < rms(back - sky) <= 2
    with asdf.open("small.asdf") as file:
        packed = file["map"]
    np.testing.assert_array_equal(packed.decompress().data, back.data)


def test_a_large_map_meets_its_error_from_a_sample(rng):
    sky = cw.HealpixMap(
        (rng.normal(size=12 * 1024**2) * np.linspace(0, 3, 12 * 1024**2)).astype("f4")
    )
    assert 0.97 < rms(cw.compress(sky, rms_error=1).decompress() - sky) <= 1


@pytest.mark.parametrize("ratio", [4, 20, 100])
def test_the_whole_file_meets_a_ratio(sky, ratio):
    cw.compress(sky.with_data(sky.data, meta={}), ratio=ratio).write("small.asdf")
    assert 1 <= sky.data.nbytes / Path("small.asdf").stat().st_size / ratio < 1.1


def test_a_preview_is_the_degraded_map(sky):
    packed = cw.compress(sky.with_data(sky.data, mask=None), rms_error=1)
    np.testing.assert_allclose(
        packed.decompress(drop_levels=2).data,
        sky.with_data(sky.data, mask=None).to_healpix(16).data,
        atol=1.2,
    )
    image = cw.FlatMap(np.zeros((40, 56)), wcs=image_wcs((40, 56), 0.1))
    preview = cw.compress(image.with_data(smooth_field(image.coords)), rms_error=1e-6).decompress(
        drop_levels=3
    )
    np.testing.assert_allclose(preview.data, smooth_field(preview.coords), atol=1e-4)


def test_a_preview_reads_nothing_of_the_fine_levels(sky):
    packed = cw.compress(sky, rms_error=1)
    expected = packed.decompress(drop_levels=2)
    packed._payload = packed._payload[: len(packed._payload) // 3]
    np.testing.assert_array_equal(packed.decompress(drop_levels=2).data, expected.data)


def test_the_manuals_format_decodes_to_the_same_bits(sky, rng):
    image = cw.FlatMap(rng.standard_cauchy((75, 91)).astype("f4"), mask=rng.random((75, 91)) < 0.1)
    for one, error in (
        (sky, 0.5),
        (image, 1e-3),
        (cw.simulate_sky("scdm", like=blank_cube(5), rng=0), 60),
    ):
        packed = cw.compress(one, rms_error=error)
        back = packed.decompress()
        faces = (
            [back.data] if one is image else [back.face(k).data for k in range(back._grid.n_faces)]
        )
        np.testing.assert_array_equal(decode(packed._text, packed._payload), faces)


@pytest.mark.parametrize("action", ["error", "ignore"])
def test_a_damaged_file_is_refused_or_decodes_rightly(action, rng):
    sky = cw.HealpixMap(rng.normal(size=768), unit="mK", beam=1 * u.deg, meta={"a": 1})
    cw.compress(sky, rms_error=0.1).write("small.asdf")
    whole, expected, refused = Path("small.asdf").read_bytes(), cw.read_map("small.asdf"), 0
    for trial in range(200):
        damaged = bytearray(whole)
        place = rng.integers(len(whole))
        damaged[place] ^= 1 << rng.integers(8)
        Path("bad.asdf").write_bytes(damaged if trial % 4 else whole[:place])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter(action)
                back = cw.read_map("bad.asdf")
        except cw.FileFormatError:
            refused += 1
        else:
            assert (repr(back), back.meta) == (repr(expected), expected.meta)
            np.testing.assert_array_equal(back.data, expected.data)
    assert refused > 120


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, ValueError, "one target"),
        ({"rms_error": 1, "ratio": 2}, ValueError, "one target"),
        ({"rms_error": 0}, ValueError, "positive"),
        ({"rms_error": 1e-25}, ValueError, "precision"),
        ({"rms_error": 1 * u.Jy}, u.UnitsError, "convert"),
        ({"ratio": 1e4}, ValueError, "Ask for less"),
        ({"ratio": 5, "noise": 1}, TypeError, "denoise=True"),
    ],
)
def test_bad_targets_are_named(sky, options, error, words):
    with pytest.raises(error, match=words):
        cw.compress(sky.to_healpix(16), **options)


def test_adaptive_pixels_are_a_standard_multi_order_map(sky):
    noisy = sky + cw.simulate_noise(80, like=sky, rng=1)
    noisy.meta.clear()
    cells = cw.adaptive_pixels(noisy, noise=80)
    cells.write("cells.fits")
    table = Table.read("cells.fits")
    assert (table.meta["ORDERING"], table["SIGNAL"].unit) == ("NUNIQ", u.uK)
    assert len(table) == len(cells) < 0.3 * sky.data.size
    levels, _ = ah.uniq_to_level_ipix(np.array(table["UNIQ"]))
    assert np.sum(4 ** (6 - levels)) == np.sum(~sky.mask)
    expected = cw.denoise(noisy, noise=80)
    np.testing.assert_array_equal(
        cw.read_map("cells.fits").reorder("ring").filled(), expected.filled()
    )
    with pytest.raises(ValueError, match="HEALPix only"):
        cw.adaptive_pixels(blank_cube(4), noise=1).write("cube.fits")


def test_a_ratio_counts_the_inputs_own_bytes_and_all_metadata(rng):
    image = cw.FlatMap(
        rng.integers(-99, 99, (200, 200), "i2"),
        meta={"array": np.zeros(200), "HISTORY": ["'" * 99]},
    )
    cw.compress(image, ratio=10).write("small.asdf")
    assert 10 <= image.data.nbytes / Path("small.asdf").stat().st_size < 11


def test_amounts_per_pixel_keep_their_sum():
    sky = cw.HealpixMap(np.ones(3072), unit="Jy/pix")
    cw.adaptive_pixels(sky, noise=1).write("cells.fits")
    for coarse in (
        cw.compress(sky, rms_error=0.1).decompress(drop_levels=2),
        cw.read_map("cells.fits"),
    ):
        assert coarse.data.sum() == pytest.approx(3072)


def test_a_preview_keeps_a_distorted_wcs():
    wcs = image_wcs((64, 64), 0.1, projection="TAN-SIP")
    terms = np.array([[0, 0, 1e-3], [0, 2e-4, 0], [5e-4, 0, 0]])
    wcs.sip = Sip(terms, terms.T, None, None, wcs.wcs.crpix)
    preview = cw.compress(cw.FlatMap(np.zeros((64, 64)), wcs=wcs), rms_error=1).decompress(
        drop_levels=2
    )
    assert preview.coords[0, 15].separation(wcs.pixel_to_world(61.5, 1.5)) < 0.1 * u.arcsec


def test_compression_takes_no_more_power_than_its_error_holds():
    sky = cw.simulate_sky("lcdm", like=blank_healpix(64, order="ring", beam=1 * u.deg), rng=0)
    back = cw.compress(sky, rms_error=0.1 * sky.data.std()).decompress().data
    before, after, error = (
        hp.anafast(m) * (2 * np.arange(192) + 1) for m in (sky.data, back, back - sky.data)
    )
    for band in slice(30, 80), slice(80, 128):
        assert abs((after - before)[band].sum()) < 2 * error[band].sum()
