import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import astro_cmbwave as cw
from astro_cmbwave.compression._compressed import _digest
from tests.skies import blank_healpix, image_wcs

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and fork")
WRITERS = {
    "a.fits": "cw.HealpixMap(np.ones(49152)).write",
    "a.fits.gz": "cw.HealpixMap(np.random.default_rng(0).random(49152)).write",
    "image.fits": "cw.FlatMap(np.ones((300, 300))).write",
    "a.asdf": "cw.HealpixMap(np.ones(49152)).write",
    "a.csv": "lambda *a, **k: cw.write_table(Table({'a': np.arange(50000)}), *a, **k)",
}


@posix_only
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("killed", [False, True])
def test_a_full_disk_or_a_kill_leaves_the_old_file(name, killed):
    """A limit on file size stops the write part way: with an error, or with a fatal signal."""
    Path(name).write_text("old")
    code = f"""
import resource, signal, numpy as np, astro_cmbwave as cw
from astropy.table import Table
signal.signal(signal.SIGXFSZ, signal.{"SIG_DFL" if killed else "SIG_IGN"})
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
({WRITERS[name]})({name!r}, overwrite=True)
"""
    done = subprocess.run(
        [sys.executable, "-B", "-c", code], capture_output=True, text=True, check=False
    )
    assert Path(name).read_text() == "old"
    if killed:
        assert done.returncode == -signal.SIGXFSZ
    else:
        assert "Nothing was changed" in done.stderr.splitlines()[-1]
        assert [path.name for path in Path().iterdir()] == [name]


def test_nothing_is_overwritten_unasked():
    sky = blank_healpix(1)
    for name in "a.fits", "a.asdf":
        Path(name).write_text("old")
        with pytest.raises(FileExistsError, match="overwrite=True"):
            sky.write(name)
        assert Path(name).read_text() == "old"
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        sky.write("no/a.fits")
    with pytest.raises(FileNotFoundError, match="no file"):
        cw.HealpixMap.read("absent.fits")


def write_sample(name):
    rng = np.random.default_rng(0)
    sky = cw.HealpixMap(
        rng.normal(size=192),
        order="ring",
        unit="K",
        uncertainty=1.0,
        beam=1 * u.deg,
        meta={"a": "é"},
    )
    image = cw.FlatMap(
        rng.normal(size=(9, 9)), wcs=image_wcs((9, 9), 1), mask=np.eye(9, dtype=bool)
    )
    if name.startswith("catalogue"):
        cw.write_table(
            Table({"name": ["a", "b"], "ra": [1.5, 2] * u.deg, "dec": [3.5, 4] * u.deg}), name
        )
    elif name == "cells.fits":
        cw.adaptive_pixels(sky, levels=1).write(name)
    elif name == "tiles.fits":
        fits.CompImageHDU(np.arange(81, dtype="i4").reshape(9, 9), image.wcs.to_header()).writeto(
            name
        )
    else:
        {"sky": sky, "cube": sky.to_cube(2), "image": image}[name.split(".")[0]].write(name)
    return Path(name).read_bytes()


def mutated(whole, rng):
    """Cut short, or with a few of its meaningful bytes changed."""
    if rng.random() < 0.15:
        return whole[: rng.integers(len(whole))]
    damaged = np.frombuffer(whole, np.uint8).copy()
    digits = np.flatnonzero((damaged >= 48) & (damaged <= 57))
    places = (
        digits
        if rng.random() < 0.5 and digits.size
        else np.flatnonzero((damaged != 32) & (damaged != 0))
    )
    for place in rng.choice(places, rng.integers(1, 4)):
        damaged[place] = rng.choice(list(b"0199-. 'A\0\xff"))
    return damaged.tobytes()


@pytest.mark.parametrize(
    "name",
    [
        "sky.fits",
        "sky.fits.gz",
        "cube.fits",
        "image.fits",
        "cells.fits",
        "tiles.fits",
        "sky.asdf",
        *(f"catalogue.{e}" for e in ("csv", "ecsv", "fits", "vot")),
    ],
)
def test_fuzzed_files_give_only_our_own_errors(name, rng):
    whole = write_sample(name)
    read = cw.read_catalogue if name.startswith("catalogue") else cw.read_map
    refused = []
    for _ in range(100):
        Path(name).write_bytes(mutated(whole, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                read(name)
            except cw.FileFormatError as error:
                refused.append(str(error))
    assert len(refused) > 10
    assert all(name in message and "\n" not in message for message in refused)


def test_the_decoder_survives_damage_that_the_checksum_cannot_see(rng):
    packed = cw.compress(
        cw.FlatMap(rng.standard_cauchy((60, 50)), mask=rng.random((60, 50)) < 0.1), rms_error=0.1
    )
    refused = 0
    for _ in range(300):
        payload = mutated(packed._payload, rng)
        try:
            with np.errstate(all="ignore"):
                back = cw.CompressedMap(
                    packed._text, payload, _digest(packed._text, payload), {}
                ).decompress()
        except cw.FileFormatError:
            refused += 1
        else:
            assert back.shape == (60, 50)
    assert refused > 100


def whole_chain(seed):
    sky = cw.simulate_sky(
        "lcdm", like=blank_healpix(32, order="ring", beam=5 * u.deg), noise=20, rng=seed
    )
    sky.write(f"{seed}.fits", overwrite=True)
    large = cw.HealpixMap(np.random.default_rng(seed).normal(size=12 * 256**2))
    table = cw.WaveletSourceFinder(snr=3)(cw.read_map(f"{seed}.fits").to_cube(6))
    return cw.denoise(large).data.sum(), table["snr"].sum(), cw.compress(sky, rms_error=1).nbytes


def test_calls_from_threads():
    expected = [whole_chain(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(whole_chain, range(4))) == expected
        filters = list(warnings.filters)
        list(pool.map(cw.read_map, ["0.fits"] * 40))
    assert warnings.filters == filters


@posix_only
@pytest.mark.filterwarnings("ignore:.*use of fork.*:DeprecationWarning")
def test_calls_after_a_fork():
    expected = whole_chain(0)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(whole_chain, [0]).get(timeout=120) == expected
