"""Resolved sources in the tools round the finder."""

from pathlib import Path

import astropy.units as u
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable
from regions import Regions

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests.ellipses import SIGMA, blank, convolved, drifting, gaussian, lobed, shaped_table
from tests.skies import blank_cube, blank_healpix, image_wcs

ARCMIN = u.arcmin.to(u.rad)
ROWS = [
    (30.3, 62.6, 3.0, 9, 4, 35, "gaussian"),
    (60.8, 36.1, 5.0, 7, 5, 120, "disc"),
    (75.5, 75.2, 1.0, 0, 0, 0, "point"),
]


def elliptical(shape, x, y, fine):
    return gaussian(shape, x, y, 5 * fine, 3 * fine, 70)


def circular(shape, x, y, fine):
    return gaussian(shape, x, y, 4 * fine, 4 * fine, 0)


def local(shape, x, y, fine):
    return gaussian(shape, x, y, (4 + 47.3 / 24) * fine, 4 * fine, 48.6 / 2)


def ringed(shape, x, y, fine):
    return (4 * circular(shape, x, y, fine) - circular(shape, x, y, 2 * fine)) / 3


def lopsided(shape, x, y, fine):
    return circular(shape, x, y, fine) + 0.2 * circular(
        shape, x + 9 * fine, y - 3 * fine, 0.8 * fine
    )


def observed(**options):
    """`ROWS` under a beam of 4 pixels, drawn without the package."""
    shape = 96, 96
    image = sum(flux * convolved(shape, x, y, *own, circular) for x, y, flux, *own in ROWS[:2])
    image += ROWS[2][2] * circular(shape, *ROWS[2][:2], 1)
    return blank(unit="Jy/beam", beam=4 * u.arcmin, **options).with_data(image)


@pytest.mark.parametrize("profile", ["gaussian", "disc"])
@pytest.mark.parametrize(
    ("beam", "truth"),
    [
        ([5, 3, 70 * 60] * u.arcmin, elliptical),
        (np.exp(-0.5 * ((np.arange(12000) + 0.5) * 4 * SIGMA * ARCMIN) ** 2), circular),
        (drifting(), local),
        (cw.Beam.from_image(lobed((41, 41), 20, 20)), ringed),
        (cw.Beam.from_image(lopsided((41, 41), 20, 20, 1)), lopsided),
    ],
    ids=["ellipse", "window", "map", "lobed", "lopsided"],
)
def test_a_shape_is_convolved_with_any_beam(beam, truth, profile):
    shape = {"major": 10 * u.arcmin, "minor": 5 * u.arcmin, "angle": 35 * u.deg}
    sky = blank(unit="Jy/beam", beam=beam)
    ours = cw.add_sources(sky, [(47.3, 48.6)], 1 * u.Jy, **shape, profile=profile).data
    expected = convolved(sky.shape, 47.3, 48.6, 10, 5, 35, profile, truth)
    np.testing.assert_allclose(ours, expected, atol=2e-3 * expected.max())


def test_pixels_are_means_and_an_image_without_sky_counts_in_them():
    ours = cw.add_sources(
        np.zeros((48, 48)), [(20, 25)], 1, fwhm=1, major=3, minor=0, angle=1 * u.rad
    )
    fine = gaussian((48 * 21,) * 2, 20 * 21 + 10, 25 * 21 + 10, 21 * 10**0.5, 21, np.degrees(1))
    truth = fine.reshape(48, 21, 48, 21).sum(axis=(1, 3)) / fine.sum()
    np.testing.assert_allclose(ours, truth, atol=2e-3 * truth.max())


def test_each_source_may_have_its_own_shape():
    x, y, flux, major, minor, angle, profile = map(np.array, zip(*ROWS, strict=True))
    truth, shape = observed(), {"major": major, "minor": minor, "angle": angle * u.deg}
    empty, table = truth * 0, shaped_table(truth, ROWS)
    for ours in (
        cw.add_sources(empty, np.column_stack([x, y]), flux * u.Jy, **shape, profile=profile),
        cw.add_sources(empty, table, flux * u.Jy),
    ):
        np.testing.assert_allclose(ours.data, truth.data, atol=3e-3)
    points = cw.add_sources(empty, table, flux * u.Jy, major=0)
    np.testing.assert_array_equal(
        points.data, cw.add_sources(empty, table["sky_centroid"], flux * u.Jy).data
    )


@pytest.mark.parametrize(
    ("sky", "place"),
    [
        (blank_healpix(64), SkyCoord(45, 41.8, unit="deg", frame="galactic")),
        (blank_healpix(64, order="ring"), SkyCoord(10, 88.5, unit="deg", frame="icrs")),
        (blank_cube(8), SkyCoord(200, -30, unit="deg", frame="fk4")),
        (blank().with_data(np.zeros((96, 96)), wcs=image_wcs((96, 96), 0.4, (0, 70))), None),
    ],
    ids=["corner", "pole", "cube", "image"],
)
def test_the_angle_is_from_north_in_the_frame_of_the_positions(sky, place):
    place = sky.wcs.pixel_to_world(54, 45).galactic if place is None else place
    sky = sky.with_data(sky.data, unit="Jy/beam", beam=2 * u.deg)
    ours = cw.add_sources(sky, place, 1 * u.Jy, major=4 * u.deg, minor=1 * u.deg, angle=20 * u.deg)
    coords = sky.coords.transform_to(place.frame)
    apart, turn = place.separation(coords).deg, place.position_angle(coords) - 20 * u.deg
    truth = 0.4 * 0.5 ** (4 * apart**2 * (np.cos(turn) ** 2 / 20 + np.sin(turn) ** 2 / 5))
    np.testing.assert_allclose(ours.data, truth, atol=5e-4)


def test_on_an_interferometers_image_a_source_keeps_to_the_sky():
    wcs = image_wcs((128, 128), 0.1, (0, -75), "SIN")
    sky = cw.FlatMap(np.zeros((128, 128)), wcs=wcs, unit="Jy/beam", beam=0.3 * u.deg)
    place = wcs.pixel_to_world(25, 40)
    ours = cw.add_sources(sky, place, 1 * u.Jy, major=1.5 * u.deg, minor=0, angle=40 * u.deg).data
    tip = wcs.world_to_pixel(place.directional_offset_by(40 * u.deg, 0.01 * u.deg))
    dx, dy = np.subtract(tip, (25, 40)) * 150
    major = np.hypot(np.hypot(dx, dy), 3)
    truth = gaussian(sky.shape, 25, 40, major, 3, np.degrees(np.arctan2(-dx, dy))) * 3 / major
    np.testing.assert_allclose(ours, truth, atol=2e-3 * truth.max())


@pytest.mark.parametrize("ending", ["ecsv", "asdf", "fits", "vot", "csv"])
@pytest.mark.parametrize("frame", ["icrs", "galactic", "fk4"])
def test_rows_are_subtracted_with_their_shapes_from_any_file_and_frame(ending, frame):
    sky = observed(centre=(90, 86))
    table = shaped_table(sky, ROWS)
    # The image's columns are not meridians here, so the angles are taken from its pixels.
    turn = np.radians(table["position_angle"].value)
    tips = sky.wcs.pixel_to_world(
        table["x_centroid"] - 0.1 * np.sin(turn), table["y_centroid"] + 0.1 * np.cos(turn)
    )
    table["sky_centroid"] = table["sky_centroid"].transform_to(frame)
    table["position_angle"] = table["sky_centroid"].position_angle(tips).deg * u.deg
    cw.write_table(table, f"rows.{ending}")
    left = cw.remove_sources(sky, f"rows.{ending}", method="subtract")
    assert abs(left.data).max() < 3e-3


def test_blank_sizes_and_tables_without_them_are_points():
    sky = observed()
    table = QTable(shaped_table(sky, ROWS), masked=True)
    bare = table["sky_centroid", "flux_density"]
    table["major"][:] = np.nan
    for method in "subtract", "mask":
        ours, points = (cw.remove_sources(sky, one, method=method) for one in (table, bare))
        np.testing.assert_array_equal(ours.filled(), points.filled())
    bare.update(dict.fromkeys(("major", "minor", "position_angle"), [30.0] * 3))
    with pytest.warns(cw.MetadataWarning, match="count as points"):
        np.testing.assert_array_equal(cw.remove_sources(sky, bare).mask, points.mask)


def test_masks_follow_shapes_unless_given_a_radius():
    sky = observed()
    table = shaped_table(sky, ROWS)
    holes = cw.remove_sources(sky, table[:1]).mask
    level = gaussian(sky.shape, *ROWS[0][:2], np.hypot(9, 4), np.hypot(4, 4), 35) / 0.5**9
    assert holes[level > 1.05].all()
    assert not holes[level < 0.95].any()
    assert abs(cw.remove_sources(sky, table).filled(0)).max() < 0.025 * sky.data.max()
    assert cw.remove_sources(sky, table[:1], radius=5).mask.sum() == pytest.approx(
        25 * np.pi, abs=4
    )


def test_masks_grow_with_the_local_beam():
    holes = cw.remove_sources(blank(unit="Jy/beam", beam=drifting()), [(24, 48), (72, 48)]).mask
    areas = holes[:, :48].sum(), holes[:, 48:].sum()
    assert areas == pytest.approx(np.pi * (1.5 * np.array([5, 7])) ** 2, rel=0.05)


class Moments(cw.WaveletSourceFinder):
    """Takes a map for one source, and reports it ``miss`` pixels from its centroid."""

    miss, seen = 0, None

    def _search(self, data, mask):
        image = np.maximum(data[0].data, 0)
        if not image.any():
            return QTable({name: np.empty(0) for name in ("x_centroid", "y_centroid", "flux")})
        y, x = np.indices(image.shape).reshape(2, -1)
        self.seen.append(np.cov(x, y, aweights=image.ravel(), ddof=0))
        x, y = (np.average(axis, weights=image.ravel()) for axis in (x, y))
        return QTable({"x_centroid": [x + self.miss], "y_centroid": [y], "flux": [image.sum()]})

    def _repeatable(self, maps):
        nothing = self._search(maps, None)
        return nothing, nothing, lambda others: self._search(others, None)


@pytest.mark.parametrize(("miss", "recovered"), [(4.5, 6), (5.5, 0)])
def test_completeness_injects_shapes_and_allows_for_their_size(miss, recovered, rng):
    finder, outside = Moments(fwhm=3, pixel_window=False), np.ones((128, 128), bool)
    finder.miss, finder.seen, outside[50:80, 50:80] = miss, [], False
    sky = cw.FlatMap(np.zeros(outside.shape), mask=outside)
    options = {"count": 6, "major": 91**0.5, "minor": 4, "rng": rng}
    row = cw.completeness(finder, sky, 7, **options)[0]
    assert row["recovered"] == recovered
    assert abs(row["flux_bias"]) < 1e-3 or not recovered
    widths = np.sqrt(np.linalg.eigvalsh(finder.seen)) / SIGMA
    np.testing.assert_allclose(widths, [[5, 10]] * 6, rtol=1e-3)
    assert np.ptp([one[0, 1] for one in finder.seen]) > 0.1
    cw.completeness(finder, sky, 7, angle=90 * u.deg, **options)
    np.testing.assert_allclose(np.diag(finder.seen[-1]) ** 0.5 / SIGMA, [10, 5], rtol=1e-3)


def test_stamps_hold_and_outline_a_resolved_source():
    sky = observed()
    table = shaped_table(sky, [*ROWS, (48, 48, 0, 40, 10, 100, "gaussian")])
    axes = cw.plot_cutouts(sky, table)
    assert [len(ax.patches) for ax in axes[:, 0]] == [2, 2, 1, 2]
    assert max(abs(ax.images[0].get_array()).max() for ax in axes[:, 1]) < 3e-3
    for row, major, minor, angle in (0, 9, 4, 35), (3, 40, 10, 100):
        beam, source = axes[row, 0].patches
        sizes = np.array([source.height, source.width]) / beam.width * 4
        assert (*sizes, -source.angle) == pytest.approx((*np.hypot([major, minor], 4), angle))
        assert source.height < 0.35
    plt.close("all")


@pytest.mark.parametrize("frame", [None, "icrs", "galactic"])
def test_region_files_have_ellipses_for_resolved_rows(frame):
    sky = blank() if frame else cw.FlatMap(np.zeros((96, 96)))
    table = shaped_table(sky, ROWS, fwhm=4 * u.arcmin if frame else 4.0)
    if frame:
        tips = table["sky_centroid"].directional_offset_by(table["position_angle"], 1 * u.arcsec)
        table["sky_centroid"] = table["sky_centroid"].transform_to(frame)
        table["position_angle"] = table["sky_centroid"].position_angle(tips).deg * u.deg
    cw.write_table(table, "rows.reg")
    read = [one.to_pixel(sky.wcs) if frame else one for one in Regions.read("rows.reg")]
    assert read[2].radius == pytest.approx(4, rel=1e-3)
    for region, (x, y, _, major, minor, angle, _) in zip(read[:2], ROWS, strict=False):
        level = gaussian(sky.shape, x, y, np.hypot(major, 4), np.hypot(minor, 4), angle) * 16
        inside = region.to_mask().to_image(sky.shape) > 0
        assert inside[level > 1.02].all()
        assert not inside[level < 0.98].any()


def test_the_command_line_takes_a_psf_and_a_largest_size(rng, monkeypatch):
    sizes, search = [], cw.WaveletSourceFinder._search

    def noted(finder, *given):
        sizes.append(finder.max_size)
        return search(finder, *given)

    monkeypatch.setattr(cw.WaveletSourceFinder, "_search", noted)
    image = rng.normal(size=(128, 128)) + 200 * lobed((128, 128), 60, 70)
    blank(image.shape, unit="Jy/beam").with_data(image).write("map.fits")
    fits.writeto("psf.fits", lobed((41, 41), 20, 20))
    for size in "0", "12arcmin":
        main(f"sources map.fits --beam psf.fits --max-size {size} -o {size}.ecsv".split())
    assert sizes == [0, 12 * u.arcmin]
    flux = cw.read_catalogue(Path("0.ecsv"))["flux_density"][0]
    assert u.isclose(flux, 200 * u.Jy, rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minor": 2}, "go with major"),
        ({"major": -1}, "at least 0"),
        ({"major": np.nan}, "finite"),
        ({"major": 2 * u.Jy}, "an angle or a number of pixels"),
        ({"major": 2 * u.deg}, "no celestial WCS"),
        ({"major": 2, "minor": 3}, "swap them"),
        ({"major": 2, "angle": 30}, "needs a unit"),
        ({"major": [2, 3]}, "one for all|Give one major"),
        ({"major": 2, "profile": "sersic"}, "'disc'"),
    ],
)
def test_bad_shapes_are_refused(options, message):
    with pytest.raises((ValueError, u.UnitsError), match=message):
        cw.add_sources(np.zeros((9, 9)), [(4, 4)], 1, fwhm=2, **options)
    with pytest.raises((ValueError, u.UnitsError), match=message):
        cw.completeness(cw.WaveletSourceFinder(fwhm=2), np.zeros((9, 9)), 1, **options)


def test_clusters_take_no_shape():
    with pytest.raises(ValueError, match="give theta500"):
        cw.completeness(cw.ClusterFinder(), blank(), 1e-4, major=2)
