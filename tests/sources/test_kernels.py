"""The finder's compiled loops against plain NumPy and SciPy."""

import numpy as np
from scipy import fft, ndimage

from astro_cmbwave.sources.search import _stamp_kernels as stamps
from astro_cmbwave.sources.search.background import _kernels as bands
from astro_cmbwave.sources.search.background import inpaint
from astro_cmbwave.sources.search.tiles._kernels import spread, spreading_table


def blob(shape, x, y, sigma=1.7):
    rows, columns = np.indices(shape)
    return np.exp(-0.5 * ((columns - x) ** 2 + (rows - y) ** 2) / sigma**2).astype(np.float32)


def test_interpolation_and_stamps_are_those_of_a_band_limited_function():
    found = stamps.sampled(blob((40, 40), 20, 20), np.array([20.4]), np.array([18.7]))
    np.testing.assert_allclose(found, blob((1, 1), 0.4, 1.3)[0], atol=5e-4)
    for place in (20.3, 30.8), (1.2, 48.6), (-40.0, 20.0), (20.0, 90.0):
        image = np.zeros((50, 45), np.float32)
        stamps.add_source(image, blob((37, 37), 18, 18), *place, 2.0)
        np.testing.assert_allclose(image, 2 * blob(image.shape, *place), atol=1e-3)


def test_spreading_adds_a_gaussian_for_each_point(rng):
    x, y, values, weights = rng.uniform(8, 20, (4, 30)).astype(np.float32)
    sums = np.zeros((30, 32, 2), np.float32)
    spread(x, y, values, weights, spreading_table(0.9), sums.reshape(30, -1))
    blobs = np.array([blob((30, 32), *place, 0.9) for place in zip(x, y, strict=True)]) / (
        2 * np.pi * 0.81
    )
    np.testing.assert_allclose(
        sums, np.einsum("nyx,kn->yxk", blobs, [weights * values, weights]), atol=0.1, rtol=2e-3
    )


def test_folding_gives_each_bands_image_at_every_few_cells(rng):
    modes = fft.rfft2(rng.normal(size=(24, 30))).astype(np.complex64)
    modes[:, -1] = 0
    bins = (8 * np.hypot(fft.fftfreq(24)[:, None], fft.rfftfreq(30))).astype(np.int16)
    band, upper = np.array([0, 0, 0, 1, 1, 1]), np.array([0, 0.3, 0.7, 0, 0.5, 1], np.float32)
    folded = np.zeros((3, 6, 15), np.complex64)
    bands.fold_bands(modes, bins, band, upper, folded)
    for k, image in enumerate(fft.ifft2(folded).real * 2 / 8):
        window = (band == k) * (1 - upper) + (band == k - 1) * upper
        np.testing.assert_allclose(image, fft.irfft2(modes * window[bins])[::4, ::2], atol=1e-5)


def test_binned_power_and_tent_sums(rng):
    image, usable = rng.normal(size=(12, 20)).astype(np.float32), rng.random((12, 20)) < 0.8
    power, weight = bands.binned(image, usable, 4)
    np.testing.assert_allclose(weight, usable.reshape(3, 4, 5, 4).mean(axis=(1, 3)))
    np.testing.assert_allclose(
        power * weight, (image**2 * usable).reshape(3, 4, 5, 4).mean(axis=(1, 3)), rtol=1e-5
    )
    values = image.astype(float)
    twice = ndimage.uniform_filter(
        ndimage.uniform_filter(values, 5, mode="constant"), 5, mode="constant"
    )
    np.testing.assert_allclose(bands.tent_sum(values, 2), 25 * twice, atol=1e-12)


def test_inpainting_equals_a_dense_solve(rng):
    def precision(shape):
        k2 = (
            np.sin(np.pi * fft.fftfreq(shape[0]))[:, None] ** 2
            + np.sin(np.pi * fft.rfftfreq(shape[1])) ** 2
        )
        return (0.05 + k2).astype(np.float32)

    image = fft.irfft2(fft.rfft2(rng.normal(size=(24, 24))) / np.sqrt(precision((24, 24)))).astype(
        np.float32
    )
    gaps = np.zeros((24, 24), bool)
    gaps[8:13, 5:15] = True
    matrix = fft.irfft2(fft.rfft2(np.eye(576).reshape(-1, 24, 24)) * precision((24, 24))).reshape(
        576, 576
    )
    g = gaps.ravel()
    expected = -np.linalg.solve(matrix[np.ix_(g, g)], matrix[np.ix_(g, ~g)] @ image[~gaps])
    inpaint(image, gaps, precision, 4)
    np.testing.assert_allclose(image[gaps], expected, atol=0.1)
