"""Images so wide that their pixels change shape, against geometry done on the sphere."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import astro_cmbwave as cw
from astro_cmbwave.geometry import _panels


def plate(shape, pixel, dec):
    """Plate carrée pixels of so many arcminutes, round a declination."""
    wcs, step = WCS(naxis=2), pixel / 60
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-step, step]
    wcs.wcs.crval, wcs.wcs.crpix = [180, 0], [shape[1] / 2 + 0.5, shape[0] / 2 + 0.5 - dec / step]
    return wcs


def spots(wcs, shape, places, fwhm):
    """Gaussians of flux 1 per square arcminute, round on the sky, at pixels' x and y."""
    pixels = wcs.pixel_to_world(*np.indices(shape)[::-1]).cartesian.xyz.value
    total, variance = np.zeros(shape), fwhm**2 / (8 * np.log(2))
    for centre in wcs.pixel_to_world(*np.transpose(places)).cartesian.xyz.value.T:
        apart = np.degrees(np.arccos(np.einsum("vyx,v->yx", pixels, centre).clip(-1, 1))) * 60
        total += np.exp(-0.5 * apart**2 / variance) / (2 * np.pi * variance)
    return total


def lazily(sky):
    sigma = sky.uncertainty and da.from_array(sky.uncertainty.array, 100)
    return sky.with_data(da.from_array(sky.data, 100), uncertainty=sigma)


# All round the sky, from -75° to 15°; the first two lie across the seam.
BELT, BELT_WCS = (360, 1440), plate((360, 1440), 15, -30)
PLACES = [(0.3, 60.2), (1438.6, 250.5), (300.1, 30.7), (700.4, 120.3), (1000.8, 330.1)]


def test_smoothing_is_round_on_the_sky_at_every_declination():
    sky = cw.FlatMap(spots(BELT_WCS, BELT, PLACES, 45), wcs=BELT_WCS, beam=45 * u.arcmin)
    smooth, expected = sky.smooth(75 * u.arcmin), spots(BELT_WCS, BELT, PLACES, 75)
    np.testing.assert_allclose(smooth.data, expected, atol=0.01 * expected.max())
    later = lazily(sky).smooth(75 * u.arcmin)
    assert isinstance(later.data, da.Array)
    np.testing.assert_allclose(later.data, smooth.data, atol=1e-12)


def test_smoothing_at_a_pole_says_that_it_is_rough():
    wcs = plate((181, 360), 60, 0)
    with pytest.warns(cw.MetadataWarning, match="as at a pole"):
        smooth = cw.FlatMap(np.ones((181, 360)), wcs=wcs).smooth(4 * u.deg)
    np.testing.assert_allclose(smooth.data, 1)


def test_a_search_has_the_right_fluxes_at_every_declination_and_across_the_seam(rng):
    values = spots(BELT_WCS, BELT, PLACES, 50) * (u.sr / u.arcmin**2).to(u.one)
    values += 0.004 * values.max() * rng.normal(size=BELT)
    sky = cw.FlatMap(values, wcs=BELT_WCS, beam=50 * u.arcmin, unit="Jy/sr")
    table = cw.WaveletSourceFinder(snr=6, pixel_window=False)(sky)
    truth = BELT_WCS.pixel_to_world(*np.transpose(PLACES))
    assert len(table) == len(truth)
    index, apart, _ = truth.match_to_catalog_sky(table["sky_centroid"])
    assert apart.max() < 0.7 * u.arcmin
    assert u.allclose(table["flux_density"][index], 1 * u.Jy, rtol=0.012)
    assert not table["is_resolved"].any()


@pytest.fixture
def bands(rng):
    """Spots of the CMB from -61° to -33°, among dust, in beams of 12 and 18 arcminutes."""
    shape, places = (640, 300), [(100.3, 40.6), (200.2, 320.4), (150.7, 600.1)]
    wcs = plate(shape, 3, -47)
    dust = rng.uniform([20, 20], [280, 620], (40, 2))
    maps = [
        cw.FlatMap(
            spots(wcs, shape, places, fwhm) + k * spots(wcs, shape, dust, fwhm),
            wcs=wcs,
            unit="uK_CMB",
            beam=fwhm * u.arcmin,
            uncertainty=1e-7,
        )
        for k, fwhm in ((1, 12), (4, 18))
    ]
    return [one + 1e-7 * rng.normal(size=shape) * u.uK for one in maps], spots(
        wcs, shape, places, 18
    )


def test_the_ilc_matches_the_beams_at_every_declination(bands):
    maps, expected = bands
    clean, weights = cw.needlet_ilc(maps, beam=18 * u.arcmin, return_weights=True)
    inner = np.s_[15:-15, 40:-40]
    assert abs(clean.data - expected)[inner].max() < 0.02 * expected.max()
    later = cw.needlet_ilc(list(map(lazily, maps)), beam=18 * u.arcmin)
    assert isinstance(later.data, da.Array)
    np.testing.assert_allclose(later.data, clean.data, atol=1e-9)
    np.testing.assert_allclose(later.uncertainty.array, clean.uncertainty.array, rtol=1e-5)
    cw.write_asdf({"weights": weights}, "weights.asdf")
    np.testing.assert_allclose(cw.read_asdf("weights.asdf")["weights"](maps).data, clean.data)


def test_panels_leave_no_seam_in_a_smoothed_image(rng, monkeypatch):
    values = np.where(rng.random((200, 330)) < 0.05, np.nan, rng.normal(size=(200, 330)))
    sky = cw.FlatMap(values, wcs=plate(values.shape, 0.1, 0))
    whole = sky.smooth(0.6 * u.arcmin)
    monkeypatch.setattr(_panels, "_MOST_WHOLE", 0)
    monkeypatch.setattr(_panels, "_SIDE", 80)
    np.testing.assert_allclose(sky.smooth(0.6 * u.arcmin).filled(), whole.filled(), atol=1e-6)


@pytest.mark.parametrize("name", ["image.fits", "image.asdf"])
def test_a_lazy_image_is_written_as_one_in_memory_is(rng, name):
    values = rng.normal(size=(230, 170)).astype("f4")
    options = {"unit": "uK_CMB", "meta": {"long name": [1, 2]}, "uncertainty": abs(values)}
    sky = cw.FlatMap(values, wcs=plate(values.shape, 1, 0), mask=values > 2, **options)
    lazily(sky).write(name)
    sky.write(f"eager_{name}")
    back = cw.read_map(name)
    np.testing.assert_array_equal(back.filled(), sky.filled())
    np.testing.assert_array_equal(back.uncertainty.array, abs(values))
    assert back.meta["long name"] == [1, 2]
    if name.endswith("fits"):
        assert fits.FITSDiff(name, f"eager_{name}").identical


def test_the_ilc_has_no_step_where_two_panels_choose_other_weights(rng):
    shape, wcs = (640, 300), plate((640, 300), 3, -47)
    dust = 5 + rng.normal(size=shape).cumsum(axis=1) / 10
    ratio = np.linspace(2, 4, 640)[:, None]
    bands = [cw.FlatMap(k * dust + rng.normal(size=shape), wcs=wcs) for k in (1, ratio)]
    _, weights = cw.needlet_ilc(bands, return_weights=True)
    level = weights([np.ones(shape), np.zeros(shape)]).data
    assert abs(np.diff(level, axis=0)).max() < 0.1 * np.ptp(level)


@pytest.mark.parametrize("side", [1280, 400])
def test_the_ilc_of_a_belt_all_round_the_sky_keeps_what_its_bands_share(rng, monkeypatch, side):
    monkeypatch.setattr(_panels, "_MOST_WHOLE", 0)
    monkeypatch.setattr(_panels, "_SIDE", side)
    monkeypatch.setattr("astro_cmbwave.components._panels._LEAST_SIDE", 32)
    monkeypatch.setattr("astro_cmbwave.components._panels._LEAST_MARGIN", 16)
    cmb, dust = rng.normal(size=(2, 80, 720))
    bands = [cw.FlatMap(cmb + k * dust, wcs=plate(cmb.shape, 30, -20)) for k in (1, 3)]
    assert np.std(cw.needlet_ilc(bands).data - cmb) < 0.1
