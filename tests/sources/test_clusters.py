"""The cluster finder, against profiles drawn independently and against real catalogues."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.modeling.models import Gaussian2D
from scipy import fft, integrate

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests import real_data
from tests.real_data import catalogue, near, needs_data
from tests.skies import blank_healpix, rms
from tests.surveys import Bands, Field, nearest

FINDER = cw.ClusterFinder()
XY, SIZES = np.array([[70.3, 80.6], [180.2, 60.1], [150.7, 180.4]]), np.array([1.5, 3.0, 7.0])


@pytest.fixture(scope="module")
def survey():
    """Three bands with clusters of S/N 30 and two bright sources; the maps, and each Y5R500."""
    bands = Bands(field := Field(256, 0.7))
    modes, totals = bands.background.copy(), []
    for xy, size in zip(XY, SIZES, strict=True):
        totals.append(30 * bands.ideal(bands.cluster(size), modes)[1])
        modes += field.points(xy[None], totals[-1]) * bands.cluster(size)
    for xy, index in ([60, 190], -0.7), ([200, 125], 3.5):
        template = bands.power_law(index)
        modes += field.points(np.array([xy]), 500 * bands.ideal(template, modes)[1]) * template
    return bands.maps(modes), np.array(totals) * 0.7**2 * u.arcmin**2


@pytest.fixture
def y_map():
    field = Field(200, 0.7)
    noise = field.sky(field.draw(1e-10), 1.5, unit="y", frequency=None)
    return noise, cw.add_clusters(noise, [(60.2, 120.7)], 2e-4, 4 * u.arcmin)


def test_one_cluster_is_one_row_and_no_source_is_one(survey):
    maps, totals = survey
    table = FINDER(maps)
    assert len(table) == 3
    found, distance = nearest(table, XY)
    assert distance.max() < 1
    assert np.all(found["snr"] > 25)
    for name, truth in ("theta500", SIZES * u.arcmin), ("y5r500", totals):
        assert np.all(abs(found[name] - truth) < 3 * found[f"{name}_err"])
        assert np.all(found[f"{name}_err"] < 0.4 * truth)


def test_forced_measurement_and_significance(survey):
    maps, totals = survey
    table = FINDER.measure(maps, [*XY, (999, 999)], theta500=[*SIZES, 2] * u.arcmin)
    assert u.allclose(table["y5r500"][:3], totals, rtol=0.12)
    assert np.isnan(table["y0"][3])
    snr, error = FINDER.significance(maps)
    assert snr.data[81, 70] == pytest.approx(table["snr"][0], rel=0.3)
    assert error.temperature_scale == "y"


def test_added_clusters_are_those_drawn_mode_by_mode():
    def pressure(r):
        return (1.177 * r) ** -0.3081 * (1 + (1.177 * r) ** 1.051) ** (-5.1824 / 1.051)

    volume, column = (integrate.quad(lambda r, n=n: r**n * pressure(r), 0, 5)[0] for n in (2, 0))
    bands = Bands(field := Field(128, 0.7))
    total = 1e-4 * 2 * np.pi * volume / column * (3 / 0.7) ** 2
    modes = field.points(XY[:1], total) * bands.cluster(3)
    for ours, right in zip(
        cw.add_clusters(bands.maps(0 * modes), XY[:1], 1e-4, 3 * u.arcmin),
        fft.ifft2(modes).real,
        strict=True,
    ):
        np.testing.assert_allclose(ours.data, right, atol=0.02 * abs(right).max())


def test_removal_completeness_and_storage(y_map):
    noise, sky = y_map
    table = FINDER(sky)
    assert abs(table["y0"][0] - 2e-4) < 3 * table["y0_err"][0]
    cw.write_asdf({"clusters": table, "finder": FINDER}, "all.asdf")
    stored = cw.read_asdf("all.asdf")
    assert repr(stored["finder"]) == repr(FINDER)
    left = cw.remove_sources(sky, stored["clusters"], method="subtract").data - noise.data
    assert rms(left) < 0.1 * rms(sky.data - noise.data)
    assert cw.remove_sources(sky, table).mask[121, 69]
    result = cw.completeness(FINDER, noise, [3e-6, 2e-4], theta500=2 * u.arcmin, count=6, rng=0)
    assert result["completeness"].tolist() == [0, 1]


def test_another_profile_and_one_size(y_map):
    def beta_model(r):
        return (1 + (r / 0.3) ** 2) ** -1.5

    sky = cw.add_clusters(y_map[0], [(90, 90)], 1e-4, 3 * u.arcmin, profile=beta_model)
    (row,) = cw.ClusterFinder(theta500=3 * u.arcmin, profile=beta_model)(sky)
    assert abs(row["y0"] - 1e-4) < 3 * row["y0_err"] < 2e-5


def test_the_sphere_in_memory_and_through_dask():
    blank = blank_healpix(64, unit="y", beam=2 * u.deg)
    places = SkyCoord([45, 0, 200], [41.8, 90, -10], unit="deg", frame="galactic")
    sky = cw.add_clusters(cw.simulate_noise(1e-7, like=blank, rng=0), places, 4e-5, 1.5 * u.deg)
    table = FINDER(sky)
    assert len(cw.crossmatch(table, places, radius=0.3 * u.deg)) == len(table) == 3
    np.testing.assert_allclose(FINDER(sky.with_data(da.from_array(sky.data)))["y0"], table["y0"])


def test_the_command(y_map, capsys):
    y_map[1].write("y.fits")
    axes = {"CTYPE1": "LX", "CTYPE2": "LY", "CDELT1": 2e4, "CDELT2": 2e4, "CRPIX1": 2, "CRPIX2": 2}
    fits.writeto("half.fits", np.full((3, 3), 0.5), fits.Header(axes))
    line = "clusters y.fits --theta500 3arcmin,5arcmin --transfer half.fits -o c.fits --plot c.png"
    assert main(line.split()) == 0
    assert "Found 1 cluster" in capsys.readouterr().out
    assert cw.read_catalogue("c.fits")["y0"][0] == pytest.approx(2 * 2e-4, rel=0.25)


def test_a_transfer_is_stored_only_as_a_model():
    cw.write_asdf({"finder": cw.ClusterFinder(transfer=Gaussian2D(x_stddev=9))}, "a.asdf")
    assert cw.read_asdf("a.asdf")["finder"].transfer(9, 0) == pytest.approx(np.exp(-0.5))
    with pytest.raises(TypeError, match="astropy model"):
        cw.write_asdf({"finder": cw.ClusterFinder(transfer=lambda lx, ly: 1)}, "b.asdf")


def test_bad_input_is_explained(y_map):
    with pytest.raises(ValueError, match="unit='y'"):
        FINDER(y_map[0].with_data(y_map[0].data, unit=None, temperature_scale=None))
    with pytest.raises(u.UnitsError, match="theta500"):
        cw.ClusterFinder(theta500=3)
    with pytest.raises(ValueError, match="c500"):
        cw.ClusterFinder(profile=(1, 2))


@needs_data
def test_abell_520_in_a_small_cutout():
    (row,) = FINDER(real_data.abell_520())
    assert row["sky_centroid"].separation(SkyCoord("04h54m07s +02d55m")) < 2 * u.arcmin


@needs_data
def test_coma_and_its_neighbours():
    table = FINDER(real_data.coma_bands())
    coma = SkyCoord("12h59m48s +27d56m")
    assert np.sum(table["sky_centroid"].separation(coma) < 1 * u.deg) == 1
    assert near(table["sky_centroid"], catalogue("psz2")["coord"], 3 * u.arcmin).sum() >= 8
    assert max(abs(real_data.psz2_pulls(table))) < 2
