"""What fitsverify found in our files, as checks that need only astropy; and our peers."""

import re
import shutil
import subprocess
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Column, MaskedColumn, QTable
from pixell import enmap

import astro_cmbwave as cw
from tests.contract.scenes import found, ground

# Each is against the standard as a card, or needs another beside it.
META = {"DATE": 0, "DATE-OBS": "2020-13-45", "OBJECT": 5, "MJD-OBS": "x", "SPECSYS": "sky"}
META |= {"BLOCKED": True, "PTYPE1": "UU", "TCTYP1": "RA", "EXTLEVEL": "top"}
FINE = {"DATE-END": "2020-01-02T03:04:05.6", "TELESCOP": "WMAP", "NOTE": "long " * 30 + "text"}


def full(name):
    sky = ground(name).bands[0]
    labels = {"bandpass": ([80, 90, 100] * u.GHz, [0, 1, 0]), "beam": np.exp(-np.arange(50) / 9)}
    return sky.with_data(
        sky.data, mask=ground(name).gaps, uncertainty=3, meta=META | FINE, **labels
    )


def stokes(name, convention="cosmo"):
    return cw.StokesMap(ground(name).bands[0], *ground(name).stokes[0]).to_convention(convention)


def odd_table():
    columns = {"ra": [1.0] * u.deg, "dec": [2.0] * u.deg, "text": [""], "vector": np.ones((1, 3))}
    return QTable(columns | {"count": MaskedColumn([1], mask=True)}, meta=META | FINE)


# Each column's print format, and the TDISPn that the standard has for it.
FORMATS = [
    (1234.56789, "{:9.3f}", "F9.3"),
    (1234.56789, "%10.3e", "E10.3"),
    (1234.56789, "12.6g", "G12.6"),
    (1234, "{:6d}", "I6"),
    (1234, "4x", "Z4"),
    ("ab", "{:>4}", "A4"),
    (True, "%5s", "L5"),
    *((1234.56789, one, None) for one in ("{:,.2f}", "%s Jy", ".2%", "%5s", "5.9f", "6.3e", "8f")),
    *((1234, one, None) for one in ("{:>12}", "%d", ".0e", "{0:.1f} mJy", "5n")),
    *((value, repr, None) for value in (1234.56789, "ab")),
    (True, ".1f", None),
]


def formatted_table():
    table = QTable({"ra": [1.0] * u.deg, "dec": [2.0] * u.deg})
    for number, (value, form, _) in enumerate(FORMATS):
        table[f"c{number}"] = Column([value], format=form)
    table["ra"].info.format = repr
    table["blank"] = MaskedColumn([True], mask=True, format="%5s")
    return table


FILES = {name: lambda name=name: full(name) for name in ("image", "sphere", "cube")}
FILES |= {f"Stokes {name}": lambda name=name: stokes(name) for name in ("image", "sphere", "cube")}
FILES |= {
    "Stokes with no WCS": lambda: cw.StokesMap(*np.ones((3, 4, 5))),
    "multi-order": lambda: cw.adaptive_pixels(ground("sphere").bands[0], noise=30),
    "sources": lambda: found("image", "stokes"),
    "no sources": lambda: found("image", "bands")[:0],
    "power": lambda: cw.scale_power(ground("sphere").bands[0], noise=30, patches=1),
    "an odd table": odd_table,
    "print formats": formatted_table,
}


@pytest.fixture(params=FILES)
def path(request):
    thing = FILES[request.param]()
    cw.write_table(thing, "a.fits") if isinstance(thing, QTable) else thing.write("a.fits")
    return "a.fits"


def test_headers_keep_the_standard(path):
    with fits.open(path) as hdus:
        hdus.verify("exception")
        for header in (hdu.header for hdu in hdus):
            assert [key for key in header if header[key] is None] == []
            assert not set(META) & set(header)
            assert ("CONTINUE" in header.tostring()) == ("LONGSTRN" in header)
            for key in "CTYPE", "CRPIX", "CRVAL":
                count = sum(bool(re.fullmatch(rf"{key}\d", name)) for name in header)
                assert count in (0, header["NAXIS"])


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="needs HEASARC's fitsverify")
def test_fitsverify_finds_nothing(path):
    report = subprocess.run(["fitsverify", path], capture_output=True, text=True, check=False)
    assert "found 0 warning(s) and 0 error(s)" in report.stdout, report.stdout + report.stderr


def test_what_may_be_no_card_still_comes_back():
    full("image").write("map.fits")
    cw.write_table(odd_table(), "table.fits")
    for back in cw.read_map("map.fits"), cw.read_catalogue("table.fits"):
        assert {key: back.meta[key] for key in META | FINE} == META | FINE
    assert {key: fits.getval("map.fits", key) for key in FINE} == FINE


def test_only_print_formats_that_the_standard_has_become_cards():
    cw.write_table(formatted_table(), "table.fits")
    header = fits.getheader("table.fits", 1)
    cards = [header.get(f"TDISP{number + 1}") for number in range(header["TFIELDS"])]
    assert cards == [None, None, *(card for *_, card in FORMATS), None]


@pytest.mark.parametrize("ending", ["fits", "ecsv", "vot", "asdf", "csv"])
def test_no_print_format_stops_a_write_or_changes_a_value(ending):
    cw.write_table(table := formatted_table(), f"table.{ending}")
    back = cw.read_catalogue(f"table.{ending}")
    for number, (value, form, _) in enumerate(FORMATS):
        assert str(back[f"c{number}"][0]) == str(value)
        assert table[f"c{number}"].format == form
    assert table["ra"].info.format is repr


@pytest.mark.parametrize("convention", ["cosmo", "iau"])
def test_peers_read_our_stokes_files_with_the_right_signs(convention):
    sign = 1 if convention == "cosmo" else -1
    for name in "image", "sphere":
        stale = stokes(name, convention)
        stale.u.meta["POLCONV"] = "COSMO" if convention == "iau" else "IAU"
        cw.StokesMap(stale.i, stale.q, stale.u, convention=convention).write(f"{name}.fits")
    right = {name: [one.data for one in ground(name).stokes[0]] for name in ("image", "sphere")}
    # pixell turns all to COSMO, and healpy leaves that to whoever reads the card.
    with Path("image.fits").open("rb") as stream:
        np.testing.assert_array_equal(enmap.read_fits(stream)[1:], right["image"])
    q, u_map = hp.read_map("sphere.fits", field=(1, 2), nest=True)
    header = fits.getheader("sphere.fits", 1)
    assert dict(header)["POLCCONV"] == convention.upper()
    np.testing.assert_array_equal([q, sign * u_map], right["sphere"])
