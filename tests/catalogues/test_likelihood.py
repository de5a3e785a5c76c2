import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable
from scipy import stats

import astro_cmbwave as cw
from tests.catalogues.mock import RADIUS, SHARE, bayes, calibration, likelihood, mock, right


@pytest.fixture(scope="module")
def one():
    return mock(0)


@pytest.fixture(scope="module")
def match(one):
    return likelihood(*one[:2], prior="flux")


def test_it_learns_what_the_bayes_rule_is_told(one, match):
    (best, probability), table = bayes(one), match.table
    is_right = right(one, table["catalogue_index"])
    assert is_right.sum() >= 0.98 * right(one, best).sum()
    assert np.std(table["probability"] - probability) < 0.05
    assert abs(calibration(table["probability"], is_right)).max() < 0.05
    assert abs(calibration(table["probability_any"], one.truth >= 0)).max() < 0.08
    assert table.meta["counterpart_share"] == pytest.approx(SHARE, abs=0.05)
    assert match.expected_false == pytest.approx(len(match) - is_right.sum(), rel=0.08)


def test_the_candidates_add_up(one, match):
    pairs, table = match.candidates, match.table
    sums = np.bincount(pairs["source_index"], pairs["probability"], len(table))
    np.testing.assert_allclose(sums, table["probability_any"], atol=2e-3)
    first = pairs[np.unique(pairs["source_index"], return_index=True)[1]]
    assert first["is_match"].all()
    for name in "catalogue_index", "catalogue_flux", "probability":
        np.testing.assert_array_equal(first[name], match.matches[name])
    east, north = SkyCoord(pairs["catalogue_ra"], pairs["catalogue_dec"]).spherical_offsets_to(
        one.sources["coord"][pairs["source_index"]]
    )
    assert u.allclose(
        [pairs["offset_east"], pairs["offset_north"]], [east, north], atol=0.2 * u.arcsec
    )


def test_a_useless_prior_changes_nothing_and_a_magnitude_is_as_good_as_a_flux(one, match):
    bare, useless = likelihood(*one[:2]).table, likelihood(*one[:2], prior="useless").table
    np.testing.assert_allclose(useless["probability"], bare["probability"], atol=1e-4)
    assert useless.meta["match_prior"] == "useless (uninformative)"
    magnitudes = likelihood(*one[:2], prior=-2.5 * np.log10(one.catalogue["flux"].value) * u.mag)
    np.testing.assert_allclose(
        magnitudes.table["probability"], match.table["probability"], atol=0.02
    )


def test_counterparts_that_are_either_bright_or_faint():
    one = mock(1, bright=lambda rng, n: rng.choice([-1.5, 1.5], n) + rng.normal(0, 0.4, n))
    best = bayes(one, lambda x: np.log(stats.norm.pdf(abs(x), 1.5, 0.4) / 2 / stats.norm.pdf(x)))[0]
    table = likelihood(*one[:2], prior="flux").table
    assert right(one, table["catalogue_index"]).sum() > 0.95 * right(one, best).sum()


def test_blanks_in_the_prior_are_a_class_of_their_own(one, rng):
    blank = rng.random(len(one.catalogue)) < 0.9
    blank[one.truth[one.truth >= 0]] = False
    table = likelihood(*one[:2], prior=MaskedColumn(np.ones(len(blank)), mask=blank)).table
    assert right(one, table["catalogue_index"]).sum() > 0.75 * np.sum(one.truth >= 0)


@pytest.mark.parametrize("cover", ["strips", "cones"])
def test_partial_coverage_biases_neither_the_density_nor_the_share(one, match, cover):
    rows = SkyCoord(one.catalogue["ra"], one.catalogue["dec"])
    if cover == "strips":  # 24′ wide, over a third of the field
        kept, inside = (
            abs(c.dec.arcmin % 72 - 36) < reach
            for c, reach in ((rows, 12), (one.sources["coord"], 9))
        )
    else:  # as from a cone search round some of the sources
        inside = np.arange(len(one.truth)) < 1000
        kept = rows.match_to_catalog_sky(one.sources["coord"][inside])[1] < RADIUS
    table = likelihood(
        one.sources[inside | (cover == "strips")], one.catalogue[kept], prior="flux"
    ).table
    part = table[inside] if cover == "strips" else table
    assert np.mean(
        part["probability_any"] - match.table["probability_any"][inside]
    ) == pytest.approx(0, abs=0.05)
    assert table.meta["counterpart_share"] == pytest.approx(SHARE, abs=0.15)


def test_the_density_is_local():
    sparse, dense = mock(2, 1500, 100_000), mock(3, 1500, 100_000)
    kept = np.isin(np.arange(len(sparse.catalogue)), sparse.truth) | (
        sparse.catalogue["useless"] > 1.3
    )
    moved = sparse.catalogue[kept]
    moved["ra"] += 90 * u.deg
    sources = [sparse.sources["coord"].ra + 90 * u.deg, dense.sources["coord"].ra]
    table = likelihood(
        SkyCoord(
            np.concatenate(sources),
            np.concatenate([one.sources["coord"].dec for one in (sparse, dense)]),
        ),
        QTable(
            {name: np.concatenate([moved[name], dense.catalogue[name]]) for name in ("ra", "dec")}
        ),
        source_error=np.concatenate([one.sources["position_err"] for one in (sparse, dense)]),
    ).table
    for half, one in (table[:1500], sparse), (table[1500:], dense):
        assert half["probability_any"].mean() == pytest.approx(np.mean(one.truth >= 0), abs=0.05)


def test_false_matches_are_as_many_as_at_shifted_positions(one):
    match = likelihood(*one[:2], prior="flux", min_probability=0.5)
    assert match.matches["probability"].min() >= 0.5
    lonely = match.table["matched"][one.truth < 0]
    assert lonely.mean() == pytest.approx(
        match.chance_rate, abs=3 * (lonely.mean() / len(lonely)) ** 0.5
    )


def test_a_crowd_hides_neither_an_offset_nor_errors_that_are_too_small():
    report = likelihood(*mock(4, offset=0.3, understated=1.3)[:2], prior="flux").astrometry
    assert np.all(abs(report["offset"] - [0, 0.3] * u.arcmin) < 3.5 * report["offset_err"])
    assert np.all(report["offset_err"] < 0.04 * u.arcmin)
    np.testing.assert_allclose(report["ratio"], 1.3, atol=0.1)


def test_counterparts_far_outside_their_errors_are_learnt_of(rng):
    one = mock(5, bright=lambda rng, n: rng.normal(4, 1, n))
    strays = rng.random(len(one.truth)) < 0.15
    moves = rng.normal(size=(2, len(strays))) * strays * 2.5 * u.arcmin
    one.sources["coord"] = one.sources["coord"].spherical_offsets_by(*moves)
    table = likelihood(*one[:2], prior="flux", radius=12 * u.arcmin).table
    is_right = right(one, table["catalogue_index"])
    assert 0.05 < table.meta["stray_share"] < 0.3
    assert np.sum(is_right & (table["probability"] < 0.02)) <= 3
    assert table["probability"].sum() == pytest.approx(is_right.sum(), rel=0.02)


def test_the_errors_add_in_quadrature(one):
    sources, catalogue = one.sources[:200], one.catalogue.copy()
    catalogue["e"] = np.full(len(catalogue), 24) * u.arcsec
    split = likelihood(
        sources,
        catalogue,
        source_error=0.3 * u.arcmin,
        catalogue_error="e",
        systematic=1.2 * u.arcmin,
    )
    whole = likelihood(sources, catalogue, source_error=1.3 * u.arcmin)
    np.testing.assert_allclose(split.table["probability"], whole.table["probability"], atol=1e-6)


def test_earlier_probabilities_are_kept_apart():
    places = SkyCoord([10, 20], [0, 0], unit="deg")
    first = likelihood(
        QTable({"c": places, "probability": [7, 8]}), places, systematic=1 * u.arcsec
    )
    assert first.table["source_probability"].tolist() == [7, 8]
    second = cw.crossmatch(first.table, places, radius=RADIUS, prefix="b_")
    np.testing.assert_array_equal(second.table["catalogue_probability"], first.table["probability"])
    assert "probability" not in second.table.colnames
    assert second.expected_false == 0


@pytest.mark.parametrize(("count", "rows"), [(0, 0), (0, 5), (3, 0), (1, 1), (5, 2), (5, 5)])
def test_short_lists(count, rows):
    places = SkyCoord(10.0 * np.arange(5), np.zeros(5), unit="deg")
    catalogue = QTable({"c": places, "flux": np.arange(5.0)})[:rows]
    match = likelihood(places[:count], catalogue, prior="flux", systematic=1 * u.arcmin)
    assert np.sum(match.table["probability"] > 0.99) == len(match) == min(count, rows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "best"}, "'nearest' or 'likelihood'"),
        ({"method": "nearest", "prior": "bare"}, "need the method"),
        ({"source_error": None}, "source_error="),
        ({"source_error": 1.0}, "must be an angle"),
        ({"source_error": 0 * u.deg}, "systematic="),
        ({"source_error": -1 * u.deg}, "negative"),
        ({"source_error": np.nan * u.deg}, "is blank"),
        ({"source_error": [1, 2] * u.deg}, "each of the 3"),
        ({"catalogue_error": "bare"}, "'bare' must be an angle"),
        ({"prior": "S1400"}, "choose from c, bare, name"),
        ({"prior": "name"}, "no plain numbers"),
        ({"systematic": [1, 2, 3] * u.deg}, "one finite angle"),
        ({"min_probability": 50}, "from 0 to 1"),
    ],
)
def test_bad_options(options, message):
    places = SkyCoord([1, 2, 3], [0, 0, 0], unit="deg")
    catalogue = QTable({"c": places, "bare": [1, 2, 3], "name": list("abc")})
    with pytest.raises((TypeError, ValueError, u.UnitsError), match=message):
        likelihood(places, catalogue, **{"source_error": 1 * u.arcmin} | options)


def test_blank_errors_warn(one):
    sources = one.sources[:50].copy()
    sources["position_err"][3] = np.nan
    with pytest.warns(cw.MetadataWarning, match="blank in 1 row"):
        assert np.isfinite(likelihood(sources, one.catalogue).table["probability"]).all()


@pytest.mark.parametrize(("epochs", "scatter"), [(3, 0), (3, 3), (30, 1)])
def test_repeated_detections_share_their_objects_probability(epochs, scatter, rng):
    once = mock(rng.integers(1000), 400, 12_000)
    rows = once.catalogue[np.arange(len(once.catalogue)).repeat(epochs)]
    for axis in "ra", "dec":
        rows[axis] += rng.normal(0, scatter, len(rows)) * u.arcsec
    with pytest.warns(cw.MetadataWarning, match="one row for each object"):
        repeated = likelihood(once.sources, rows).table["probability_any"]
    single = likelihood(once.sources, once.catalogue).table["probability_any"]
    assert repeated.mean() == pytest.approx(single.mean(), abs=0.15)
