import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from astro_cmbwave.denoising import _shrink_kernels as kernels
from astro_cmbwave.denoising._rules import Magnitudes, shrink, sure, sure_threshold


@given(
    st.integers(0, 2**32),
    st.integers(2, 400),
    st.sampled_from([0, 0.05, 0.5, 1]),
    st.sampled_from([1, 3, 20]),
)
def test_the_threshold_equals_a_brute_force_search(seed, n, share, size):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n) + size * rng.normal(size=n) * (rng.random(n) < share)
    universal, found = np.sqrt(2 * np.log(n)), sure_threshold(Magnitudes.of(y))

    def risk(t):
        return n - 2 * np.sum(abs(y) <= t) + np.sum(np.minimum(abs(y), t) ** 2)

    if (y @ y - n) / n < np.log2(n) ** 1.5 / np.sqrt(n):
        assert found == universal
    else:
        trials = np.concatenate([np.linspace(0, universal, 300), abs(y[abs(y) <= universal])])
        assert found <= universal
        assert risk(found) == pytest.approx(min(map(risk, trials)))


@pytest.mark.parametrize("rule", ["soft", "hard"])
@pytest.mark.parametrize("threshold", [0.0, 1.0, 2.5])
def test_sure_estimates_the_true_error(rule, threshold, rng):
    truth = rng.laplace(size=400_000)
    y = truth + rng.normal(size=len(truth))
    error = np.mean((shrink(y, threshold, rule) - truth) ** 2)
    assert sure(Magnitudes.of(y), threshold, rule) / len(y) == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("rule", ["soft", "hard"])
def test_the_shrinking_kernel_equals_numpy(rule, rng):
    details, thresholds = rng.normal(size=(100, 3)), np.array([0, 0.5, 1])
    details[0] = 0
    expected = shrink(details, thresholds, rule)
    kernels.shrink_in_place(details.reshape(-1), thresholds, rule == "soft")
    np.testing.assert_array_equal(details, expected)


def test_the_histogram_kernel_equals_sorting(rng):
    details, gains = rng.standard_cauchy((1000, 3)), np.array([1, 2, 0.5])
    counts = np.zeros(len(kernels.BIN_CENTRES), np.int32)
    kernels.count_magnitudes(details.reshape(-1), gains, np.empty(3000, np.float32), counts)
    expected = np.sort(abs(details * gains).ravel())
    np.testing.assert_allclose(
        np.repeat(kernels.BIN_CENTRES, counts), expected, rtol=2e-3, atol=3e-4
    )
