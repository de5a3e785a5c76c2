from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

import astro_cmbwave as cw
from tests.paper import results
from tests.skies import rms, xy_of


@pytest.mark.parametrize("ell", results.TABLE_1)
def test_table_1(ell):
    np.testing.assert_allclose(results.table_1(ell), results.TABLE_1[ell], atol=5)
    np.testing.assert_allclose(results.table_1_realised(ell), results.TABLE_1[ell], atol=5)


@pytest.mark.parametrize("snr", [2, 4, 6])
def test_table_2(snr):
    haar, db4 = (
        np.array([results.table_2(snr, name, size) for size in results.SIZES])
        for name in ("haar", "db4")
    )
    assert np.all(db4[:, 0] < haar[:, 0])
    assert np.all(db4[:, 0] < results.TABLE_2[snr, "db4"][0])
    assert np.all(np.diff(haar[:, 0]) > 0)  # smaller sources are harder
    ripples = np.concatenate([haar[:, 1], db4[:, 1]])
    assert np.all((ripples > 0.10) & (ripples < 0.17))


@pytest.mark.parametrize("area", [0.5, 2, 5])
@pytest.mark.parametrize("correlation", [0, 0.12, 0.2])
def test_detection_curves(area, correlation):
    rates = results.detection_rates(area, correlation, trials=8)
    faint, bright, false = np.transpose([rates[k] for k in results.CUTS])
    assert np.all(np.diff(faint) < 0)
    assert np.all(np.diff(false) < 0)
    assert faint[0] > (0.75 if correlation else 0.8)
    assert np.all(bright > (0.88 if correlation else 0.93))
    assert false[1] < 0.012
    # The plain cuts find fewer; at 1σ with many more errors, at 3σ with fewer.
    assert rates["1 sigma"][0] < faint[0]
    assert rates["3 sigma"][1] < bright[2]
    assert rates["3 sigma"][2] < false[0] < rates["1 sigma"][2] / 4


@pytest.mark.parametrize("snr", results.TABLE_3)
def test_table_3(snr):
    (estimated, _), (known, kept) = results.table_3(snr)
    residual, paper_kept = results.TABLE_3[snr]
    assert known <= estimated <= residual
    assert kept == pytest.approx(paper_kept, abs=8)


def test_z4_tells_the_two_spectral_indices_apart():
    flat, tilted = results.dmr_like_z(1.0), results.dmr_like_z(0.5)
    assert stats.mannwhitneyu(flat[:, 0], tilted[:, 0]).statistic / 1000**2 > 0.85
    z4, z5, z6 = flat.mean(axis=0)
    assert z4 > 5 > z5 > 1 > z6 > 0


def test_the_papers_case_compresses_25_times():
    truth, sky, noise = results.cdm_cube(0.7)
    cw.compress(sky.with_data(sky.data.astype("f4")), denoise=True, noise=noise).write("small.asdf")
    assert Path("small.asdf").stat().st_size < 4 * 98304 / 25
    assert rms(cw.read_map("small.asdf") - truth) < 0.65 * noise.value


def test_the_papers_finder_gives_a_table_and_screens_patches(rng):
    truth = [(40.3, 50.6), (200.1, 30.4)]
    image = cw.add_sources(rng.normal(size=(256, 256)), truth, [600, 400], fwhm=4.7)
    table = cw.WaveletSourceFinder(method="sureshrink")(image)
    np.testing.assert_allclose(xy_of(table[:2]), truth, atol=0.7)
    np.testing.assert_allclose(table["flux"][:2], [600, 400], rtol=0.25)
    plain, screened = (
        cw.WaveletSourceFinder(method="sureshrink", screen=z).source_field(image)[1]
        for z in (None, 8)
    )
    assert plain[128:].any()
    np.testing.assert_array_equal(screened, plain & (np.arange(256) < 128)[:, None])


def test_the_papers_finder_on_the_sphere(sphere, rng):
    sky = sphere(6, lambda n: rng.normal(size=n), unit="mK", beam=4 * u.deg)
    truth = sky.coords[1000 :: sky.data.size // 8]
    finder = cw.WaveletSourceFinder(method="sureshrink", snr=12)
    table = finder(cw.add_sources(sky, truth, 300 * u.mK))
    assert len(cw.crossmatch(table, truth, radius=2 * u.deg)) == 8
