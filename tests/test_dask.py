"""Lazy maps give what maps in memory give, on threads and on a cluster."""

import os
import signal
from functools import partial
from pathlib import Path

import astropy.units as u
import dask
import dask.array as da
import healpy as hp
import numpy as np
import pytest
from astropy.nddata import InverseVariance
from distributed import Client, LocalCluster, SchedulerPlugin

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests.benchmarks.tools import peak_allocation
from tests.skies import PlanckPatch, blank_healpix, image_wcs


@pytest.fixture(scope="module")
def sky():
    blank = blank_healpix(512, unit="uK_CMB", beam=0.5 * u.deg, frequency=100 * u.GHz)
    noisy = cw.simulate_sky("lcdm", like=blank, noise=np.linspace(20, 40, blank.data.size), rng=0)
    sky = noisy + cw.simulate_sources(50, like=blank, faintest=20 * u.Jy, rng=0)[0]
    return sky.with_data(
        sky.data.astype("f4"),
        uncertainty=noisy.uncertainty.array.astype("f4"),
        mask=np.arange(sky.data.size) // 5000 % 40 == 0,
    )


@pytest.fixture(scope="module")
def catalogue(sky):
    return cw.WaveletSourceFinder()(sky)


def same_table(first, second, rtol=0):
    for name in "snr", "flux", "x_centroid", "flags":
        np.testing.assert_allclose(first[name], second[name], rtol=rtol)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("this step should have stayed lazy")


@pytest.mark.parametrize(
    ("order", "name"),
    [
        ("nested", "a.asdf"),
        ("ring", "a.asdf"),
        ("ring", "a.fits"),
        ("nested", None),
        ("ring", None),
    ],
)
def test_lazy_maps_give_the_same_results(sky, order, name):
    sky = sky.reorder(order)
    sky.write(name or "unused.fits")
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = (
            cw.read_map(name, lazy=True)
            if name
            else sky.with_data(da.from_array(sky.data, 700_001), uncertainty=sky.uncertainty)
        )
        coeffs = cw.SphericalHaar(4, weights="uniform").forward(lazy)
        back = coeffs.inverse()
    assert (lazy.order, type(back.data)) == (order, da.Array)
    np.testing.assert_array_equal(coeffs.details[0], cw.SphericalHaar(4).forward(sky).details[0])
    np.testing.assert_allclose(back.compute().filled(), sky.filled(), atol=0.01)
    clean, expected = cw.denoise(lazy), cw.denoise(sky)
    clean.write("clean.fits")
    assert isinstance(clean.data, da.Array)
    np.testing.assert_array_equal(
        hp.read_map("clean.fits", nest=order == "nested"), expected.filled(hp.UNSEEN)
    )
    np.testing.assert_array_equal(
        cw.scale_power(lazy, patches=1)["z"], cw.scale_power(sky, patches=1)["z"]
    )


@pytest.mark.filterwarnings("ignore:About .* of the map is exactly 0")
@pytest.mark.parametrize("padded", [False, True])
def test_a_ring_file_is_worked_on_without_a_shuffle(padded, rng, monkeypatch):
    """One holds whole belts of the sky at once: 2.7 GB at nside 8192."""
    values = rng.standard_normal(12 * 512**2, "f4")
    values[: 300_000 * padded], values[-9] = 0, np.nan
    sky = cw.HealpixMap(values, order="ring", unit="uK", beam=0.5 * u.deg)
    sky.write("a.fits")
    lazy = cw.read_map("a.fits", lazy=True)
    np.testing.assert_array_equal(lazy.filled(7), np.nan_to_num(values, nan=7))

    monkeypatch.setattr("astro_cmbwave.geometry._lazy_order._gather", refuse_to_compute)
    lazy = cw.read_map("a.fits", lazy=True)
    with pytest.raises(AssertionError, match="stayed lazy"):
        lazy.data.compute()
    cw.denoise(lazy).write("clean.fits")
    np.testing.assert_allclose(
        cw.read_map("clean.fits").filled(), cw.denoise(sky).filled(), atol=1e-5
    )
    finder = cw.WaveletSourceFinder(snr=4)
    same_table(finder(lazy), finder(sky))
    np.testing.assert_allclose(cw.scale_power(lazy)["power"], cw.scale_power(sky)["power"])
    assert cw.compress(lazy, rms_error=0.1).rms_error.value <= 0.1


def test_healpys_rows_of_1024_and_images_are_read_lazily(sky, rng):
    hp.write_map("rows.fits", [sky.data, -sky.data], coord="G", dtype=np.float32)
    np.testing.assert_array_equal(cw.read_map("rows.fits", field=1, lazy=True).data, -sky.data)
    patch = PlanckPatch(1100)
    image = patch.background(rng) + patch.sources(patch.scattered(rng, 60), 20 * patch.flux_error)
    for centre in (0, 0), (0, 70):  # its own pixels, and regridded
        cw.FlatMap(
            image, wcs=image_wcs(image.shape, 1.7 / 60 * (1 if centre[1] else 0.1), centre)
        ).write("image.fits", overwrite=True)
        finder = cw.WaveletSourceFinder(fwhm=patch.fwhm)
        same_table(finder(cw.read_map("image.fits", lazy=True)), finder(cw.read_map("image.fits")))


def test_a_file_that_changes_or_cannot_be_mapped_is_named():
    sky = blank_healpix(2)
    sky.write("a.fits")
    sky.write("a.fits.gz")
    lazy = cw.read_map("a.fits", lazy=True)
    os.utime("a.fits", (1, 1))
    with pytest.raises(OSError, match="has changed"):
        lazy.compute()
    with pytest.raises(cw.FileFormatError, match="cannot be read lazily"):
        cw.read_map("a.fits.gz", lazy=True)


class KillAWorker(SchedulerPlugin):
    """A scheduler plugin that kills the worker of the third tile as soon as it has it."""

    name = "kill-a-worker"

    def __init__(self, scheduler, pids):
        self.scheduler, self.pids, self.seen = scheduler, pids, 0

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "processing" and "on_tile" in str(key):
            self.seen += 1
            if self.seen == 3:
                os.kill(self.pids[self.scheduler.tasks[key].processing_on.address], signal.SIGKILL)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_cluster_gives_the_same_even_if_a_worker_dies(sky, catalogue):
    sky.write("sky.fits")
    small = sky.to_healpix(8)
    with (
        LocalCluster(
            2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        lazy = small.with_data(da.from_array(small.data), uncertainty=small.uncertainty)
        remote = cw.null_test(lazy, "lcdm", simulations=30, rng=1).simulated_z
        pids = client.run(os.getpid)
        cluster.scheduler.add_plugin(KillAWorker(cluster.scheduler, pids))
        assert (
            main(
                ["sources", "sky.fits", "--scheduler", cluster.scheduler_address, "-o", "out.asdf"]
            )
            == 0
        )
        assert set(pids.values()) - set(client.run(os.getpid).values())
    # A kernel that a worker loads from the cache may round otherwise than one just compiled.
    same_table(cw.read_asdf("out.asdf")["sources"], catalogue, rtol=1e-6)
    np.testing.assert_allclose(
        remote, cw.null_test(small, "lcdm", simulations=30, rng=1).simulated_z, atol=1e-9
    )


def test_opening_a_table_lazily_copies_none_of_it(tmp_path):
    sky = cw.HealpixMap(np.ones(12 * 512**2, np.float32), unit="uK", uncertainty=1)
    sky.write(path := tmp_path / "sky.fits")
    cw.read_map(path, lazy=True)  # loads the modules
    assert peak_allocation(lambda: cw.read_map(path, lazy=True)) < sky.data.nbytes / 2


@pytest.mark.parametrize("kind", ["ring", "nested", "image"])
def test_a_lazy_map_goes_into_asdf_without_being_loaded(kind, rng, monkeypatch):
    values = rng.normal(size=(1100, 30) if kind == "image" else 3072).astype("f4")
    make = cw.FlatMap if kind == "image" else partial(cw.HealpixMap, order=kind)
    sky = make(values, mask=values > 2, uncertainty=abs(values) + 1)
    lazy = make(
        da.from_array(values, 256),
        mask=da.from_array(sky.mask),
        uncertainty=da.from_array(abs(values) + 1),
    )
    monkeypatch.setattr(cw.SkyMap, "compute", None)
    cw.write_asdf({"before": np.arange(9), "map": lazy, "after": sky}, "lazy.asdf")
    tree = cw.read_asdf("lazy.asdf")
    for back in tree["map"], tree["after"], cw.read_map("lazy.asdf", lazy=True):
        np.testing.assert_array_equal(
            [back.data, back.mask, back.uncertainty.array],
            [values, sky.mask, sky.uncertainty.array],
        )
    assert (tree["before"].tolist(), [p.name for p in Path().iterdir()]) == (
        list(range(9)),
        ["lazy.asdf"],
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda sky: 2 * sky - sky / (3 * u.s) * u.s + np.arange(sky.data.size) * u.uK,
        lambda sky: sky.to("mK_RJ"),
        lambda sky: sky.with_data(sky.data, uncertainty=2 * u.mK).with_mask(False),
        lambda sky: -sky.with_data(sky.data, uncertainty=sky * sky / u.uK),
    ],
)
def test_work_on_the_pixels_of_a_lazy_ring_map_needs_no_reordering(rng, change):
    values, noise = rng.normal(size=(2, 3072)).astype("f4")
    options = {"order": "ring", "unit": "uK_CMB", "frequency": 100 * u.GHz}
    sky = cw.HealpixMap(values, uncertainty=InverseVariance(noise**2), mask=values > 2, **options)
    sky.write("ring.fits")
    found, expected = change(cw.read_map("ring.fits", lazy=True)), change(sky)
    nested = found.reorder("nested")
    for array in nested.data, nested.mask, nested.uncertainty.array:
        needed = array.dask.cull_layers([array.name]).layers
        assert not any(name.startswith(("ring-of", "nested-of")) for name in needed)
    assert (found.unit, found.data.dtype) == (expected.unit, expected.data.dtype)
    good = ~expected.mask
    np.testing.assert_allclose(found.filled(), expected.filled(), rtol=1e-5)
    sigmas = (np.asarray(one.uncertainty.array)[good] for one in (found, expected))
    np.testing.assert_allclose(*sigmas, rtol=1e-5)
