import json
import warnings
from pathlib import Path

import asdf
import astropy.units as u
import astropy_healpix as ah
import dask.array as da
import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import Sip
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

import astro_cmbwave as cw
from astro_cmbwave.compression import _layout
from astro_cmbwave.compression._compressed import _digest
from astro_cmbwave.compression.codec._gains import _transformed
from astro_cmbwave.compression.codec._stream import Plane, Stream
from tests.compression import first_decoder, reference_decoder
from tests.compression.maps import five_maps, robust_sigma, spectrum_changes
from tests.io.test_asdf import STORED
from tests.real_data import needs_data
from tests.skies import blank_cube, blank_healpix, image_wcs, rms, smooth_field

IS_COARSE = pytest.mark.filterwarnings("ignore:.*would find false sources")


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


def there_and_back(numbers):
    stream = Stream(48 * numbers.size + 99)
    stream.plane(Plane(2.0 * numbers))
    Stream(memoryview(data := stream.finished())).plane(back := Plane(np.zeros(numbers.shape)))
    np.testing.assert_array_equal(back.values, 2.0 * numbers)
    return len(data)


@given(st.integers(0, 2**32), st.integers(1, 60), st.sampled_from([0, 0.1, 0.5, 2, 50, 1e4, 1e14]))
def test_any_numbers_come_back(seed, side, spread):
    there_and_back(np.rint(np.random.default_rng(seed).laplace(0, spread, (2, side, 61 - side))))


@pytest.mark.parametrize("spread", [0.4, 1, 4, 30, 1000])
def test_the_coder_comes_near_the_entropy(spread, rng):
    numbers = np.rint(rng.normal(0, spread, (1, 500, 500)))
    shares = np.unique(numbers, return_counts=True)[1] / numbers.size
    assert 8 * there_and_back(numbers) / numbers.size < -1.015 * shares @ np.log2(shares)


def test_white_noise_is_coded_nearer_to_shannons_limit_than_any_rounding(rng):
    image = rng.normal(size=(512, 512))
    assert 8 * cw.compress(image, rms_error=1 / 16).nbytes / image.size < 4 + 0.2  # theirs is 0.25


@IS_COARSE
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


@IS_COARSE
def test_a_large_map_meets_its_error_from_a_sample(rng):
    sky = cw.HealpixMap(
        (rng.normal(size=12 * 1024**2) * np.linspace(0, 3, 12 * 1024**2)).astype("f4")
    )
    assert 0.97 < rms(cw.compress(sky, rms_error=1).decompress() - sky) <= 1


@IS_COARSE
@pytest.mark.parametrize("ratio", [4, 20, 100])
def test_the_whole_file_meets_a_ratio(sky, ratio):
    cw.compress(sky.with_data(sky.data, meta={}), ratio=ratio).write("small.asdf")
    assert 1 <= sky.data.nbytes / Path("small.asdf").stat().st_size / ratio < 1.1


def test_a_preview_is_the_degraded_map(sky):
    packed = cw.compress(sky.with_data(sky.data, mask=None), rms_error=1)
    errors = (
        packed.decompress(drop_levels=2).data
        - sky.with_data(sky.data, mask=None).to_healpix(16).data
    )
    assert errors.std() < 0.35  # white errors of 1 leave 0.25 in a mean of 16
    image = cw.FlatMap(np.zeros((40, 56)), wcs=image_wcs((40, 56), 0.1))
    preview = cw.compress(image.with_data(smooth_field(image.coords)), rms_error=1e-6).decompress(
        drop_levels=3
    )
    np.testing.assert_allclose(preview.data, smooth_field(preview.coords), atol=1e-4)


def test_the_manuals_formats_decode_the_stored_files_to_the_same_bits():
    first = cw.read_asdf(STORED / "compressed-1.0.0.asdf")["map"]
    np.testing.assert_array_equal(
        first_decoder.decode(first._text, first._payload)[0], first.decompress().data
    )
    stored = cw.read_asdf(STORED / "compressed-2.0.0.asdf")
    for name, packed in stored["packed"].items():
        back = packed.decompress()
        np.testing.assert_array_equal(back.data, stored["values"][name])
        faces = [back.data] if back.data.ndim == 2 else [back.face(k).data for k in range(12)]
        np.testing.assert_array_equal(
            reference_decoder.decode(packed._text, packed._payload), faces
        )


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


@pytest.mark.parametrize(("degrees", "share"), [(1, 0.1), (3, 0.1), (3, 0.03)])
def test_compression_takes_no_more_power_than_its_error_holds(degrees, share):
    sky = cw.simulate_sky("lcdm", like=blank_healpix(64, beam=degrees * u.deg), rng=0)
    back = cw.compress(sky, rms_error=share * sky.data.std()).decompress()
    assert abs(spectrum_changes(sky, back)).max() < 2


@pytest.mark.parametrize("shape", [(2, 1, 8), (1, 128, 2), (3, 16, 256)])
def test_the_cosine_transform_is_scipys(shape, rng):
    faces = rng.normal(size=shape)
    cosines = fft.dctn(faces, axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(_transformed(faces, True), cosines, atol=1e-11)
    np.testing.assert_allclose(_transformed(cosines, False), faces, atol=1e-11)


@pytest.mark.parametrize("target", [{"rms_error": 30}, {"max_error": 50}, {"ratio": 35}])
def test_rounding_leaves_a_white_and_uniform_error(target):
    sky = cw.simulate_sky(
        "lcdm",
        like=cw.FlatMap(np.zeros((256, 256)), wcs=image_wcs((256, 256), 0.25), unit="uK"),
        rng=0,
    )
    errors = cw.compress(sky, rounding=True, **target).decompress().data - sky.data
    assert abs(errors).max() / rms(errors) == pytest.approx(3**0.5, rel=0.02)
    assert abs(np.mean(errors[1:] * errors[:-1])) < 0.1 * errors.var()


@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([1e-6, 0.1, 10]),
    st.sampled_from(["f4", "f8", "i2"]),
)
def test_no_pixel_passes_a_bound(rows, columns, bound, dtype):
    rng = np.random.default_rng(rows + columns)
    data = (30 * rng.standard_t(3, (rows, columns)).cumsum(axis=1)).astype(dtype)
    packed = cw.compress(
        image := cw.FlatMap(data, mask=rng.random(data.shape) < 0.2), max_error=bound
    )
    errors = abs(packed.decompress().data - data.astype(float))[~image.mask]
    assert errors.max(initial=0) == packed.max_error <= bound


@pytest.mark.parametrize("keep", [False, True])
def test_an_error_may_follow_each_pixels_sigma(sky, keep, rng):
    sigma = np.exp(sky.coords.b.rad * 3 + rng.normal(0, 0.05, sky.shape))
    sky = sky.with_data(sky.data, uncertainty=sigma)
    bounded, mean = (
        cw.compress(sky, relative=True, keep_uncertainty=keep, **{name: 0.2}).decompress()
        for name in ("max_error", "rms_error")
    )
    assert 0.19 < np.nanmax(abs(bounded.filled() - sky.data) / sigma) <= 0.2
    for half in sigma < 1, sigma > 1:
        assert rms(((mean.filled() - sky.data) / sigma)[half]) == pytest.approx(0.2, rel=0.03)
    assert (mean.uncertainty is not None) == keep
    if keep:
        np.testing.assert_allclose(mean.uncertainty.array[~sky.mask], sigma[~sky.mask], rtol=0.011)


def test_several_maps_go_into_one_file(sky):
    stokes = cw.StokesMap(None, sky, -sky / 10, convention="iau")
    cw.compress(stokes, rms_error=[2, 0.1] * u.uK).write("stokes.asdf")
    back = cw.read_stokes("stokes.asdf")
    assert (repr(back), back.q.meta) == (repr(stokes), stokes.q.meta)
    assert (rms(back.q - stokes.q), rms(back.u - stokes.u)) == pytest.approx((2, 0.1), rel=0.011)
    bands = [sky.with_data(sky.data, meta={}), cw.FlatMap(np.eye(70))]
    cw.compress(bands, ratio=12).write("bands.asdf")
    assert [one.shape for one in cw.read_maps("bands.asdf")] == [sky.shape, (70, 70)]
    assert Path("bands.asdf").stat().st_size <= (sky.data.nbytes + 8 * 70**2) / 12


@pytest.mark.parametrize("kind", ["ring", "image"])
def test_a_lazy_map_is_coded_in_pieces_to_the_same_bytes(kind, sky, monkeypatch):
    monkeypatch.setattr(_layout, "_SIDE", 32)
    sky = sky if kind == "ring" else cw.FlatMap(sky.filled()[: 70 * 90].reshape(70, 90))
    lazy = sky.with_data(da.from_array(sky.data, 1000 if kind == "ring" else 25))
    for target in {"rms_error": 1}, {"max_error": 3}:
        packed = cw.compress(sky, **target)
        assert cw.compress(lazy, **target)._payload == packed._payload
        assert (
            0.9
            < rms(packed.decompress().filled() - sky.filled()) / target.get("rms_error", 3**0.5)
            < 1.01
        )
    whole = packed.decompress()
    expected = (
        whole.to_healpix(16).data
        if kind == "ring"
        else whole.data[:68, :88].reshape(17, 4, 22, 4).mean((1, 3))
    )
    preview = packed.decompress(drop_levels=2).data
    np.testing.assert_allclose(preview if kind == "ring" else preview[:17, :22], expected)


@pytest.mark.parametrize("target", [{"rms_error": 0.1}, {"max_error": 0.3, "relative": True}])
def test_the_decoder_refuses_damage_even_under_a_fresh_checksum(target, rng):
    sky = cw.FlatMap(
        rng.normal(size=(60, 70)).cumsum(0),
        mask=rng.random((60, 70)) < 0.1,
        uncertainty=rng.uniform(1, 2, (60, 70)),
    )
    packed, refused = cw.compress(sky, **target), 0
    for trial in range(300):
        payload = bytearray(packed._payload)
        place = rng.integers(len(packed._payload) if trial % 2 else 80)
        payload[place] ^= rng.integers(1, 256)
        payload = bytes(payload if trial % 5 else payload[:place])
        try:
            back = cw.CompressedMap(
                packed._text, payload, _digest(packed._text, payload), {}
            ).decompress()
        except cw.FileFormatError:
            refused += 1
        else:
            np.testing.assert_array_equal(back.data, packed.decompress().data)
    assert refused > 280
    later = json.dumps(json.loads(packed._text) | {"format": 3})
    with pytest.raises(cw.FileFormatError, match="later format"):
        cw.CompressedMap(later, b"", _digest(later, b""), {})


@needs_data
def test_smica_is_smaller_than_in_jpeg_xl_and_keeps_its_spectrum():
    sky = five_maps()["SMICA"]
    packed = cw.compress(sky, rms_error=0.1 * robust_sigma(sky))
    assert packed.nbytes < 1.1 * 62_000  # the Gaussian limit; JPEG XL takes 72 kB
    assert abs(spectrum_changes(sky, packed.decompress())).max() < 2


def test_an_error_that_makes_false_sources_is_reported(rng):
    noise, finder = rng.normal(size=(256, 256)), cw.WaveletSourceFinder(fwhm=3, snr=5.5, max_size=0)
    with pytest.warns(cw.NoiseWarning, match="would find false sources.*rounding=True"):
        coarse = cw.compress(noise, rms_error=0.97)
    assert len(finder(coarse.decompress())) > 3
    with pytest.warns(cw.NoiseWarning, match="would find false sources"):
        cw.compress(noise, rms_error=0.97, rounding=True)
    for rounding in False, True:
        quiet = cw.compress(noise, rms_error=0.5, rounding=rounding)
        assert len(finder._search(quiet.decompress(), None)) < 2
