import csv
import gzip
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from regions import Regions

import astro_cmbwave as cw

TRUTH = SkyCoord([187.275, 0.75], [2.05, -0.5], unit="deg")
CLEAN = "name,ra,dec,flux\nÉta,187.275,2.05,1.5\n007,0.75,-0.5,\n"
GALACTIC = "\n".join(
    f"{name},{c.l.deg},{c.b.deg},{flux}"
    for name, c, flux in zip(["Éta", "007"], TRUTH.galactic, ["1.5", ""], strict=True)
)
TEXTS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'name,ra,dec,flux\nÉta,"187,275","2,05","1,5"\n007,"0,75","-0,5",\n',
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",\n", ",nan\n").replace(",", "   "),
    "commented header": "# made by me\n# " + CLEAN.replace(",\n", ",--\n").replace(",", " "),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title and blanks": "Sources by RA and Dec,,,\n\n"
    + CLEAN.replace("\n007", "\n,,,\n\n007")
    + ",,,\n",
    "unit row": CLEAN.replace("flux\n", "flux\n,deg,deg,Jy\n----,--,---,----\n"),
    "spare columns": CLEAN.replace("\n", ",,\n"),
    "capitals and units": CLEAN.replace("ra,dec", " RA (deg) , Dec [J2000] "),
    "hours": CLEAN.replace("ra,", "RA (h),").replace("187.275", "12.485").replace("0.75", "0.05"),
    "unicode minus": CLEAN.replace("-", "−"),
    "colons": "name,RAJ2000,DEJ2000,flux\nÉta,12:29:06,+02:03:00,1.5\n007,00:03:00.0,-00:30:00,\n",
    "letters": "name,ra,dec,flux\nÉta,12h29m06s,2°03′00″,1.5\n007,0d45m,−0d30m00s,\n",
    "galactic": "name,GLON,GLAT,flux\n" + GALACTIC,
    "l and b": "name,l,b,flux\n" + GALACTIC,
}


def check(table):
    assert table["coord"].separation(TRUTH).max() < 1 * u.mas
    assert table["name"].tolist() == ["Éta", "007"]
    assert u.Quantity(table["flux"][0]).value == 1.5
    assert np.asarray(table["flux"].mask).tolist() == [False, True]


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name):
    Path("in.csv").write_bytes(TEXTS[name].encode())
    check(cw.read_catalogue("in.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_marked_encodings_and_gzip(encoding):
    Path("in.csv.gz").write_bytes(gzip.compress(CLEAN.encode(encoding)))
    check(cw.read_catalogue("in.csv.gz"))


def test_a_code_page_is_not_guessed_in_silence():
    Path("in.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(cw.MetadataWarning, match="encoding="):
        check(cw.read_catalogue("in.csv"))
    Path("in.csv").write_bytes(CLEAN.encode("mac_roman"))
    check(cw.read_catalogue("in.csv", encoding="mac_roman"))


@pytest.mark.parametrize("number", ["1,200.25", "1.200,25", "1 200,25", "1'200.25"])
def test_thousands_marks(number):
    Path("in.csv").write_text(f"ra;dec;flux\n1;2;{number}\n")
    assert cw.read_catalogue("in.csv")["flux"][0] == 1200.25


def test_unusual_columns_can_be_named():
    Path("in.csv").write_text("name,x,y,flux\n" + GALACTIC, encoding="utf-8")
    check(cw.read_catalogue("in.csv", columns=("X", "y"), frame="galactic"))


def test_b1950_positions_are_precessed():
    Path("in.csv").write_text("RA (B1950),Dec (B1950)\n12 26 33.246,+02 19 43.29\n")
    assert (
        cw.read_catalogue("in.csv")["coord"][0].icrs.separation(
            SkyCoord("12h29m06.70s +02d03m08.6s")
        )
        < 1 * u.arcsec
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no line names"),
        ("a,b\n1,2\n", "columns="),
        ("ra,dec\n10,5,2,5\n", "line 2 has 4 values"),
        ("ra,dec\n10,95\n", "Row 1 of column 'dec'"),
        ("ra,dec\n10,5\n12:61:00,5\n", "'12:61:00', which is no angle"),
        ("ra,dec\n187:16:30,5\n", "outside"),
        ("ra;dec\n10,123;5\n", "decimal or a thousands"),
        ("ra,dec,ra\n1,2,3\n", "two columns"),
        ("ra,dec\n" + "".join(f"{k}.5,{5 * k - 60}\n" for k in range(24)), "may be in hours"),
        ("PK\3\4\0\0\0" * 3 + "abc" * 99, "such as CSV"),
    ],
)
def test_ambiguity_is_named(text, words):
    Path("in.csv").write_text(text)
    with pytest.raises(cw.FileFormatError, match=words):
        cw.read_catalogue("in.csv")


def test_rows_with_no_position_are_kept_and_reported():
    Path("in.csv").write_text("name,ra,dec\na,,\nb,1,2\n")
    with pytest.warns(cw.MetadataWarning, match="1 row"):
        assert len(cw.read_catalogue("in.csv")) == 2


@pytest.fixture(scope="module")
def matched():
    blank = cw.HealpixMap(
        np.random.default_rng(0).normal(size=12288), unit="uK", beam=5 * u.deg, frequency=30 * u.GHz
    )
    table = cw.WaveletSourceFinder()(cw.add_sources(blank, TRUTH, [100, 50] * u.Jy))
    known = QTable({"coord": TRUTH[:1], "name": ["=1+1"], "flux": [3] * u.Jy, "count": [2]})
    return cw.crossmatch(table, known, radius=1 * u.deg).table


@pytest.mark.parametrize("ending", ["asdf", "ecsv", "fits", "vot", "csv"])
def test_source_tables_come_back_from_every_format(matched, ending):
    cw.write_table(matched, f"out.{ending}")
    back = cw.read_catalogue(f"out.{ending}")
    assert len(cw.crossmatch(back, matched, radius=1 * u.mas, prefix="own_")) == 2
    assert back["catalogue_name"][0] == "=1+1"
    np.testing.assert_array_equal(np.asarray(back["flux"]), matched["flux"].value)
    if ending != "csv":
        assert (back["flux"].unit, back["separation"].unit) == (u.uK, u.arcmin)
    if ending in ("asdf", "ecsv"):
        assert back.meta == matched.meta


def test_ds9_regions(matched):
    cw.write_table(matched, "out.reg")
    for region, place in zip(Regions.read("out.reg"), matched["sky_centroid"], strict=True):
        assert region.center.separation(place) < 1 * u.mas
        assert region.radius == 5 * u.deg
    cw.write_table(QTable({"id": ["}; circle(1,1,1)\n"], "coord": TRUTH[:1]}), "text.reg")
    assert len(Regions.read("text.reg")) == 1


def test_text_stays_text_in_a_csv():
    names = ["=SUM(A1)", "+x", "-2+3", "@a", "'=b", "plain, with a comma"]
    cw.write_table(
        Table({"name": names, "ra": [1.0] * 6, "dec": [-1.0] * 6, "=A1": names}), "out.csv"
    )
    with Path("out.csv").open(newline="") as stream:
        rows = list(csv.reader(stream))
    assert not any(row[k].startswith(("=", "+", "-", "@")) for row in rows for k in (0, 3))
    assert rows[1][2] == "-1.0"
    assert cw.read_catalogue("out.csv")["name"].tolist() == names


def test_text_that_fits_cannot_hold_is_reported():
    with pytest.warns(cw.MetadataWarning, match="'name'"):
        cw.write_table(QTable({"name": ["η Car", "b"], "coord": TRUTH}), "out.fits")
    assert Table.read("out.fits")["name"][0].encode().decode("unicode_escape") == "η Car"


def test_a_spectral_index_is_not_a_right_ascension():
    Path("in.csv").write_text("alpha,RA,Dec\n0.7,187.275,2.05\n")
    assert cw.read_catalogue("in.csv")["coord"][0].separation(TRUTH[0]) < 1 * u.mas


def test_an_equinox_stated_anywhere_is_honoured():
    old = TRUTH.fk4
    Table({"RA": old.ra.deg, "DEC": old.dec.deg}, meta={"RADESYS": "FK4", "EQUINOX": 1950}).write(
        "in.fits"
    )
    rows = list(zip(old.ra.deg, old.dec.deg, strict=True))
    Path("in.csv").write_text("RA,Dec\nB1950,B1950\n" + "".join(f"{a},{d}\n" for a, d in rows))
    Path("in.vot").write_text(
        '<VOTABLE version="1.3"><RESOURCE><COOSYS ID="s" system="eq_FK4" equinox="B1950"/><TABLE>'
        + "".join(
            f'<FIELD name="{n}" datatype="double" unit="deg" ref="s"/>' for n in ("RA", "DEC")
        )
        + "<DATA><TABLEDATA>"
        + "".join(f"<TR><TD>{a}</TD><TD>{d}</TD></TR>" for a, d in rows)
        + "</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    for name in "in.fits", "in.csv", "in.vot":
        assert cw.read_catalogue(name)["coord"].icrs.separation(TRUTH).max() < 0.1 * u.arcsec


def test_a_name_that_starts_with_a_hash_is_no_comment():
    Path("in.csv").write_text("name,ra,dec\n#1,10,20\n# old,11,21\n#a note\nc,12,22\n")
    with pytest.warns(cw.MetadataWarning, match="1 line"):
        assert cw.read_catalogue("in.csv")["name"].tolist() == ["#1", "c"]
