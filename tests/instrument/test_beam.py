import pickle

import astropy.units as u
import numpy as np
import pytest
import radio_beam
from astropy.convolution import Gaussian1DKernel, Gaussian2DKernel
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from photutils.psf import CircularGaussianPRF, GaussianPSF, ImagePSF, MoffatPSF
from scipy.signal import fftconvolve

import astro_cmbwave as cw
from astro_cmbwave.instrument import beam_modes, is_round
from astro_cmbwave.maps import Optics
from tests.ellipses import SIGMA, blank, drifting, gaussian, lobed, lopsided
from tests.skies import blank_healpix, image_wcs

ARCMIN = u.arcmin.to(u.rad)
AREA = np.pi / (4 * np.log(2))  # of a Gaussian of FWHM 1


def psf(draw):
    return cw.Beam.from_image(draw((41, 41), 20, 20), 1 * u.arcmin)


def ellipse(beam):
    return beam.major.to_value(u.arcmin), beam.minor.to_value(u.arcmin), beam.angle.to_value(u.deg)


def test_every_round_kind_gives_a_gaussians_window_width_and_area():
    ell, radius = np.arange(4000), np.linspace(0, 20, 200)
    window = np.exp(-0.5 * ell * (ell + 1) * (6 * SIGMA * ARCMIN) ** 2)
    for beam in (
        cw.Beam.gaussian(6 * u.arcmin),
        cw.Beam.from_window(
            np.exp(-0.5 * (np.arange(8000) + 0.5) ** 2 * (6 * SIGMA * ARCMIN) ** 2)
        ),
        cw.Beam.from_profile(radius * u.arcmin, 7 * 0.5 ** (radius**2 / 9)),
        cw.Beam.from_image(3 * gaussian((41, 41), 20, 20, 6, 6, 0), 1 * u.arcmin),
        cw.Beam.from_image(gaussian((40, 50), 25, 20, 6, 6, 0), wcs=image_wcs((40, 50), 1 / 60)),
        cw.Beam.from_image(gaussian((40, 40), 19.5, 19.5, 6, 6, 0), 1 * u.arcmin),
        cw.Beam.from_image(blank((41, 41)).with_data(gaussian((41, 41), 20, 20, 6, 6, 0))),
    ):
        np.testing.assert_allclose(beam.window(3999), window, atol=2e-4)
        assert u.isclose(beam.fwhm, 6 * u.arcmin, rtol=1e-3)
        assert u.isclose(beam.solid_angle, 36 * AREA * u.arcmin**2, rtol=1e-3)


def test_a_map_gives_the_released_kinds_back_as_plain_values():
    theirs = radio_beam.Beam(3 * u.deg, 2 * u.deg, 40 * u.deg)
    for beam in theirs, cw.Beam(theirs), cw.Beam.gaussian(3 * u.deg, 2 * u.deg, 40 * u.deg):
        own = blank_healpix(1, beam=beam).beam
        assert (type(own), own.to_value(u.deg).tolist()) == (u.Quantity, [3, 2, 40])
    assert u.isclose(cw.Beam(theirs).solid_angle, theirs.sr)
    assert blank_healpix(1, beam=cw.Beam.gaussian(1 * u.deg)).beam == 1 * u.deg
    window = blank_healpix(1, beam=cw.Beam.from_window([1, 0.9, 0.5, 0.1])).beam
    assert (type(window), window.tolist()) == (np.ndarray, [1, 0.9, 0.5, 0.1])


@pytest.mark.parametrize(
    "beam",
    [
        Gaussian2DKernel(6 * SIGMA, 4 * SIGMA, np.radians(120), x_size=41, y_size=41),
        GaussianPSF(flux=3, x_0=7, y_0=-2, x_fwhm=6, y_fwhm=4, theta=120),
        ImagePSF(gaussian((81, 81), 40, 40, 12, 8, 30), oversampling=2),
        radio_beam.Beam(6 * u.arcmin, 4 * u.arcmin, 30 * u.deg).as_kernel(1 * u.arcmin),
    ],
    ids=["astropy", "analytic", "oversampled", "radio_beam"],
)
def test_kernels_and_models_are_in_the_maps_pixels(beam):
    sky = blank(unit="Jy/beam", beam=beam)
    assert ellipse(sky.beam) == pytest.approx((6, 4, 30), rel=0.02)
    truth = gaussian(sky.shape, 40.3, 50.6, 6, 4, 30)
    np.testing.assert_allclose(cw.add_sources(sky, [(40.3, 50.6)], 1 * u.Jy).data, truth, atol=2e-3)
    plain = cw.add_sources(np.zeros(sky.shape), [(40.3, 50.6)], truth.sum(), fwhm=beam)
    np.testing.assert_allclose(plain, truth, atol=2e-3)


@pytest.mark.parametrize("model", [CircularGaussianPRF(fwhm=2.5), MoffatPSF(alpha=3, beta=3.5)])
def test_a_photutils_model_is_drawn_as_photutils_draws_it(model):
    truth = model.evaluate(*np.indices((64, 64))[::-1], 5, 30.4, 31.7, *model.parameters[3:])
    ours = cw.add_sources(np.zeros((64, 64)), [(30.4, 31.7)], 5, fwhm=model)
    np.testing.assert_allclose(ours, truth, atol=3e-3 * truth.max())


def test_a_kernel_keeps_to_the_pixels_of_a_turned_and_mirrored_image():
    wcs = image_wcs((64, 64), 1 / 60, (30, 0))
    wcs.wcs.pc = [[-0.8, 0.6], [0.6, 0.8]]
    beam = cw.Beam.from_image(lopsided((41, 41), 20, 20))
    sky = cw.FlatMap(np.zeros((64, 64)), wcs=wcs, beam=beam)
    truth = lopsided((64, 64), 30.5, 28.2)
    np.testing.assert_allclose(
        cw.add_sources(sky, [(30.5, 28.2)], truth.sum()).data, truth, atol=1e-3
    )


def test_the_modes_of_a_psf_are_its_fourier_sum(rng):
    image, (east, north) = lopsided((41, 41), 20, 20), rng.normal(size=(2, 50)) * 0.5 / ARCMIN
    y, x = (np.indices(image.shape) - 20) * ARCMIN
    phases = np.multiply.outer(east, -x) + np.multiply.outer(north, y)
    truth = np.sum(image * np.exp(-1j * phases), axis=(1, 2)) / image.sum()
    np.testing.assert_allclose(beam_modes(psf(lopsided), east, north), truth, atol=1e-5)
    assert np.isrealobj(beam_modes(psf(lobed), east, north))
    kinds = 1 * u.deg, np.ones(4), [2, 1, 0] * u.deg, psf(lopsided), drifting()
    assert list(map(is_round, kinds)) == [True, True, False, False, False]


def test_negative_lobes_are_kept_and_the_central_one_gives_the_solid_angle():
    image, sky = lobed((41, 41), 20, 20), blank(unit="Jy/beam", beam=psf(lobed))
    assert u.isclose(sky.beam.solid_angle, image[image > 0].sum() * u.arcmin**2, rtol=1e-3)
    assert abs(sky.beam.window(0)[0]) < 1e-4
    drawn = cw.add_sources(sky, [(40.5, 50.2)], 2 * u.Jy)
    np.testing.assert_allclose(drawn.data, 2 * lobed(sky.shape, 40.5, 50.2), atol=1e-3)


def test_the_finder_measures_through_negative_lobes(rng):
    sky = blank((192, 192), unit="Jy/beam", beam=psf(lobed))
    sky = sky.with_data(rng.normal(size=sky.shape) + 200 * lobed(sky.shape, 90.3, 100.6))
    row = cw.WaveletSourceFinder()(sky)[0]
    assert u.isclose(row["flux_density"], 200 * u.Jy, rtol=0.03)


def test_a_psf_holds_the_pixel_window():
    windows = [Optics.of(blank(beam=one)).pixel_window for one in (psf(lobed), 4 * u.arcmin)]
    assert windows == [False, True]


def test_a_map_of_beams_gives_each_places_own():
    sky = blank(unit="Jy/beam", beam=drifting())
    optics, places = Optics.of(sky), [(24, 70), (72, 20)]
    vectors = optics.locate(places)
    east, north = np.array([0.3, -0.5, 0.1]) / ARCMIN, np.array([0.4, 0.2, -0.7]) / ARCMIN
    typical = sky.beam.solid_angle.to_value(u.arcmin**2)
    for k, (x, y) in enumerate(places):
        place, major = sky.wcs.pixel_to_world(x, y), 4 + x / 24
        assert ellipse(sky.beam.at(place)) == pytest.approx((major, 4, y / 2), rel=2e-3)
        assert optics.relative_beam_area(vectors)[k] * typical == pytest.approx(
            4 * major * AREA, rel=1e-3
        )
        waves = np.array([east, north])
        excess = np.einsum("an,ab,bn->n", waves, optics.beam_excess(vectors)[k], waves)
        sine, cosine = np.sin(np.radians(y / 2)), np.cos(np.radians(y / 2))
        reach = np.hypot(major * (east * sine + north * cosine), 4 * (east * cosine - north * sine))
        np.testing.assert_allclose(
            beam_modes(sky.beam, east, north) * np.exp(-excess / 2),
            np.exp(-0.5 * (reach * SIGMA * ARCMIN) ** 2),
            rtol=5e-3,
        )
        tip = place.directional_offset_by(y / 2 * u.deg, 1 * u.arcsec)
        turned = place.galactic.position_angle(tip.galactic).deg % 180
        assert ellipse(sky.beam.at(place.galactic))[2] == pytest.approx(turned, abs=0.1)
    assert np.linalg.eigvalsh(optics.beam_excess(optics.grid.centres())).min() > -1e-12 * ARCMIN**2


def test_gaps_and_places_past_the_edge_take_the_nearest_beam():
    wcs = image_wcs((1, 5), 1)
    beams = cw.Beam.from_map([[3, np.nan, 0, 0, 7]] * u.arcmin, 2 * u.arcmin, 0 * u.deg, wcs)
    majors = [ellipse(beams.at(wcs.pixel_to_world(x, 3)))[0] for x in (-9, 1, 3, 9)]
    assert majors == pytest.approx([3, 3, 7, 7])
    with pytest.warns(cw.MetadataWarning, match="lies off this map"):
        cw.add_sources(blank(centre=(200, -40), beam=beams), [(5, 5)], 1)


def test_janskys_per_beam_mean_the_local_beam():
    sky = cw.add_sources(blank(unit="Jy/beam", beam=drifting()), [(20, 60), (76, 30)], 1 * u.Jy)
    truth = gaussian(sky.shape, 20, 60, 4 + 20 / 24, 4, 30)
    truth += gaussian(sky.shape, 76, 30, 4 + 76 / 24, 4, 15)
    np.testing.assert_allclose(sky.data, truth, atol=2e-3)
    amounts = sky.to("Jy/pix").data
    assert (amounts[:, :48].sum(), amounts[:, 48:].sum()) == pytest.approx((1, 1), rel=2e-3)
    field, listed = cw.simulate_sources(1, like=sky, faintest=1 * u.Jy, rng=0)
    assert listed["peak"].value == pytest.approx(listed["flux_density"].value)
    np.testing.assert_allclose(
        cw.remove_sources(field, listed, method="subtract").data, 0, atol=1e-9
    )


@pytest.mark.parametrize("beam", [psf(lopsided), drifting()], ids=["psf", "map"])
def test_a_beam_turns_with_the_frame(beam):
    sky = blank(unit="Jy/beam", beam=beam)
    place = sky.wcs.pixel_to_world(50, 44)
    before = cw.add_sources(sky, place, 1 * u.Jy).cutout(place.galactic, 40)
    after = cw.add_sources(sky.cutout(place.galactic, 40), place, 1 * u.Jy)
    # Interpolation blurs by more or less from pixel to pixel; unturned, they differ by over 0.1.
    np.testing.assert_allclose(after.data, before.data, atol=0.03)


def test_clusters_are_seen_through_the_local_beam_or_the_psf():
    def cluster(beam, x):
        sky = blank(unit="y", beam=beam)
        return cw.add_clusters(sky, [(x, 48)], 1e-4, 3 * u.arcmin, pixel_window=False).data

    image = cw.Beam.from_image(gaussian((41, 41), 20, 20, 5, 5, 0), 1 * u.arcmin)
    for beam, x, fwhm in (drifting(), 30, 21**0.5), (drifting(), 72, 28**0.5), (image, 40, 5):
        truth = cluster(fwhm * u.arcmin, x)
        np.testing.assert_allclose(cluster(beam, x), truth, atol=2e-3 * truth.max())


def test_smoothing_goes_to_and_from_a_psf(rng):
    image, kernel = rng.normal(size=(96, 96)), lopsided((41, 41), 20, 20)
    smoothed = blank().with_data(image).smooth(cw.Beam.from_image(kernel))
    truth = fftconvolve(image, kernel / kernel.sum(), "same")
    np.testing.assert_allclose(smoothed.data[20:-20, 20:-20], truth[20:-20, 20:-20], atol=1e-4)
    for unit in "Jy/beam", "MJy/sr":
        narrow, wide = (
            cw.add_sources(blank(unit=unit, beam=one), [(48, 47)], 1 * u.Jy)
            for one in (psf(lopsided), 9 * u.arcmin)
        )
        np.testing.assert_allclose(
            narrow.smooth(9 * u.arcmin).data, wide.data, atol=1e-3 * wide.data.max()
        )


def test_a_round_psf_serves_on_the_sphere():
    image = cw.Beam.from_image(gaussian((41, 41), 20, 20, 6, 6, 0), 1 * u.deg)
    ours, truth = (
        cw.simulate_sky(np.ones(60), like=blank_healpix(16), beam=beam, rng=1).data
        for beam in (image, 6 * u.deg)
    )
    np.testing.assert_allclose(ours, truth, atol=1e-3 * truth.std())


@pytest.mark.parametrize(
    ("beam", "work", "message"),
    [
        (drifting(), lambda sky: sky.smooth(1 * u.deg), r"beam\.at"),
        (psf(lobed), lambda sky: sky.smooth(1 * u.deg), "negative lobes"),
        (drifting(), lambda sky: cw.simulate_sky(np.ones(9), like=sky), "changes over the field"),
        (psf(lopsided), lambda sky: cw.wiener_filter(sky, np.ones(9), noise=1), "is not round"),
        (drifting(), lambda sky: cw.needlet_ilc([sky, sky]), r"beam\.window"),
        (psf(lopsided), lambda sky: cw.needlet_ilc([sky, sky]), r"beam\.window"),
    ],
)
def test_work_that_cannot_follow_a_beam_refuses_it(beam, work, message):
    with pytest.raises(ValueError, match=message):
        work(blank(unit="uK_CMB", beam=beam))


@pytest.mark.parametrize("beam", [psf(lopsided), drifting()], ids=["psf", "map"])
@pytest.mark.parametrize("make", [blank, lambda **options: blank_healpix(2, **options)])
def test_no_file_or_copy_loses_a_beam(beam, make):
    sky = make(beam=beam, uncertainty=1.0)
    sky.write("map.fits")
    cw.compress(sky, max_error=1).write("small.asdf")
    (only,) = cw.read_maps("map.fits")
    for back in only, cw.read_map("small.asdf"), pickle.loads(pickle.dumps(sky)), sky.copy():
        assert back.beam == beam != psf(lobed)
    assert cw.Beam.read("map.fits") == beam


def test_other_programs_find_a_gaussian_in_the_header():
    blank(beam=cw.Beam.from_image(gaussian((41, 41), 20, 20, 6, 4, 30))).write("map.fits")
    theirs = radio_beam.Beam.from_fits_header(fits.getheader("map.fits"))
    assert ellipse(cw.Beam(theirs)) == pytest.approx((6, 4, 30), rel=0.02)


def test_a_psf_in_pixels_is_stored_and_shrinks_with_a_coarser_decoding():
    sky = cw.FlatMap(np.zeros((64, 64)), beam=Gaussian2DKernel(8 * SIGMA, x_size=41, y_size=41))
    sky.write("map.fits")
    assert cw.read_map("map.fits").beam == sky.beam
    coarse = cw.compress(sky, rms_error=1).decompress(drop_levels=1)
    assert u.isclose(coarse.beam.fwhm, 4 * u.pix, rtol=1e-3)


def test_stokes_maps_under_different_psfs_do_not_share_a_header():
    image = lopsided((41, 41), 20, 20)
    q, other = (blank(beam=cw.Beam.from_image(one)) for one in (image, image[::-1]))
    cw.StokesMap(None, q, q).write("same.fits")
    assert cw.read_stokes("same.fits").u.beam == q.beam
    with pytest.raises(ValueError, match="differ in their unit, beam"):
        cw.StokesMap(other, q, q).write("different.fits")


@pytest.mark.parametrize(
    "cards",
    [
        image_wcs((81, 81), 0.5 / 60).to_header(),
        fits.Header({"CDELT1": -30, "CDELT2": 30, "CUNIT1": "arcsec", "CUNIT2": "arcsec"}),
    ],
    ids=["wcs", "offsets"],
)
def test_a_psf_is_read_with_its_scale(cards):
    image = gaussian((81, 81), 40, 40, 12, 8, 30)
    image[0, 0] = np.nan
    fits.writeto("psf.fits.gz", image[None, None], cards)
    blank().write("map.fits")
    beam = cw.read_map("map.fits", beam="psf.fits.gz").beam
    assert ellipse(beam) == pytest.approx((6, 4, 30), rel=0.01)


def test_planes_of_major_minor_and_angle_are_read():
    wcs = image_wcs((2, 2), 1)
    planes = np.array([[[5, 6], [7, 8]], [[4, 4]] * 2, [[10, 20], [30, 40]]], "f4")
    fits.writeto("degrees.fits", planes / [[[60]], [[60]], [[1]]], wcs.to_header())
    fits.writeto("arcmin.fits", planes, wcs.to_header())
    for beam in cw.Beam.read("degrees.fits"), cw.Beam.read("arcmin.fits", angle_unit="arcmin"):
        assert ellipse(beam.at(wcs.pixel_to_world(0, 1))) == pytest.approx((7, 4, 30))
    for data, header, message in (
        (planes, None, "needs a WCS"),
        (planes[:2], wcs.to_header(), "2 planes"),
        (planes * 60, wcs.to_header(), "angle_unit="),
    ):
        fits.writeto("odd.fits", data, header, overwrite=True)
        with pytest.raises(cw.FileFormatError, match=message):
            cw.Beam.read("odd.fits")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cw.Beam.gaussian(3), "unit of angle"),
        (lambda: cw.Beam.gaussian(-3 * u.deg), "positive"),
        (lambda: cw.Beam.gaussian([1, 2] * u.deg), "one finite angle"),
        (lambda: cw.Beam.from_window([9, 5, 3, 1]), "normalise"),
        (lambda: cw.Beam.from_profile([0, 1, 2, 3] * u.deg, [0, -3, -9, -30]), "decibels"),
        (lambda: cw.Beam.from_profile([3, 2, 1, 0] * u.deg, [0, 1, 2, 3]), "rise from 0"),
        (lambda: cw.Beam.from_image(np.ones(9)), "pick one plane"),
        (lambda: cw.Beam.from_image(-lobed((41, 41), 20, 20)), "check its sign"),
        (lambda: cw.Beam.from_image(lobed((41, 41), 9, 20)), "centre="),
        (lambda: cw.Beam(np.ones((9, 9))), r"Beam\.from_image"),
        (lambda: cw.Beam(Gaussian2D()), r"Beam\.from_image"),
        (lambda: cw.Beam(Gaussian1DKernel(2)), "two axes"),
        (lambda: cw.Beam(radio_beam.Beams([1, 2] * u.deg)), "pick one"),
        (lambda: cw.Beam(None), "FWHM"),
        (lambda: cw.Beam(Gaussian2DKernel(2)).window(9), "size on the sky is unknown"),
        (lambda: cw.FlatMap(np.ones((4, 4)), beam=drifting()), "celestial WCS"),
        (lambda: drifting().at(SkyCoord([1, 2], [3, 4], unit="deg")), "single SkyCoord"),
    ],
)
def test_bad_beams_are_refused(make, message):
    with pytest.raises((ValueError, TypeError, u.UnitsError), match=message):
        make()
