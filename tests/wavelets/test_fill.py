"""The gap fill, against harmonic functions and a direct solution of Laplace's equation."""

import numpy as np
import pytest
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from astro_cmbwave.maps import bad_pixels, grid_of
from astro_cmbwave.wavelets import fill_gaps
from tests.skies import rms, vectors_of


def filled_values(sky):
    return fill_gaps(sky.filled(0), bad_pixels(sky), grid_of(sky))


@pytest.mark.parametrize("radius", [3, 10, 30])
def test_a_relaxed_fill_is_near_the_solution_of_laplaces_equation(radius, rng):
    image, (y, x) = gaussian_filter(rng.normal(size=(101, 90)), 6), np.indices((101, 90))
    hole = np.hypot(x - rng.uniform(40, 50), y - rng.uniform(40, 60)) < radius
    second = [sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) for n in (90, 101)]
    rows = sparse.csr_array(sparse.kronsum(*second))[hole.ravel()]
    exact = spsolve(rows[:, hole.ravel()], -rows[:, ~hole.ravel()] @ image[~hole])
    filled = fill_gaps(np.where(hole, np.nan, image), hole, relax=hole)
    assert rms(filled[hole] - exact) < 0.05 * image.std()
    np.testing.assert_array_equal(filled[~hole], image[~hole])


def test_a_fill_follows_a_dipole_across_the_seams(sphere, rng):
    blank = sphere(6)
    vectors, axis = vectors_of(blank.coords), rng.normal(size=3)
    dipole = vectors @ axis / np.linalg.norm(axis)
    # On both kinds of grid, faces meet along the meridian at 45°.
    gaps = (abs(vectors[:, 0] - vectors[:, 1]) < 0.1) & (vectors[:, 0] > 0)
    plain = filled_values(blank.with_data(dipole, mask=gaps))
    relaxed = fill_gaps(np.where(gaps, np.nan, dipole), gaps, grid_of(blank), relax=gaps)
    assert rms((plain - dipole)[gaps]) < 0.04
    assert rms((relaxed - dipole)[gaps]) < 0.01


@pytest.mark.parametrize("depth", [0, 1, 4])
def test_one_good_pixel_fills_the_sphere_and_none_leaves_zeros(sphere, depth, rng):
    sky = sphere(depth, lambda n: rng.normal(size=n))
    one = rng.integers(sky.data.size)
    mask = np.arange(sky.data.size) != one
    np.testing.assert_allclose(filled_values(sky.with_mask(mask)), sky.data[one])
    assert not filled_values(sky.with_mask(np.ones_like(mask))).any()


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (2, 2), (7, 12)])
def test_a_constant_stays_constant_in_its_own_precision(shape, rng):
    gaps = rng.permutation(np.prod(shape)).reshape(shape) % 3 > 0
    image = np.where(gaps, np.nan, 5).astype("f4")
    for relax in None, gaps:
        filled = fill_gaps(image, gaps, relax=relax)
        np.testing.assert_allclose(filled, np.full(shape, 5, "f4"), rtol=1e-6, strict=True)
    assert np.isnan(image[gaps]).all()
