import astropy.units as u
import numpy as np
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st

import astro_cmbwave as cw
from tests.skies import blank_healpix, image_wcs, smooth_field, values_of


@given(
    st.integers(2, 45),
    st.integers(2, 45),
    st.sampled_from(["haar", "db4", "sym6"]),
    st.booleans(),
    st.sampled_from([0, 0.3, 1]),
)
def test_any_size_and_mask_comes_back(rows, columns, wavelet, decimated, masked):
    rng = np.random.default_rng(rows * columns)
    image = np.where(rng.random((rows, columns)) < masked, np.nan, rng.normal(size=(rows, columns)))
    levels = min(3, min(rows, columns).bit_length() - 1)
    coeffs = cw.PlanarWavelet(wavelet, levels=levels, decimated=decimated).forward(
        cw.FlatMap(image)
    )
    assert all(np.isfinite(level).all() for level in coeffs.details)
    np.testing.assert_allclose(coeffs.inverse().filled(), image, atol=1e-9)


def test_it_equals_pywavelets_and_is_orthonormal(rng):
    image = rng.normal(size=(64, 96))
    coeffs = cw.PlanarWavelet("db4").forward(image)
    scaling, *details = pywt.wavedec2(image, "db4", mode="periodization", level=3)
    np.testing.assert_allclose(coeffs.approximation.data * 8, scaling)
    for ours, expected in zip(coeffs.details, details, strict=True):
        np.testing.assert_allclose(ours, expected)


def test_undecimated_commutes_with_shifts(rng):
    image, transform = rng.normal(size=(32, 32)), cw.PlanarWavelet("db2", decimated=False)
    moved = transform.forward(np.roll(image, (3, 1), (0, 1)))
    np.testing.assert_allclose(
        moved.details[0], np.roll(transform.forward(image).details[0], (3, 1), (1, 2))
    )


@pytest.mark.parametrize("wavelet", ["haar", "db4"])
@pytest.mark.parametrize("decimated", [True, False])
def test_the_approximation_sits_where_its_wcs_says(wavelet, decimated):
    blank = cw.FlatMap(np.zeros((128, 128)), wcs=image_wcs((128, 128), 0.01))
    coarse = (
        cw.PlanarWavelet(wavelet, levels=2, decimated=decimated)
        .forward(blank.with_data(smooth_field(blank.coords)))
        .approximation
    )
    middle = coarse[
        coarse.shape[0] // 3 : -coarse.shape[0] // 3, coarse.shape[1] // 3 : -coarse.shape[1] // 3
    ]
    assert abs(middle.data - smooth_field(middle.coords)).max() < (0.02 * 0.01 * u.deg).to_value(
        u.rad
    )


def test_the_inverse_has_the_inputs_type(contain, rng):
    image = contain(rng.normal(size=(20, 30)).astype("f4"))
    back = cw.PlanarWavelet().forward(image).inverse()
    assert type(back) is type(image)
    assert getattr(back, "unit", None) == getattr(image, "unit", None)
    assert values_of(back).dtype == "f4"
    np.testing.assert_allclose(values_of(back), values_of(image), atol=1e-5)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="levels=2 or fewer"):
        cw.PlanarWavelet(levels=3).forward(np.zeros((7, 100)))
    with pytest.raises(ValueError, match="orthogonal"):
        cw.PlanarWavelet("bior2.2")
    with pytest.raises(TypeError, match="SphericalHaar"):
        cw.PlanarWavelet().forward(blank_healpix(8))
