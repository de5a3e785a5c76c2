"""Beams, spectra and bandpasses as people save them."""

import gzip
import tracemalloc
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.table import QTable

import astro_cmbwave as cw
from tests.skies import SIGMA_PER_FWHM, blank_healpix

ELL = np.arange(60)
WINDOW = hp.gauss_beam(0.1, 59)
CL = cw.cmb_spectrum(lmax=59).value
DL = CL * ELL * (ELL + 1) / (2 * np.pi)


def write(top, *columns, separator=" ", encoding="utf-8", decimal="."):
    rows = (
        separator.join(f"{v:.12g}".replace(".", decimal) for v in row)
        for row in zip(*columns, strict=True)
    )
    Path("in.txt").write_bytes((top + "\n".join(rows)).encode(encoding))
    return "in.txt"


@pytest.mark.parametrize(
    ("top", "columns", "options"),
    [
        ("", (ELL, WINDOW), {}),
        ("", (WINDOW,), {}),
        ("60\n", (ELL, WINDOW), {}),
        ("Beam 2 of 2019\n\nell bl\n", (ELL, WINDOW), {"encoding": "utf-16"}),
        ("# FWHM 5.7° beam\n", (ELL, WINDOW, 0 * ELL - 1), {"encoding": "latin-1"}),
        ("ell;b\n", (ELL, WINDOW), {"separator": ";", "decimal": ","}),
        ("error,b_ell,l\n", (0 * ELL, WINDOW, ELL), {"separator": ",", "encoding": "utf-8-sig"}),
        ("# in steradians\n", (ELL, 7e-8 * WINDOW), {}),
        ("l W_l\n", (ELL, WINDOW**2), {}),
    ],
)
def test_beam_windows(top, columns, options):
    np.testing.assert_allclose(cw.read_beam(write(top, *columns, **options)), WINDOW, rtol=1e-9)


def test_windows_in_fits_and_at_a_few_ell():
    hp.write_cl("bl.fits", [WINDOW, WINDOW**2])
    blank_healpix(1).write("map.fits")
    np.testing.assert_array_equal(cw.read_map("map.fits", beam="bl.fits").beam, WINDOW)
    np.testing.assert_allclose(
        cw.read_beam(write("", ELL[::3], WINDOW[::3])), WINDOW[:58], atol=2e-3
    )


@pytest.mark.parametrize(
    ("top", "unit"), [("# theta [arcmin]  B\n", u.arcmin), ("radius_deg gain\n", u.deg)]
)
def test_a_gaussian_profile_gives_a_gaussian_window(top, unit):
    angle = np.arange(0, 40.0) * u.arcmin
    window = cw.read_beam(
        write(
            top, angle.to_value(unit), 3 * np.exp(-0.5 * (angle.value / 10 / SIGMA_PER_FWHM) ** 2)
        )
    )
    np.testing.assert_allclose(
        window, hp.gauss_beam(np.radians(10 / 60), len(window) - 1), atol=1e-3
    )
    assert window[-1] < 1e-3


def test_a_profiles_unit_is_not_assumed_in_silence():
    path = write("", ELL / 10, np.exp(-((ELL / 10) ** 2)))
    with pytest.warns(cw.MetadataWarning, match="angle_unit="):
        np.testing.assert_array_equal(cw.read_beam(path), cw.read_beam(path, angle_unit="deg"))


@pytest.mark.parametrize(
    ("top", "columns", "options"),
    [
        ("# L EE BB TT\n", (ELL, DL / 1e4, 0 * DL, DL), {}),
        ("# L TT PP (TT in muK^2; PP is dimensionless)\n", (ELL[2:], DL[2:], 0 * DL[2:]), {}),
        ("# total [l(l+1)/2pi] C_l's (units: [microK]^2)\n# 1:l 2:TT\n", (ELL, DL), {}),
        ("# ell  C_ell [uK^2]\n", (ELL, CL), {}),
        ("# ell  D_ell [K^2]\n", (ELL, DL / 1e12), {}),
        ("# in mK^2\nl,Cl_TT\n", (ELL, CL / 1e6), {"separator": ","}),
        ("ell\tTT\n\tK2\n", (ELL, DL / 1e12), {"separator": "\t"}),
        ("ell Dl(µK²)\n", (ELL, DL), {"encoding": "utf-16"}),
        ("", (CL,), {}),
    ],
)
def test_a_spectrums_header_is_honoured(top, columns, options):
    np.testing.assert_allclose(
        cw.read_spectrum(write(top, *columns, **options)).to_value(u.uK**2), CL, rtol=1e-9
    )


def test_spectra_in_fits_and_ecsv():
    hp.write_cl("cl.fits", CL)
    table = QTable({"ell": ELL, "TT": DL * 1e-12 * u.K**2})
    table.write("dl.fits")
    table.write("dl.ecsv")
    for name in "cl.fits", "dl.fits", "dl.ecsv":
        np.testing.assert_allclose(cw.read_spectrum(name).value, CL, rtol=1e-9)


def test_an_absurd_amplitude_is_refused_until_its_unit_is_given():
    path = write("", ELL, DL / 2.7255e6**2)
    with pytest.raises(cw.FileFormatError, match="unit="):
        cw.read_spectrum(path)
    np.testing.assert_allclose(cw.read_spectrum(path, unit="dimensionless").value, CL, rtol=1e-9)
    with pytest.warns(cw.MetadataWarning, match="may be misread"):
        cw.read_spectrum(write("", ELL, DL / 1e6))
    path = write("", ELL, 0 * CL, CL)
    np.testing.assert_allclose(
        cw.read_spectrum(path, column="col3", form="C_ell").value, CL, rtol=1e-9
    )


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (cw.read_beam, "0 1\n1 0.9\n2 n/a\n3 0.5\n", "row 3 of column 'col2' holds nothing"),
        (
            cw.read_beam,
            "l,b\n0,#DIV/0!\n1,0.9\n2,0.8\n3,0.5\n",
            "row 1 of column 'b' holds '#DIV/0!'",
        ),
        (cw.read_beam, "0 1\n1 0.9\n2 0.8\n3\n4 0.5\n", "line 4 has 1 values"),
        (cw.read_beam, "0 0\n1 0.1\n2 0.2\n3 0.3\n4 1\n", "does not fall"),
        (cw.read_beam, "words only\n", "no rows of numbers"),
        (cw.read_spectrum, "l EE BB\n2 1 1\n3 1 1\n", "no column of TT"),
        (cw.read_spectrum, "2 1000\n3 1000\n5 1000\n", "row 3 has ell = 5"),
    ],
)
def test_refusals_give_their_true_reason(read, text, words):
    Path("in.txt").write_text(text)
    with pytest.raises(cw.FileFormatError, match=words) as caught:
        read("in.txt")
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("read", [cw.read_beam, cw.read_spectrum, cw.read_map, cw.read_asdf])
@pytest.mark.parametrize(
    "start",
    [b"", b"#ASDF 1.0.0\n", b"1 2\n" * 20000, b"SIMPLE  =                    T".ljust(2880)],
    ids=range(4),
)
def test_a_huge_file_is_refused_in_little_memory(read, start):
    with Path("huge").open("wb") as stream:
        stream.write(start)
        stream.truncate(2**28)
    with pytest.raises(cw.FileFormatError):  # once, to import what it needs
        read("huge")
    tracemalloc.start()
    try:
        with pytest.raises(cw.FileFormatError):
            read("huge")
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_a_map_or_a_packed_bomb_is_no_beam():
    blank_healpix(2).write("map.fits")
    Path("bomb.gz").write_bytes(gzip.compress(b"1\n" * 2**25, 1))
    for name, words in ("map.fits", "sky map"), ("bomb.gz", "holds over"):
        with pytest.raises(cw.FileFormatError, match=words):
            cw.read_beam(name)


def test_a_bandpass_from_a_file():
    blank_healpix(1).write("map.fits")
    sky = cw.read_map(
        "map.fits", bandpass=write("nu [GHz],response\n", [80, 100], [1, 1], separator=",")
    )
    assert (sky.frequency, sky.bandpass["transmission"].tolist()) == (90 * u.GHz, [1, 1])


@pytest.mark.parametrize(
    ("top", "columns"),
    [
        ("# error = sqrt(2/(2l+1)) Cl\n# ell Cl error\n", (ELL, CL, CL / 3)),
        ("# raw C_l, not multiplied by l(l+1)/2pi\n# ell C_l\n", (ELL, CL)),
        ("# C_ell (not D_ell) in uK^2\n# ell TT\n", (ELL, CL)),
        ("l Dl_EE_muK2 Dl_TT_muK2\n", (ELL, DL / 99, DL)),
        ("l l_min l_max power error\n", (ELL, ELL, ELL, DL, DL / 3)),
        ("l l(l+1)Cl[uK^2]\n", (ELL, 2 * np.pi * DL)),
        ("", (CL, CL / 99, 0 * CL)),
    ],
)
def test_headers_that_could_mislead(top, columns):
    assert cw.read_spectrum(write(top, *columns)).value == pytest.approx(CL)


def test_a_form_in_doubt_is_reported():
    with pytest.warns(cw.MetadataWarning, match="notes speak of C_ell"):
        found = cw.read_spectrum(write("# theory C_l from CAMB\n# L TT\n", ELL, DL))
    assert found.value == pytest.approx(CL)
    with pytest.warns(cw.MetadataWarning, match="falls as C_ell"):
        cw.read_spectrum(write("", ELL, CL))


def test_beams_by_band_squared_and_at_whole_angles():
    path = write("ell 90GHz 150GHz\n", ELL, WINDOW**2, WINDOW)
    assert cw.read_beam(path, band=150) == pytest.approx(WINDOW)
    with pytest.warns(cw.MetadataWarning, match="90GHz is used"):
        cw.read_beam(path)
    assert cw.read_beam(write("ell B^2_l\n", ELL, WINDOW**2)) == pytest.approx(WINDOW)
    profile = np.exp(-0.5 * (ELL / 10) ** 2)
    found = cw.read_beam(write("# radial profile; the angle is in arcmin\n", ELL, profile))
    assert found[300] == pytest.approx(np.exp(-0.5 * np.radians(300 / 6) ** 2), rel=0.01)
