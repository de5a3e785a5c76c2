"""Sources that are resolved, blended or under a changing beam, drawn without the package."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy import ndimage

import astro_cmbwave as cw
from astro_cmbwave import SourceFlags
from tests import deep
from tests.real_data import DATA, needs_data
from tests.resolved import FINDER, FWHM, SIDE, TO_SIGMA, drawn, lattice, pair_trial, white
from tests.skies import PlanckPatch, image_wcs, rms, xy_of
from tests.surveys import nearest

# Like sources that are all wider than the beam look just as a wrong beam would.
pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide")

PATCH = PlanckPatch(SIDE)


@pytest.mark.parametrize(
    ("major", "minor", "profile"),
    [(0.8, 0.5, "gaussian"), (2, 1, "gaussian"), (2, 1, "disc")],
)
def test_one_source_is_one_row_with_its_whole_flux_and_honest_errors(rng, major, minor, profile):
    xy = lattice(rng, 52)
    angles, is_disc = rng.uniform(10, 170, len(xy)), profile == "disc"
    parts = [
        drawn([at], 150, major, minor, a, is_disc=is_disc) for at, a in zip(xy, angles, strict=True)
    ]
    image, flux = sum(one for one, _ in parts), parts[0][1]
    table = FINDER(image + white(rng))
    rows = nearest(table, xy)[0]
    assert len(table) - len(xy) in (0, 1)
    assert rows["is_resolved"].all()
    assert np.mean(rows["profile"] == profile) > 0.9
    assert np.all(rows["flags"] & SourceFlags.EXTENDED)
    assert np.all(rows["point_flux"] < 0.9 * flux)
    truths = {"flux": flux, "major": major * FWHM, "minor": minor * FWHM, "position_angle": angles}
    for name, truth in truths.items():
        pulls = (rows[name].value - truth) / rows[f"{name}_err"].value
        assert 0.65 < 1.48 * np.median(abs(pulls)) < 1.6, name
    assert np.median(rows["peak"]) == pytest.approx(image.max(), rel=0.03)


def test_a_long_source_has_its_error_ellipse_along_it(rng):
    xy = lattice(rng, 44)
    rows = nearest(FINDER(drawn(xy, 40, 2.5, 0.3, 120)[0] + white(rng)), xy)[0]
    assert np.median(rows["position_err_angle"].value) == pytest.approx(120, abs=3)
    (dx, dy), angle = (xy_of(rows) - xy).T, np.radians(120)
    along, across = dy * np.cos(angle) - dx * np.sin(angle), dx * np.cos(angle) + dy * np.sin(angle)
    assert rms(along / rows["position_err_major"].value) == pytest.approx(1, abs=0.3)
    assert rms(across / rows["position_err_minor"].value) == pytest.approx(1, abs=0.3)


def test_a_faint_wide_source_is_found_at_its_own_scale_unless_only_points_are_asked_for(rng):
    xy = lattice(rng, 120)
    sources, flux = drawn(xy, 12, 5, 4, 70)
    image = sources + white(rng)
    rows, distance = nearest(FINDER(image), xy)
    assert distance.max() < 2 * FWHM
    assert np.median(rows["flux"]) == pytest.approx(flux, rel=0.2)
    points = cw.WaveletSourceFinder(fwhm=FWHM, max_size=0)._search(image, None)
    assert len(points) < len(xy)
    assert not points["is_resolved"].any()


@pytest.mark.parametrize(("width", "step"), [(5, 120), (2, 50)])
def test_a_field_of_bright_wide_sources_is_not_taken_for_a_filtered_map(rng, width, step):
    xy = lattice(rng, step)
    sources, flux = drawn(xy, 1500, width, width)
    table = FINDER(sources + white(rng))
    assert len(table) - len(xy) in (0, 1)
    np.testing.assert_allclose(nearest(table, xy)[0]["flux"], flux, rtol=0.01)


@pytest.mark.parametrize(("snr", "width"), [(15, 1), (3000, 1), (3000, 1.01)])
def test_points_stay_points_even_if_the_beam_is_as_wrong_as_allowed(rng, snr, width):
    xy = lattice(rng, 24 if snr < 100 else 48)
    sources, flux = drawn(xy, snr, *[np.sqrt(width**2 - 1)] * 2)
    table = FINDER(sources + white(rng))
    assert len(table) - len(xy) in (0, 1)
    assert table["is_resolved"].sum() <= 0.025 * len(xy)
    assert np.median(table["flux"]) == pytest.approx(flux, rel=0.02)
    points = table[~table["is_resolved"]]
    np.testing.assert_array_equal(points["flux"], points["point_flux"])


def test_faint_sources_take_the_size_that_their_bright_fellows_show(rng):
    xy = lattice(rng, 24)
    (bright, _), (faint, flux) = drawn(xy[::2], 60, 0.6, 0.6), drawn(xy[1::2], 9, 0.6, 0.6)
    noise = white(rng)
    with pytest.warns(cw.MetadataWarning, match="times as wide"):
        table = FINDER(bright + faint + noise)
    rows = nearest(table, xy[1::2])[0]
    rows = rows[~rows["is_resolved"]]
    assert np.median(rows["point_flux"]) < 0.9 * flux
    assert np.median(rows["flux"]) == pytest.approx(flux, rel=0.05)
    left = cw.remove_sources(bright + faint, table, method="subtract")
    peaks = ndimage.map_coordinates(
        ndimage.gaussian_filter(left, FWHM * TO_SIGMA), xy_of(rows).T[::-1]
    )
    assert abs(peaks.mean()) < 0.05 * faint.max() / 2


@pytest.mark.parametrize("apart", [0.4, 0.8])
def test_equal_points_are_two_rows_or_hold_their_summed_flux(rng, apart):
    rows, flux = pair_trial(rng, apart)
    np.testing.assert_allclose(flux, 1, rtol=0.1)
    assert apart < 0.8 or np.mean(rows == 2) >= 0.9


@pytest.mark.parametrize("seed", range(10))
def test_close_pairs_are_separated_under_the_cmb(seed):
    cases = [(0.9, 1), (0.9, 3), (1.5, 1), (1.5, 3)]
    firsts = np.array([(100.2, 100.4), (280.7, 100.1), (100.5, 280.9), (280.3, 280.6)])
    seconds = firsts + np.outer([apart for apart, _ in cases], [0.6, 0.8]) * PATCH.fwhm
    truth = np.concatenate([firsts, seconds])
    flux = 30 * PATCH.flux_error * np.array([ratio for _, ratio in cases] + [1] * 4)
    image = PATCH.background(np.random.default_rng(seed)) + PATCH.sources(truth, flux)
    table = cw.WaveletSourceFinder(fwhm=PATCH.fwhm, snr=6)(image)
    rows, distance = nearest(table, truth)
    assert len(table) == len(truth)
    assert np.all(distance < 5 * rows["position_err_major"].value)
    assert np.all(abs(rows["flux"] - flux) < 4 * rows["flux_err"])
    assert np.all(rows["flags"] & SourceFlags.BLEND)
    np.testing.assert_array_equal(rows["group_id"][:4], rows["group_id"][4:])
    assert len(set(rows["group_id"])) == 4


@pytest.mark.parametrize("seed", range(10))
def test_a_bright_knot_is_three_rows(seed):
    truth = np.array([(200, 200), (204.2, 200), (202.1, 203.7)])
    flux = 100 * PATCH.flux_error
    image = PATCH.background(np.random.default_rng(seed)) + PATCH.sources(truth, flux)
    table = cw.WaveletSourceFinder(fwhm=PATCH.fwhm, snr=6)(image)
    rows, distance = nearest(table, truth)
    assert len(table) == 3
    assert distance.max() < 0.2
    np.testing.assert_allclose(rows["flux"], flux, rtol=0.08)


def test_a_bright_source_beside_a_brighter_one_is_not_lost(rng):
    xy = np.array([(190.3, 200.6), (196.1, 202.2)])
    (first, high), (second, low) = drawn(xy[:1], 5000), drawn(xy[1:], 1400)
    table = FINDER(first + second + white(rng))
    np.testing.assert_allclose(table["flux"][table["snr"] > 6], [high, low], rtol=0.01)


def test_forced_neighbours_share_one_source_and_keep_a_tables_shapes(rng):
    (point, flux), (galaxy, whole) = drawn([(100, 100)], 40), drawn([(250, 250)], 60, 3, 1, 45)
    image = point + galaxy + white(rng)
    table = FINDER.measure(image, [(100, 100), (102, 100)])
    assert np.all(abs(table["flux"] - [flux, 0]) < 3.5 * table["flux_err"])
    assert np.all(table["flux_err"] > 1.3 * flux / 40)
    found = nearest(FINDER(image), [(250, 250)])[0]
    (fainter,) = FINDER.measure(0.1 * galaxy + white(rng), found)
    assert fainter["major"].value == pytest.approx(found["major"][0].value, rel=1e-3)
    assert abs(fainter["flux"] - 0.1 * whole) < 3.5 * fainter["flux_err"] < 0.07 * whole


def test_a_psf_with_negative_lobes_is_used_as_it_is(rng):
    squares = np.sum(np.square(np.mgrid[-20:21, -20:21]), axis=0)
    psf = 1.25 * 2 ** (-squares / 4) - 0.25 * 2 ** (-squares / 16)
    xy, spikes = np.round(lattice(rng, 60)).astype(int), np.zeros((SIDE, SIDE))
    spikes[xy[:, 1], xy[:, 0]] = 60
    sky = cw.FlatMap(
        ndimage.convolve(spikes, psf) + white(rng),
        wcs=image_wcs(spikes.shape, 1 / 3600),
        unit="Jy/beam",
        beam=cw.Beam.from_image(psf, 1 * u.arcsec),
    )
    table = cw.WaveletSourceFinder(snr=6, sign="both")(sky)
    assert len(table) == len(xy)
    assert np.median(table["flux_density"].value) == pytest.approx(60, rel=0.02)


@pytest.mark.parametrize(
    ("size", "words"),
    [(-1, "0 for points"), (np.nan, "finite"), (3 * u.K, "angle"), (1 * u.deg, "no celestial")],
)
def test_a_bad_largest_size_is_named(size, words):
    with pytest.raises((ValueError, u.UnitsError), match=words):
        cw.WaveletSourceFinder(fwhm=3, max_size=size)(np.zeros((64, 64)))


@needs_data
def test_a_deep_field_under_a_drifting_beam():
    folder = deep.field(4, "beam", 0.4)
    table = cw.WaveletSourceFinder()(cw.read_map(folder / "map.fits", beam=folder / "psf.fits"))
    counts, pulls = deep.field_counts(folder, table), deep.field_pulls(folder, table)
    for name, share in ("point", 0.95), ("slight", 0.8), ("resolved", 0.8):
        assert counts[name][0] >= share * counts[name][1]
    assert counts["false"] <= 3
    points = pulls[pulls["is_point"] & pulls["is_bright"]]
    for third in range(3):
        assert 1.48 * np.median(abs(points["flux_density"][3 * points["x"] // 1024 == third])) < 1.5


@needs_data
def test_a_field_full_of_galaxies_does_not_pass_for_its_own_noise():
    table = cw.WaveletSourceFinder()._search(cw.read_map(deep.image_path("sdc1_560MHz")), None)
    score = deep.score(deep.sdc1(), table)
    counts = score.counts()
    assert counts["matched"] >= 1300
    assert counts["stray"] <= 30
    assert counts["unresolved"] + counts["resolved"] >= 830
    assert np.mean(table["reliability"][~score.is_stray & (table["snr"] > 10)] > 0.9) >= 0.98


@needs_data
def test_nearby_galaxies_at_857_ghz_are_one_row_each():
    path = DATA / "planck" / "coma_planck_857.fits"
    table = cw.WaveletSourceFinder()(cw.read_map(path, beam=4.64 * u.arcmin, frequency=857 * u.GHz))
    for place in (190.533, 32.541), (189.087, 25.988), (192.611, 25.501):  # NGC 4631, 4565, 4725
        (row,) = table[
            table["sky_centroid"].separation(SkyCoord(*place, unit="deg")) < 6 * u.arcmin
        ]
        assert row["is_resolved"]
        assert row["reliability"] > 0.9
