"""Input under a limit is handled in proportion, and over it refused before memory is taken."""

import gzip
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

import astro_cmbwave as cw
from tests.benchmarks.tools import peak_allocation


def refusal(call, match):
    """The memory that it takes."""

    def refused():
        with pytest.raises(ValueError, match=match):
            call()

    refused()  # loads the modules
    return peak_allocation(refused)


@pytest.mark.parametrize("step", [1e-9, 1e-300])
def test_a_profile_too_narrow_for_a_window(step):
    radii, response = step * np.arange(20), np.exp(-(np.arange(20) ** 2) / 32)
    np.savetxt("beam.txt", np.c_[radii, response], header="radius_deg response")
    assert refusal(lambda: cw.read_beam("beam.txt"), "too narrow") < 2**20
    assert refusal(lambda: cw.Beam.from_profile(radii * u.deg, response), "too narrow") < 2**20


@pytest.mark.parametrize("arcsec", [60, 30, 2])
def test_a_narrow_profile_has_its_gaussians_window(arcsec):
    radii = np.linspace(0, 3 * arcsec, 80)
    beam = cw.Beam.from_profile(radii * u.arcsec, 0.5 ** (4 * (radii / arcsec) ** 2))
    lmax = int(2 / np.radians(arcsec / 3600) * 2.355)
    np.testing.assert_allclose(
        beam.window(lmax), cw.Beam.gaussian(arcsec * u.arcsec).window(lmax), atol=1e-4
    )


@pytest.mark.parametrize("row", ["{} {:.12f}", "{};{:.12f}"])
def test_a_long_window_takes_a_few_times_its_text(row):
    window = np.exp(-((np.arange(50_000) / 2e4) ** 2))
    text = "\n".join(row.format(*pair) for pair in enumerate(window)) + "\n# The end\n"
    Path("beam.txt").write_text(text.replace(".", ",") if ";" in row else text)
    np.testing.assert_allclose(cw.read_beam("beam.txt"), window, atol=1e-11)
    assert peak_allocation(lambda: cw.read_beam("beam.txt")) < 12 * len(text)


def test_an_oversized_gzipped_catalogue(monkeypatch):
    monkeypatch.setattr("astro_cmbwave.io.tables._formats._MOST_TEXT", 2**25)
    Path("list.csv.gz").write_bytes(gzip.compress(b"ra,dec\n" + b"1.0,2.0\n" * 2**22, 1))
    assert refusal(lambda: cw.read_catalogue("list.csv.gz"), "holds over") < 2**23


def test_too_many_planes_or_images_for_one_call():
    fits.writeto("cube.fits", np.arange(200_000, dtype="f4")[:, None, None] * np.ones((2, 2), "f4"))
    assert refusal(lambda: cw.read_maps("cube.fits"), "200,000 planes.*field=") < 2**20
    assert cw.read_map("cube.fits", field=199_999).data[0, 0] == 199_999
    images = [fits.ImageHDU(np.full((2, 2), k), name=f"PART{k}") for k in range(520)]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("parts.fits")
    with pytest.raises(cw.FileFormatError, match=r"520 images.*hdu="):
        cw.read_maps("parts.fits")
    assert cw.read_map("parts.fits", hdu="PART519").data[0, 0] == 519
