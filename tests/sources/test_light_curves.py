"""Light curves of mock epochs, and of VAST's beside Selavy's fluxes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from astropy.time import Time
from scipy import stats

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests import crowds, deep
from tests.real_data import needs_data


@pytest.fixture
def few(rng):
    return crowds.epochs(rng, 3, side=80)


def test_steady_sources_in_unequal_epochs_have_even_chances(rng):
    curves = cw.light_curves(*crowds.epochs(rng, 6, side=240))
    sources, flux, error = (
        curves.variability,
        *(curves.table[name].value.reshape(-1, 6) for name in ("flux_density", "flux_density_err")),
    )
    assert stats.kstest(sources["chance"], "uniform").pvalue > 1e-3
    np.testing.assert_allclose(sources["v"], flux.std(axis=1, ddof=1) / flux.mean(axis=1))
    # As Swinbank et al. (2015) write it.
    w = error**-2
    eta = 6 / 5 * (np.mean(w * flux**2, 1) - np.mean(w * flux, 1) ** 2 / np.mean(w, 1))
    np.testing.assert_allclose(sources["eta"], eta, rtol=1e-6)


def test_rows_run_by_source_and_time_and_a_missed_epoch_counts_for_nothing(few, tmp_path):
    maps, coords, _ = few
    maps[1] = maps[1].with_mask(maps[1].coords.separation(coords[0]) < 8 * u.arcsec)
    maps[0].meta.update({"MJD-OBS": 60002.0, "TIMESYS": "TT"})
    maps[1].meta["DATE-OBS"] = "2023-02-25T00:00:00"
    maps[2].wcs.wcs.mjdavg = 60001.0
    curves = cw.light_curves(maps, QTable({"coord": coords, "v": np.arange(len(coords))}))
    assert curves.table["epoch"][:4].tolist() == [1, 2, 0, 1]
    assert curves.table["id"][:4].tolist() == [1, 1, 1, 2]
    expected = [60000, 60001, 60002 - 69.184 / 86400]
    np.testing.assert_allclose(curves.table["time"][:3].utc.mjd, expected, atol=1e-8, rtol=0)
    first = curves.variability[0]
    assert (first["epochs"], first["input_v"]) == (2, 0)
    assert first["chance"] == pytest.approx(stats.chi2.sf(first["eta"], 1))
    cw.write_asdf({"curves": curves}, tmp_path / "curves.asdf")
    stored = cw.read_asdf(tmp_path / "curves.asdf")["curves"]
    assert np.all(abs(stored.table["time"] - curves.table["time"]) < 1 * u.ms)
    assert stored.variability["eta"].tolist() == curves.variability["eta"].tolist()
    assert [ax.get_title()[:2] for ax in stored.plot(rows=[1, 0])] == ["2:", "1:"]


def test_pixel_positions_are_the_first_epochs(few):
    maps, coords, times = few
    places = np.column_stack(maps[0].wcs.world_to_pixel(coords))
    ours, theirs = (cw.light_curves(maps, one, times).table for one in (places, coords))
    assert u.allclose(ours["flux_density"], theirs["flux_density"], atol=1e-6 * u.Jy)


def test_epochs_that_cannot_be_compared_are_refused(few):
    maps, coords, times = few
    with pytest.raises(ValueError, match="Epoch 0 has no DATE-OBS"):
        cw.light_curves(maps, coords)
    with pytest.raises(ValueError, match="3 epochs and 2 times"):
        cw.light_curves(maps, coords, times[:2])
    with pytest.raises(TypeError, match="astropy Time"):
        cw.light_curves(maps, coords, [1, 2, 3])
    with pytest.raises(ValueError, match="differ in their unit or their pixels"):
        cw.light_curves([sky.with_data(sky.data, unit="K") for sky in maps], coords, times)
    maps[0].frequency, maps[1].frequency = [1, 2] * u.GHz
    with pytest.warns(cw.MetadataWarning, match="will pass for variability"):
        cw.light_curves(maps, coords, times)


def test_u_keeps_the_first_epochs_convention(few):
    (sky, *_), coords, times = few
    stokes = cw.StokesMap(None, sky, sky, convention="iau")
    table = cw.light_curves([stokes, stokes.to_convention("cosmo")], coords, times[:2]).table
    assert u.allclose(*table["u_flux_density"].reshape(-1, 2).T)


def test_the_command(few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    maps, coords, _ = few
    for number, sky in enumerate(maps[:2]):
        sky.write(f"{number}.fits")
    cw.write_table(QTable({"coord": coords}), "at.ecsv")
    start = ["measure", "0.fits", "1.fits", "at.ecsv", "--epochs", "--times=60001,60000.5"]
    for name in "curves.ecsv", "curves.fits", "curves.vot", "curves.csv":
        assert main([*start, "-o", name]) == 0
        assert QTable.read(name)["epoch"][:2].tolist() == [1, 0]
    assert Time(QTable.read("curves.ecsv")["time"])[0].mjd == 60000.5


@needs_data
def test_vast_agrees_with_selavy_and_has_limits_where_a_source_is_gone():
    curves, selavy = deep.vast_curves()
    there, table = np.isfinite(selavy), curves.table
    np.testing.assert_allclose(table["flux_density"].value[there], selavy[there], rtol=0.01)
    assert np.all(abs(table["snr"][~there]) < 3)
    assert np.all(table["flux_density_limit"][~there] < 0.1 * u.Jy)
    assert np.array_equal(curves.variability["v"] > 0.01, ~there.reshape(-1, 4).all(axis=1))
