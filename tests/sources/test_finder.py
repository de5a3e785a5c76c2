import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from photutils.aperture import CircularAperture, SkyCircularAperture, aperture_photometry
from photutils.detection import StarFinderBase
from photutils.psf import CircularGaussianPRF, IterativePSFPhotometry, PSFPhotometry, SourceGrouper
from photutils.utils import NoDetectionsWarning
from scipy.spatial import KDTree

import astro_cmbwave as cw
from astro_cmbwave import SourceFlags
from tests.skies import PlanckPatch, are_true, blank_healpix, image_peaks, image_wcs, rms, xy_of

PATCH = PlanckPatch(384)
SIGMA = PATCH.flux_error


def find(image, **options):
    return cw.WaveletSourceFinder(**{"fwhm": PATCH.fwhm} | options)(image)


def rows_at(table, xy):
    return table[KDTree(xy_of(table)).query(xy)[1]]


@pytest.fixture
def background(rng):
    return PATCH.background(rng)


def test_it_finds_what_the_ideal_filter_finds(rng):
    patch = PlanckPatch(1024)
    truth = patch.scattered(rng)
    image = patch.background(rng) + patch.sources(
        truth, rng.uniform(3, 9, len(truth)) * patch.flux_error
    )
    ours, ideal = (
        are_true(xy, truth, 3)
        for xy in (xy_of(find(image)), image_peaks(patch.ideal_snr(image), 5)[0])
    )
    assert ours.sum() >= 0.95 * ideal.sum()
    assert (~ours).sum() <= 3


def test_errors_are_honest_and_subtraction_leaves_background(rng):
    patch = PlanckPatch(1024)
    truth, background = patch.scattered(rng), patch.background(rng)
    flux = 10 ** rng.uniform(1, 2, len(truth)) * patch.flux_error
    image = background + patch.sources(truth, flux)
    table = find(image)
    rows = rows_at(table, truth)
    assert len(table) - len(truth) in (0, 1, 2)
    for pull in (
        (rows["flux"] - flux) / rows["flux_err"],
        (xy_of(rows) - truth).T / rows["position_err"].value,
    ):
        assert abs(pull.mean()) < 0.2
        assert pull.std() == pytest.approx(1, abs=0.15)
    assert np.mean(rows["flags"] & SourceFlags.EXTENDED > 0) < 0.01
    left = patch.ideal_snr(cw.remove_sources(image, table, method="subtract"))
    assert rms(left) == pytest.approx(1, abs=0.02)
    assert abs(left).max() < 5.5


def test_false_peaks_follow_gaussian_statistics(rng):
    table = find(PlanckPatch(1536).background(rng), snr=3.5)
    assert len(table) == pytest.approx(table.meta["expected_false"], rel=0.2)


def test_the_table_is_as_designed():
    blank = blank_healpix(64, order="ring", unit="mK_CMB", beam=2 * u.deg, frequency=30 * u.GHz)
    places = SkyCoord([10, 200], [30, -70], unit="deg", frame="galactic")
    sky = cw.add_sources(
        cw.simulate_sky("lcdm", like=blank, noise=0.01, rng=0), places, [50, 200] * u.Jy
    )
    finder = cw.WaveletSourceFinder()
    table = finder(sky)
    assert isinstance(finder, StarFinderBase)
    assert type(table) is QTable
    assert table.colnames == [
        *("id", "x_centroid", "y_centroid", "sky_centroid", "snr", "peak", "flux", "flux_err"),
        *("flux_density", "flux_density_err", "position_err", "flags", "face", "pixel"),
        *("reliability", "fwhm_fit", "chi2", "is_resolved", "profile", "major", "major_err"),
        *("minor", "minor_err", "position_angle", "position_angle_err", "point_flux"),
        *("point_flux_density", "position_err_major", "position_err_minor", "position_err_angle"),
        "group_id",
    ]
    assert table["id"].tolist() == [1, 2]
    assert u.allclose(table["flux_density"], [200, 50] * u.Jy, rtol=0.05)
    np.testing.assert_array_equal(table["pixel"], sky.pixel_at(table["sky_centroid"]))
    row, alone = table[0], cw.add_sources(blank, places[1], 200 * u.Jy)
    assert (
        sky.face(row["face"])
        .wcs.pixel_to_world(row["x_centroid"], row["y_centroid"])
        .separation(places[1])
        < 3 * u.arcmin
    )
    assert u.isclose(row["flux"], alone.quantity.sum(), atol=3 * row["flux_err"])
    assert 1 < row["peak"] / alone.quantity.max() < 1.3
    assert (table.meta["snr"], table.meta["fwhm"], table.meta["versions"]["astro_cmbwave"]) == (
        5,
        2 * u.deg,
        cw.__version__,
    )


def test_nothing_found_is_none_with_a_warning(background):
    for image in background, np.zeros((64, 64)), np.full((64, 64), 3.0):
        with pytest.warns(NoDetectionsWarning):
            assert find(image, snr=6) is None
    with pytest.raises(ValueError, match="too few good pixels"):
        find(np.full((64, 64), np.nan))


def test_a_lower_threshold_only_adds_rows(background, rng):
    truth = PATCH.scattered(rng, 6)
    image = background + PATCH.sources(truth, rng.uniform(2, 9, len(truth)) * SIGMA)
    high, low = find(image), find(image, snr=3)
    assert len(low) > len(high)
    np.testing.assert_array_equal(low[low["snr"] >= 5].as_array(), high.as_array())


@pytest.mark.parametrize("snr", [1e2, 1e3, 1e5])
@pytest.mark.parametrize("beam_error", [1, 1.1, 0.9])
def test_a_bright_source_leaves_no_rings_and_hides_no_one_far_off(background, snr, beam_error):
    truth = [(150.3, 200.7), (300.2, 90.4)]
    bright = PlanckPatch(384, beam=7.2 * beam_error).sources(truth[:1], snr * SIGMA)
    table = find(background + bright + PATCH.sources(truth[1:], 30 * SIGMA))
    np.testing.assert_allclose(xy_of(table), truth, atol=0.3)


@pytest.mark.parametrize("fwhm", [2.5, 3, 5])
def test_a_noiseless_image_gives_its_sources_and_nothing_far_from_them(fwhm, rng):
    for truth in [(40, 50), (100, 80)] + 8 * rng.random((8, 2, 2)):
        image = cw.add_sources(np.zeros((128, 150)), truth, [100, 10], fwhm=fwhm)
        table = find(image, fwhm=fwhm)
        np.testing.assert_allclose(xy_of(table)[:2], truth, atol=0.02)
        np.testing.assert_allclose(table["flux"][:2], [100, 10], rtol=0.01)
        # Only the brightest one's own misfit may be left, and never anything at the edges.
        assert (np.hypot(*(xy_of(table)[2:] - truth[0]).T) < 4 * fwhm).all()
        assert (table["flux"][2:] < 0.02).all()


@pytest.mark.parametrize(("width", "snr"), [(1.4, 40), (1.4, 400), (2, 40), (2, 400), (3, 400)])
def test_an_extended_source_is_one_flagged_row(background, width, snr):
    wide = PlanckPatch(384, beam=7.2 * width).sources([(120.4, 130.2)], snr * SIGMA * width**3)
    table = find(background + wide + PATCH.sources([(300, 300)], snr * SIGMA))
    assert len(table) == 2
    assert (rows_at(table, [(120, 130), (300, 300)])["flags"] & SourceFlags.EXTENDED).tolist() == [
        4,
        0,
    ]


def test_a_rough_background_is_flagged_and_makes_no_sources(background, rng):
    band = np.exp(-0.5 * ((np.arange(384) - 100) / 15) ** 2)[:, None]
    rough = PATCH.filtered(rng.normal(size=(384, 384)), PATCH.transfer) * 2000 * band
    truth = [(200, 100), (200, 300)]
    table = find(background + rough + PATCH.sources(truth, [1500 * SIGMA, 12 * SIGMA]))
    assert len(table) <= 3
    assert (rows_at(table, truth)["flags"] & SourceFlags.BRIGHT_BACKGROUND).tolist() == [8, 0]


def test_gaps_make_no_detections(background, rng):
    y, x = np.indices(background.shape)
    gaps = (
        (np.hypot(x - 192, y - 192) > 180 + 8 * np.sin(y / 5))
        | (rng.random(x.shape) < 0.02)
        | (abs(x - y) < 10)
    )
    finder = cw.WaveletSourceFinder(fwhm=PATCH.fwhm)
    snr = finder.significance(np.where(gaps, np.nan, background + 30 * x))[0]
    np.testing.assert_array_equal(snr.mask, gaps)
    assert np.nanmax(abs(snr.filled())) < 5


@pytest.mark.parametrize("offset", [(0, 0), (0, 1), (2, 2)])
@pytest.mark.parametrize("bad", [np.nan, 1e20])
def test_one_bad_pixel_beside_a_source(background, offset, bad):
    image = background + PATCH.sources([(100.2, 200.3)], 50 * SIGMA)
    clean = find(image)[0]
    image[200 + offset[0], 100 + offset[1]] = bad
    (row,) = cw.WaveletSourceFinder(fwhm=PATCH.fwhm)(image, mask=image > 1e19)
    assert row["flux"] == pytest.approx(clean["flux"], abs=1.5 * SIGMA)
    assert row["x_centroid"] == pytest.approx(clean["x_centroid"], abs=0.1)


def test_sources_at_a_mask_edge_are_found_and_those_behind_it_are_not(background):
    truth = [(196.0, 60), (198.5, 140), (2.0, 300)]
    image = background + PATCH.sources([*truth, (203, 220), (206, 300)], 60 * SIGMA)
    image[:, 200:] = np.nan
    table = find(image)
    rows = rows_at(table, truth)
    assert len(table) == 3
    np.testing.assert_allclose(xy_of(rows), truth, atol=0.4)
    assert np.all(abs(rows["flux"] - 60 * SIGMA) < 4 * rows["flux_err"])
    assert all(rows["flags"] & SourceFlags.EDGE)


def test_the_uncertainty_map_handles_steps_and_wild_pixels(rng):
    pattern = np.where(np.arange(384) // 24 % 2, 1.0, 5.0) * np.ones((384, 1))
    pattern[rng.random(pattern.shape) < 0.002] = 1000
    truth = [(36, 100), (228, 300)]
    image = PATCH.background(rng, pattern) + PATCH.sources(truth, 14 * SIGMA)
    table = find(cw.FlatMap(image, uncertainty=PATCH.sigma * pattern), snr=5.5)
    assert len(table) == 2
    np.testing.assert_allclose(xy_of(rows_at(table, truth)), truth, atol=1)


def test_negative_sources_on_request(background):
    image = background + PATCH.sources([(100, 100), (250, 250)], [50 * SIGMA, -300 * SIGMA])
    for sign, expected in ("positive", [50]), ("negative", [-300]), ("both", [-300, 50]):
        table = find(image, sign=sign)
        np.testing.assert_allclose(table["flux"] / SIGMA, expected, atol=4)
        np.testing.assert_array_equal(np.sign(table["snr"]), np.sign(expected))


def test_the_false_discovery_rate_is_kept(rng):
    patch = PlanckPatch(1536)
    truth = patch.scattered(rng)
    image = patch.background(rng) + patch.sources(
        truth, rng.uniform(3, 8, len(truth)) * patch.flux_error
    )
    table = find(image, fdr=0.1)
    assert np.mean(~are_true(xy_of(table), truth, 3.5)) == pytest.approx(0.1, abs=0.035)
    assert 3 < table.meta["snr"] < 4.5


def test_forced_photometry_is_unbiased_below_the_threshold(background, rng):
    truth = PATCH.scattered(rng, 5)
    flux = np.where(np.arange(len(truth)) % 10, 1.0, 100.0) * SIGMA
    image = background + PATCH.sources(truth, flux)
    table = cw.WaveletSourceFinder(fwhm=PATCH.fwhm).measure(image, [*truth, (-50, 900)])
    pull = ((table["flux"][:-1] - flux) / table["flux_err"][:-1]).value
    np.testing.assert_allclose(xy_of(table)[:-1], truth, atol=1e-6)
    assert abs(pull.mean()) < 0.2
    assert pull.std() == pytest.approx(1, abs=0.15)
    assert np.isnan(table["flux"][-1])


def test_the_significance_and_noise_maps(background):
    image = background + PATCH.sources([(100, 120)], 20 * SIGMA)
    snr, noise = cw.WaveletSourceFinder(fwhm=PATCH.fwhm).significance(image * u.uK)
    assert rms((snr.data - PATCH.ideal_snr(image))[20:-20, 20:-20]) < 0.15
    assert (snr.unit, noise.unit) == (None, u.uK)
    np.testing.assert_allclose(np.percentile(noise.data, [2, 98]), SIGMA, rtol=0.06)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("dtype", ["f4", ">f8"])
def test_the_scale_of_the_values_does_not_matter(background, scale, dtype):
    image = 500 + background + PATCH.sources([(100.2, 200.3)], 20 * SIGMA)
    (row,), (expected,) = find((image * scale).astype(dtype)), find(image)
    assert (row["snr"], row["flux"] / scale) == pytest.approx(
        (expected["snr"], expected["flux"]), rel=1e-3
    )


@pytest.mark.parametrize("shape", [(15, 15), (21, 77), (9, 300)])
def test_tiny_and_odd_images(shape, rng):
    place = (shape[1] // 2 + 0.3, shape[0] // 2 - 0.2)
    (row,) = find(cw.add_sources(rng.normal(size=shape), [place], 300, fwhm=2.5), fwhm=2.5)
    assert (row["x_centroid"], row["y_centroid"]) == pytest.approx(place, abs=0.15)
    assert row["flux"] == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize("fwhm", [0.2, 0.9, 1.5, 25])
def test_beams_below_a_pixel_and_far_above(fwhm, rng):
    truth = rng.uniform(-0.5, 0.5, (4, 2)) + np.array([(1, 1), (1, 4), (4, 1), (4, 4)]) * 100
    flux = 200 * max(fwhm, 1)
    table = find(
        cw.add_sources(rng.normal(size=(500, 500)), truth, flux, fwhm=fwhm), fwhm=fwhm, snr=5.5
    )
    rows = rows_at(table, truth)
    assert len(table) == 4
    np.testing.assert_allclose(xy_of(rows), truth, atol=0.6)
    assert np.all(abs(rows["flux"] - flux) < 3.5 * rows["flux_err"])


def test_any_kind_of_image(contain, background):
    image = (background + PATCH.sources([(100.2, 60.3)], 20 * SIGMA))[:128, :160]
    (row,) = find(contain(image))
    assert row["snr"] == pytest.approx(find(image)["snr"][0], rel=1e-3)


SEAMS = [
    (0, 90),
    (0, -90),
    (0, 0),
    (359.9, 20),
    (45, 35.26),
    (90, 41.8),
    (45, 0),
    (180, 70),
    (15, 15),
    (135, -60),
]


@pytest.mark.parametrize(
    "beam", [2 * u.deg, hp.gauss_beam(np.radians(2.5), 400)], ids=["fwhm", "table"]
)
def test_poles_seams_and_corners_of_the_sphere(sphere, beam):
    blank = sphere(7, unit="uK", frame="galactic", beam=beam, frequency=30 * u.GHz)
    places = SkyCoord(SEAMS, unit="deg", frame="galactic")
    sky = cw.add_sources(cw.simulate_sky("lcdm", like=blank, noise=10, rng=0), places, 1000 * u.Jy)
    match = cw.crossmatch(cw.WaveletSourceFinder()(sky), places, radius=4 * u.arcmin)
    assert len(match) == np.sum(match.table["snr"] > 6) == len(SEAMS)
    error = abs(match.matches["flux_density"].value / 1000 - 1)
    # The pixels at HEALPix's poles and at the cube's corners are the least like the rest.
    assert np.all(
        error < np.where(np.isin(match.matches["catalogue_index"], [0, 1, 4]), 0.05, 0.025)
    )


def test_seams_add_no_noise_of_their_own(sphere):
    sky = cw.simulate_sky("lcdm", like=sphere(7, unit="uK", beam=1.5 * u.deg), noise=5, rng=1)
    snr = cw.WaveletSourceFinder().significance(sky)[0]
    faces = np.array([snr.face(k).data for k in range(sky._grid.n_faces)])
    assert rms(faces) == pytest.approx(1, abs=0.02)
    assert rms(faces[:, [0, -1]]) == pytest.approx(1, abs=0.1)
    assert abs(faces).max() < 5.6


def test_a_plate_carree_of_the_whole_sky():
    blank = cw.FlatMap(
        np.zeros((180, 360)),
        wcs=image_wcs((180, 360), 1, (180, 0), "CAR"),
        unit="uK",
        beam=3 * u.deg,
        frequency=30 * u.GHz,
    )
    places = SkyCoord([(0, 10), (100, 60), (200, -80), (50, 89.5), (180, 0)], unit="deg")
    sky = cw.add_sources(cw.simulate_sky("lcdm", like=blank, noise=10, rng=0), places, 1000 * u.Jy)
    match = cw.crossmatch(cw.WaveletSourceFinder()(sky), places, radius=6 * u.arcmin)
    assert len(match) == len(match.table) == len(places)
    assert u.allclose(match.table["flux_density"], 1000 * u.Jy, rtol=0.04)


@pytest.mark.parametrize("projection", ["TAN", "CAR"])  # the image's own pixels, and regridded
def test_an_elliptical_beam_in_jansky_per_beam(projection, rng):
    wcs = image_wcs((200, 200), 0.02, (30, 0 if projection == "CAR" else 60), projection)
    wcs.wcs.crpix[1] -= 3000 * (projection == "CAR")
    blank = cw.FlatMap(
        np.zeros((200, 200)), wcs=wcs, unit="Jy/beam", beam=(8 * u.arcmin, 4 * u.arcmin, 30 * u.deg)
    )
    centre = wcs.pixel_to_world(90.3, 110.6)
    angle = centre.position_angle(blank.coords) - 30 * u.deg
    distance = centre.separation(blank.coords).arcmin
    source = (
        2 * 0.5 ** ((distance * np.cos(angle) / 4) ** 2 + (distance * np.sin(angle) / 2) ** 2).value
    )
    (row,) = cw.WaveletSourceFinder()(
        blank.with_data(source + 0.02 * rng.normal(size=source.shape))
    )
    assert (row["flux_density"].to_value(u.Jy), row["peak"].value) == pytest.approx(
        (2, 2), rel=0.015
    )
    assert row["flags"] == 0
    np.testing.assert_allclose(cw.add_sources(blank, centre, 2 * u.Jy).data, source, atol=1e-3)


def test_bands_together_cancel_the_cmb_and_give_a_flux_each(rng):
    places = SkyCoord(
        np.arange(0, 360, 30), np.tile([-40, 10, 50], 4), unit="deg", frame="galactic"
    )
    maps = []
    for frequency, beam, unit in (30, 2.5, "uK_CMB"), (60, 2, "mK_CMB"), (100, 2, "uK_CMB"):
        blank = blank_healpix(64, unit=unit, beam=beam * u.deg, frequency=frequency * u.GHz)
        sky = cw.simulate_sky("lcdm", like=blank, pixel_window=True, rng=1) + cw.simulate_noise(
            3 * u.uK, like=blank, rng=rng
        )
        maps.append(cw.add_sources(sky, places, 20 * (frequency / 30) ** -0.7 * u.Jy))
    finder = cw.WaveletSourceFinder(spectral_index=-0.7)
    table = finder(maps)
    assert len(cw.crossmatch(table, places, radius=20 * u.arcmin)) == len(table) == 12
    assert np.median(table["snr"]) > 1.5 * np.median(finder(maps[0])["snr"])
    assert np.mean(table["flux_density"].value) == pytest.approx(20, rel=0.04)
    for k, expected in enumerate(20 * np.array([1, 2, 10 / 3]) ** -0.7 * u.Jy):
        assert (
            rms((table[f"band{k}_flux_density"] - expected) / table[f"band{k}_flux_density_err"])
            < 1.6
        )
    with pytest.raises(ValueError, match="frequency"):
        finder([maps[0], maps[1].with_data(maps[1].data, frequency=None)])


@pytest.mark.parametrize("unit", [1, u.mJy])
@pytest.mark.parametrize("kind", [PSFPhotometry, IterativePSFPhotometry])
def test_it_serves_photutils_psf_photometry(kind, unit, rng):
    truth = np.array([(30.2, 40.7), (70.6, 20.1), (75.0, 80.5), (79.5, 81.0)])
    flux = [900, 700, 500, 400]
    image = cw.add_sources(rng.normal(size=(101, 101)), truth, flux, fwhm=3) * unit
    photometry = kind(
        CircularGaussianPRF(fwhm=3),
        (7, 7),
        finder=cw.WaveletSourceFinder(fwhm=3),
        grouper=SourceGrouper(8),
        aperture_radius=4,
    )
    fitted = photometry(image)
    np.testing.assert_allclose(np.array(fitted["flux_fit"]), flux, rtol=0.04)


def test_its_table_feeds_aperture_photometry(rng):
    wcs = image_wcs((101, 101), 0.01)
    image = cw.add_sources(
        cw.FlatMap(rng.normal(size=(101, 101)), wcs=wcs), [(30.2, 40.7)], 900, fwhm=3
    )
    table = find(image, fwhm=3)
    for aperture in (
        CircularAperture(xy_of(table), 5),
        SkyCircularAperture(table["sky_centroid"], 0.05 * u.deg),
    ):
        assert aperture_photometry(image, aperture)["aperture_sum"][0] == pytest.approx(
            900, rel=0.03
        )


def test_progress_is_shown_on_request_only_off_a_terminal(background, capsys):
    find(background, snr=3)
    assert capsys.readouterr().err == ""
    find(background, snr=3, progress=True)
    assert "Searching" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"snr": 0}, "above 0"),
        ({"fwhm": None}, "no beam"),
        ({"fwhm": -2}, "positive"),
        ({"fwhm": 1 * u.deg}, "fwhm= in pixels"),
        ({"fwhm": 100}, "too large"),
        ({"fdr": 5}, "between 0 and 1"),
        ({"sign": "up"}, "positive"),
        ({"method": "hat"}, "matched"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        find(np.zeros((64, 64)), **options)
