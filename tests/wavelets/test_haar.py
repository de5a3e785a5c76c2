import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import astro_cmbwave as cw


def numpy_haar(values, weights, levels):
    """What the kernels compute, a level at a time."""

    def step(a, wa, b, wb):
        total = np.where(wa + wb > 0, wa + wb, 1)
        return (wa * a + wb * b) / total, wa + wb, (a - b) * np.sqrt(wa * wb / total)

    details = []
    for _ in range(levels):
        v, w = values.reshape(-1, 4).T, weights.reshape(-1, 4).T
        *outer, third = step(v[0], w[0], v[3], w[3])
        *inner, second = step(v[1], w[1], v[2], w[2])
        values, weights, first = step(*outer, *inner)
        details.insert(0, np.column_stack([first, second, third]))
    return values, weights, details


def appendix_matrix(areas, levels):
    """Rows that project on to the Appendix's wavelets, each normalised, coarse to fine."""
    rows, pixel = [], np.arange(len(areas))
    for size in 4 ** np.arange(levels)[::-1]:
        for parent in range(len(areas) // (4 * size)):
            phi = [(pixel // size == 4 * parent + m).astype(float) for m in range(4)]
            mu = [one @ areas for one in phi]
            for psi in (
                (phi[0] + phi[3]) / (2 * mu[0] + 2 * mu[3])
                - (phi[1] + phi[2]) / (2 * mu[1] + 2 * mu[2]),
                phi[1] / (2 * mu[1]) - phi[2] / (2 * mu[2]),
                phi[0] / (2 * mu[0]) - phi[3] / (2 * mu[3]),
            ):
                rows.append(psi * areas / np.sqrt(psi**2 @ areas))
    return np.array(rows)


@st.composite
def weighted_maps(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    depth, kind = draw(st.integers(1, 4)), draw(st.sampled_from(["cube", "ring", "nested"]))
    size = (6 if kind == "cube" else 12) * 4**depth
    data = rng.normal(size=size) * 10.0 ** draw(st.sampled_from([-30, 0, 30]))
    mask = rng.random(size) < draw(st.sampled_from([0, 0.1, 0.6, 0.97]))
    data[mask & (rng.random(size) < 0.5)] = np.nan
    weights = 10 ** rng.uniform(-3, 3, size) * (rng.random(size) > draw(st.sampled_from([0, 0.3])))
    sky = (
        cw.SkyCubeMap(data, mask=mask)
        if kind == "cube"
        else cw.HealpixMap(data, order=kind, mask=mask)
    )
    return sky, weights, draw(st.integers(1, depth)), draw(st.sampled_from(["adapt", "discard"]))


@given(weighted_maps())
def test_reconstruction_and_parseval_for_any_mask_and_weights(case):
    sky, weights, levels, gaps = case
    coeffs = cw.SphericalHaar(levels).forward(sky, weights=weights, gaps=gaps)
    back = coeffs.inverse()
    good = ~back.mask
    if gaps == "adapt":
        np.testing.assert_array_equal(good, ~sky.mask & (weights > 0))
    scale = abs(sky.filled(0)).max()
    np.testing.assert_allclose(back.data[good], sky.data[good], rtol=0, atol=1e-11 * scale)

    coarse = coeffs.approximation
    totals = sky._grid.to_nested(weights * good).reshape(-1, 4**levels).sum(axis=1)
    energy = totals @ coarse._grid.to_nested(coarse.filled(0)) ** 2 + sum(
        np.sum(d**2) for d in coeffs.details
    )
    assert energy == pytest.approx(weights[good] @ sky.data[good] ** 2, rel=1e-11, abs=0)
    assert np.count_nonzero(totals) + sum(v.sum() for v in coeffs.valid) == good.sum()
    assert not any(d[~v].any() for d, v in zip(coeffs.details, coeffs.valid, strict=True))


@given(st.integers(0, 2**32), st.sampled_from([0, 0.3, 0.7]))
def test_details_of_uneven_noise_are_standard_normal(seed, masked):
    rng = np.random.default_rng(seed)
    sigma = 10 ** rng.uniform(-2, 2, 12288)
    sky = cw.HealpixMap(
        sigma * rng.normal(size=12288), uncertainty=sigma, mask=rng.random(12288) < masked
    )
    coeffs = cw.SphericalHaar(3, weights="inverse_variance").forward(sky)
    for level, valid in zip(coeffs.details, coeffs.valid, strict=True):
        assert stats.kstest(level[valid], "norm").pvalue > 1e-5
    coarse = coeffs.approximation
    assert stats.kstest(coarse.data / coarse.uncertainty.array, "norm").pvalue > 1e-5


def test_the_kernel_equals_the_appendixs_matrix(rng):
    sky = cw.SkyCubeMap(rng.normal(size=384))
    areas = sky._grid.relative_areas()
    coeffs = cw.SphericalHaar(3).forward(sky)
    flat = np.concatenate([level.ravel() for level in coeffs.details])
    np.testing.assert_allclose(flat, appendix_matrix(areas, 3) @ sky.data, atol=1e-12)
    np.testing.assert_allclose(
        coeffs.approximation.data, np.average(sky.data.reshape(6, -1), 1, areas.reshape(6, -1))
    )


@pytest.mark.parametrize("levels", [2, 9])
@pytest.mark.parametrize("weighted", [False, True])
def test_tiled_and_threaded_kernels_equal_numpy(levels, weighted, rng):
    sky = cw.HealpixMap(rng.normal(size=12 * 512**2))
    # Some tiles with gaps and some without.
    mask = (rng.random(sky.shape) < 0.2) & (np.arange(sky.data.size) < 100_000)
    weights = rng.uniform(0.5, 2, sky.shape) if weighted else np.ones(sky.shape)
    coeffs = cw.SphericalHaar(levels).forward(
        sky.with_mask(mask), weights=weights if weighted else None
    )
    means, _, details = numpy_haar(sky.data, weights * ~mask, levels)
    np.testing.assert_allclose(coeffs.approximation.filled(0), means, atol=1e-12)
    for ours, expected in zip(coeffs.details, details, strict=True):
        assert abs(ours - expected).max() < 1e-11
    assert abs(coeffs.inverse().data - sky.data)[~mask].max() < 1e-11


def test_the_papers_gaps_drop_whole_coarse_pixels():
    sky = cw.SkyCubeMap(np.ones(384), mask=np.arange(384) == 20)
    back = cw.SphericalHaar(2, gaps="discard").forward(sky).inverse()
    assert np.flatnonzero(back.mask).tolist() == list(range(16, 32))


@pytest.mark.parametrize(
    ("given", "result"), [("f4", "f4"), (">f4", "f4"), (">f8", "f8"), ("i2", "f8")]
)
def test_types_and_labels_survive(sphere, given, result):
    sky = sphere(2, lambda n: np.arange(2 * n).astype(given)[::2], unit="mK_CMB", meta={"a": 1})
    sky.data.flags.writeable = False
    back = cw.SphericalHaar(2).forward(sky).inverse()
    assert (back.data.dtype, back.mask, back.meta, back._grid) == (
        result,
        None,
        {"a": 1},
        sky._grid,
    )
    assert (back.unit, back.temperature_scale) == (sky.unit, "cmb")
    np.testing.assert_allclose(back.data, sky.data, atol=1e-3)


def test_later_changes_to_the_inputs_do_no_harm(rng):
    sky, weights = cw.HealpixMap(rng.normal(size=192)), rng.uniform(1, 2, 192)
    sky.data[3] = np.nan
    coeffs = cw.SphericalHaar(2).forward(sky, weights=weights)
    weights[:] = 1
    np.testing.assert_allclose(coeffs.inverse().filled(), sky.data)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"levels": 3}, "levels=2 or fewer"),
        ({"levels": 0}, "1 or more"),
        ({"weights": -np.ones(192)}, "negative"),
        ({"weights": np.full(192, np.nan)}, "NaN"),
        ({"weights": np.ones(48)}, "shape"),
        ({"weights": "inverse_variance"}, "uncertainty"),
        ({"gaps": "fill"}, "adapt"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        cw.SphericalHaar(**{"levels": 2} | options).forward(cw.HealpixMap(np.zeros(192)))


def test_details_of_the_wrong_shape_never_reach_the_kernel():
    coeffs = cw.SphericalHaar(2).forward(cw.HealpixMap(np.zeros(192)))
    coeffs.details[1] = np.zeros((12, 3))
    with pytest.raises(ValueError, match="shapes"):
        coeffs.inverse()
