import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from astropy.wcs.wcsapi import BaseHighLevelWCS, validate_physical_types
from reproject import reproject_interp

import astro_cmbwave as cw
from astro_cmbwave.geometry import CubeGrid, FaceStack, pixel_window
from tests.skies import blank_cube, blank_healpix, image_wcs, smooth_field

FRAMES = ["galactic", "ecliptic", "equatorial"]
NASA_POSITIONS = {
    2698: (46.597907, 24.654548),
    4315: (263.484543, -11.706451),
    1903: (31.050689, 17.461971),
    2302: (86.091536, -1.298506),
    5895: (67.027440, -80.081093),
}


def test_cube_gives_nasas_positions():
    cube, pixels = blank_cube(6), list(NASA_POSITIONS)
    expected = SkyCoord(list(NASA_POSITIONS.values()), unit="deg", frame="barycentricmeanecliptic")
    assert cube.coords[pixels].separation(expected).max() < 0.1 * u.arcsec
    assert cube.pixel_at(expected.galactic).tolist() == pixels


def test_cube_positions_invert_where_the_published_polynomials_do_not(rng):
    grid = CubeGrid(14, "ecliptic")  # pixels of 20″, against the polynomials' 45″
    pixels = rng.integers(grid.size, size=20_000)
    np.testing.assert_array_equal(grid.nearest(grid.centres(pixels)), pixels)


def test_cube_areas_match_a_count_of_random_points(rng):
    grid = CubeGrid(2, "ecliptic")
    points = rng.normal(size=(600_000, 3))
    counts = np.bincount(grid.nearest(points / np.linalg.norm(points, axis=1)[:, None]) % 16)
    fine = CubeGrid(6, "ecliptic").relative_areas()
    np.testing.assert_allclose(
        fine.reshape(-1, 256).mean(axis=1)[:16], counts / counts.mean(), atol=0.015
    )


@pytest.mark.parametrize("order", ["ring", "nested"])
@pytest.mark.parametrize("nside", [1, 2, 32])
def test_healpix_positions_equal_healpys(order, nside, rng):
    sky, nest = blank_healpix(nside, order=order), order == "nested"
    expected = np.transpose(hp.pix2vec(nside, np.arange(sky.data.size), nest=nest))
    np.testing.assert_allclose(sky.coords.cartesian.xyz.value.T, expected, atol=1e-12)
    lon, lat = rng.uniform(0, 360, 500), rng.uniform(-90, 90, 500)
    found = sky.pixel_at(SkyCoord(lon, lat, unit="deg", frame="galactic"))
    np.testing.assert_array_equal(found, hp.ang2pix(nside, lon, lat, nest=nest, lonlat=True))


@pytest.mark.parametrize("nside", [4, 512])  # the library's route, and our kernel
@pytest.mark.parametrize("dtype", [">f4", "f8", "u1"])
def test_reordering_equals_healpys(nside, dtype):
    ring = (np.arange(12 * nside**2) % 251).astype(dtype)
    nested = cw.HealpixMap(ring, order="ring").reorder("nested")
    np.testing.assert_array_equal(nested.data, hp.reorder(ring, r2n=True))
    np.testing.assert_array_equal(nested.reorder("ring").data, ring)


@pytest.mark.parametrize("frame", FRAMES)
def test_the_wcs_follows_ape_14(sphere, frame):
    sky = sphere(3, frame=frame)
    pixels = np.arange(sky.data.size)
    assert isinstance(sky.wcs, BaseHighLevelWCS)
    validate_physical_types(sky.wcs.world_axis_physical_types)
    world = sky.wcs.pixel_to_world(pixels)
    assert world.separation(sky.coords).max() < 1 * u.mas
    np.testing.assert_array_equal(sky.wcs.world_to_pixel(world.fk5), pixels)
    np.testing.assert_array_equal(sky.wcs.world_to_array_index(world[7]), 7)
    assert np.isnan(sky.wcs.pixel_to_world_values(-3)).all()


@pytest.mark.parametrize("frame", FRAMES)
def test_faces_have_a_wcs_that_astropy_places_rightly(sphere, frame):
    sky = sphere(3, lambda n: np.arange(n, dtype=float), frame=frame)
    for number in range(sky._grid.n_faces):
        face = sky.face(number)
        wcs = WCS(face.wcs.to_header())
        truth = sky.coords[face.data.astype(int)]
        y, x = np.indices(face.shape)
        assert wcs.pixel_to_world(x, y).separation(truth).max() < 0.2 * u.arcsec
        np.testing.assert_allclose(wcs.world_to_pixel(truth), (x, y), atol=0.01)


@pytest.mark.parametrize("frame", FRAMES)
def test_reproject_takes_the_unfolded_cube_and_faces(frame):
    cube = blank_cube(7, frame=frame)
    cube = cube.with_data(smooth_field(cube.coords))
    unfolded = cube.unfold()
    assert unfolded.shape == (192, 256)
    assert unfolded.mask.mean() == 0.5
    for image in unfolded, cube.face(4), cube.to_healpix(64).face(6):
        centre = image.coords[image.shape[0] // 2, image.shape[1] // 3].icrs
        target = image_wcs((20, 20), 0.5, (centre.ra.deg, centre.dec.deg))
        moved = reproject_interp((image.data, image.wcs), target, shape_out=(20, 20))[0]
        np.testing.assert_allclose(
            moved, smooth_field(target.pixel_to_world(*np.indices((20, 20))[::-1])), atol=3e-3
        )


def test_ecliptic_axes_of_an_image_are_not_taken_for_equatorial():
    wcs = image_wcs((5, 5), 1, (90, 0))
    wcs.wcs.ctype = ["ELON-TAN", "ELAT-TAN"]
    solstice = cw.FlatMap(np.zeros((5, 5)), wcs=wcs).coords[2, 2].icrs
    assert solstice.dec.deg == pytest.approx(23.439, abs=0.001)


def test_padded_faces_continue_across_every_seam(sphere):
    sky = sphere(4)
    faces = FaceStack(sky._grid)
    for component in sky._grid.centres().T:
        for axis in 1, 2:
            padded = faces.padded(faces.stack(component), axis, 3)
            assert abs(np.diff(padded, axis=axis)).max() < 1.7 * sky._grid.pixel_size


def test_the_pixel_window_is_that_of_averaging_fine_pixels(rng):
    alm = hp.almxfl(rng.normal(size=(hp.Alm.getsize(32), 2)) @ [1, 1j], np.ones(33))
    alm[:33] = alm[:33].real
    coarse = hp.ud_grade(hp.alm2map(alm, 256), 16)
    measured = hp.alm2cl(hp.map2alm(coarse, 32, iter=5), alm) / hp.alm2cl(alm)
    np.testing.assert_allclose(pixel_window(blank_healpix(16)._grid, 32), measured, atol=0.01)
