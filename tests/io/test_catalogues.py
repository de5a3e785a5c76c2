import csv
import gzip
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.table import Column, MaskedColumn, QTable, Table
from astropy.time import Time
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


PIECES = {
    "CDS names": "RAh,RAm,RAs,DE-,DEd,DEm,DEs\n12,29,6,+,2,3,0\n0,3,0,-,0,30,0\n",
    "padded": "RAh RAm RAs DE- DEd DEm DEs\n12 29 06.0 + 02 03 00\n00 03 00.0 - 00 30 00\n",
    "signed degrees": "ra_h,ra_m,ra_s,dec_d,dec_m,dec_s\n12,29,6,+2,3,0\n0,3,0,-00,30,0\n",
    "no seconds": "RAh,RAm,DecSign,Decd,Decm\n12,29.1,+,2,3\n0,3,-,0,30\n",
    "spaces": "name ra dec flux\nA 12 29 06.0 +02 03 00 1\nB 00 03 00.0 -00 30 00 2\n",
    "spaces, no seconds": "ra dec\n12 29.1 +02 03\n00 03.0 -00 30\n",
    "wide gaps": "# name  RA  Dec  S(20 GHz)[Jy]\n"
    "3C 273  12:29:06  +02:03:00  1\nB  00:03:00  -00:30:00  2\n",
    "SExtractor": "#   1 NUMBER  Count\n#   2 ALPHA_J2000  RA  [deg]\n"
    "#   3 DELTA_J2000  Dec  [deg]\n1 187.275 2.05\n2 0.75 -0.5\n",
    "DS9": "# Region file format: DS9\nglobal color=red\nfk5\n"
    'circle(12:29:06,+2:03:00,3") # text={a; b}\nicrs; point 0.75 -0.5\n',
}


@pytest.mark.parametrize("name", PIECES)
def test_positions_in_pieces_and_other_layouts(name):
    Path("in.txt").write_text(PIECES[name])
    assert cw.read_catalogue("in.txt")["coord"].separation(TRUTH).max() < 0.1 * u.arcsec


@pytest.mark.parametrize("kind", ["ipac", "mrt", "rdb", "latex", "aastex", "fixed_width", "rst"])
def test_astropys_text_formats(kind):
    table = Table(
        {
            "name": ["3C 273", "b"] if kind != "rst" else ["a", "b"],
            "RAdeg": TRUTH.ra.deg,
            "DEdeg": TRUTH.dec.deg,
        }
    )
    table.write("in.txt", format=f"ascii.{kind}")
    back = cw.read_catalogue("in.txt")
    assert back["coord"].separation(TRUTH).max() < 1 * u.mas
    assert back["name"].tolist() == table["name"].tolist()


def test_a_cds_table_is_read_by_the_readme_beside_it():
    rule = "-" * 80
    Path("ReadMe").write_text(
        f"Byte-by-byte Description of file: table1.dat\n{rule}\n"
        f"   Bytes Format Units   Label     Explanations\n{rule}\n"
        "   1-  9  F9.5  deg     RAdeg     Right ascension (B1950)\n"
        f"  10- 18  F9.5  deg     DEdeg     Declination (B1950)\n{rule}\n"
    )
    Path("table1.dat").write_text("".join(f"{c.ra.deg:9.5f}{c.dec.deg:9.5f}\n" for c in TRUTH.fk4))
    assert cw.read_catalogue("table1.dat")["coord"].icrs.separation(TRUTH).max() < 0.1 * u.arcsec


@pytest.mark.parametrize("top", ["", "My 2 sources\n", "name x y\n"])
def test_columns_by_number(top):
    Path("in.txt").write_text(top + "a 187.275 2.05\nb 0.75 -0.5\n")
    assert (
        cw.read_catalogue("in.txt", columns=("col2", "col3"))["coord"].separation(TRUTH).max()
        < 1 * u.mas
    )
    with pytest.raises(cw.FileFormatError, match="col1, col2"):
        cw.read_catalogue("in.txt")


def test_a_short_row_is_an_error_and_wide_digits_are_numbers():
    Path("in.csv").write_text("name,ra,dec,flux\nA,187.2,2.05,1\n201.3,-43.0,2\n")
    with pytest.raises(cw.FileFormatError, match="line 3 has 3 values for 4 columns"):
        cw.read_catalogue("in.csv")
    Path("in.csv").write_text("ra,dec,flux\n1,2,２２．５\n3,4,1.0D+01\n", encoding="utf-8")
    assert cw.read_catalogue("in.csv")["flux"].tolist() == [22.5, 10]


def test_what_cannot_be_sure_is_reported():
    Path("in.csv").write_text("# Positions are B1950\nra,dec\n1,2\n")
    with pytest.warns(cw.MetadataWarning, match="frame='fk4'"):
        cw.read_catalogue("in.csv")
    Path("in.csv").write_text("RAh,RAm,DEd,DEm\n1,2,0,30\n1,2,-5,30\n")
    with pytest.warns(cw.MetadataWarning, match="-0"):
        cw.read_catalogue("in.csv")


def test_named_columns_keep_the_frame_of_their_names():
    old, galactic = TRUTH.fk4, TRUTH.galactic
    Table({"RA1950": old.ra, "DE1950": old.dec, "GLON": galactic.l, "GLAT": galactic.b}).write(
        "in.csv"
    )
    for columns in ("RA1950", "DE1950"), ("glon", "glat"), ("col3", "col4"):
        found = cw.read_catalogue("in.csv", columns=columns)["coord"]
        assert found.icrs.separation(TRUTH).max() < 0.1 * u.arcsec


def tables_in_other_frames():
    old, elsewhere = TRUTH.fk4, {"RA": [1.0, 2.0], "DEC": [3.0, 4.0]}
    b1950 = {"RA": old.ra.deg, "DEC": old.dec.deg}
    precessed = TRUTH.transform_to(FK5(equinox="J1975"))
    return {
        "keywords": Table(b1950, meta={"EQUINOX": 1950.0}),
        "keywords of FK5": Table(
            {"RA": precessed.ra.deg, "DEC": precessed.dec.deg},
            meta={"EQUINOX": 1975, "RADESYS": "FK5"},
        ),
        "keywords and coord": QTable({"coord": old} | b1950, meta={"EQUINOX": 1950.0}),
        "stale keywords": QTable({"coord": old}, meta={"EQUINOX": 1950.0}),
        "galactic beside others": QTable({"place": TRUTH.galactic} | elsewhere),
        "two coords": QTable({"coord": TRUTH.galactic, "host": TRUTH[::-1]}),
        "old ecliptic": QTable(
            {"coord": TRUTH.transform_to(BarycentricMeanEcliptic(equinox="J1950"))}
        ),
        "pixels too": QTable(
            {"x_centroid": [1, 2], "y_centroid": [3, 4], "ra": TRUTH.ra, "dec": TRUTH.dec}
        ),
    }


@pytest.mark.parametrize("ending", ["asdf", "ecsv", "fits", "vot", "csv", "reg"])
@pytest.mark.parametrize("name", tables_in_other_frames())
def test_a_frame_survives_every_route(name, ending):
    cw.write_table(tables_in_other_frames()[name], f"once.{ending}")
    cw.write_table(cw.read_catalogue(f"once.{ending}"), "twice.csv")
    for path in f"once.{ending}", "twice.csv":
        match = cw.crossmatch(TRUTH, path, radius=0.1 * u.arcsec)
        assert match.table["catalogue_index"].tolist() == [0, 1]


def test_astropys_own_fits_table_with_a_skycoord():
    QTable({"name": ["a", "b"], "place": TRUTH.fk4}).write("in.fits")
    assert cw.read_catalogue("in.fits")["place"].icrs.separation(TRUTH).max() < 0.1 * u.arcsec


def test_every_column_comes_through_a_match_and_into_every_file():
    long = 4123456789012345677
    known = Table({"ra": [50.0, *TRUTH.ra.deg], "dec": [0.0, *TRUTH.dec.deg]})
    known["name"] = np.array(["x", "first", None], object)
    known["id"] = Column([1, long, 3], unit="", description="Its number")
    known["counts"] = Column([1, long, 3], unit="ct")
    known["flux"] = MaskedColumn([1, 2, 3], mask=[False, False, True], unit="Jy", dtype="f4")
    known["seen"] = Time(["2001-01-01", "2002-02-02", "2003-03-03"])
    known["host"] = SkyCoord([1, 2, 3], [4, 5, 6], unit="deg", frame="galactic")
    known.add_column(SkyCoord(known["ra"], known["dec"], unit="deg"), name="coord", index=0)
    ours = Table({"ra": [*TRUTH.ra.deg, 99], "dec": [*TRUTH.dec.deg, 9]})
    table = cw.crossmatch(ours, known, radius=1 * u.arcsec).table
    assert table["catalogue_name"].tolist() == ["first", None, None]
    assert table["catalogue_id"].tolist() == table["catalogue_counts"].tolist() == [long, 3, None]
    assert table["catalogue_id"].description == "Its number"
    np.testing.assert_array_equal(
        table["catalogue_flux"].value, np.float32([2, np.nan, np.nan]), strict=True
    )
    assert table["catalogue_seen"][1] == known["seen"][2]
    assert table["catalogue_seen"].mask.tolist() == [False, False, True]
    np.testing.assert_allclose(table["catalogue_host"].l.deg, [2, 3, np.nan])
    assert known["id"].unit == u.one
    for ending in "asdf", "ecsv", "fits", "vot", "csv":
        cw.write_table(table, f"out.{ending}")
        back = cw.read_catalogue(f"out.{ending}")
        assert (back["catalogue_id"][0], back["catalogue_name"][0]) == (long, "first")
        assert Time(back["catalogue_seen"][0]) == known["seen"][1]
        assert len(cw.crossmatch(back, ours, radius=1 * u.mas, prefix="own_")) == 3


def test_other_objects_are_matched_as_they_are_and_written_as_text():
    known = QTable({"coord": TRUTH, "bands": np.array([[30], [30, 44]], object)})
    table = cw.crossmatch(TRUTH[::-1], known, radius=1 * u.arcsec).table
    assert table["catalogue_bands"][0] == [30, 44]
    for ending in "asdf", "fits", "vot":
        with pytest.warns(cw.MetadataWarning, match="Python objects"):
            cw.write_table(table, f"out.{ending}")
        assert cw.read_catalogue(f"out.{ending}")["catalogue_bands"][0] == "[30, 44]"


def test_text_stays_text_in_a_votable():
    table = QTable({"name": ["a\x0bb", "<&>é"], "coord": TRUTH}, meta={"note": "\x00"})
    with pytest.warns(cw.MetadataWarning, match="control characters"):
        cw.write_table(table, "out.vot")
    assert cw.read_catalogue("out.vot")["name"].tolist() == ["a\\x0bb", "<&>é"]


def coords_in(text, **options):
    Path("in.txt").write_text(text)
    return cw.read_catalogue("in.txt", **options)["coord"]


@pytest.mark.parametrize(
    "text",
    [
        "RAh,RAm,RAs,Sign,DEd,DEm,DEs\n12,29,6,-,00,30,00",
        "RAh,RAm,RAs,DecSign,DEd,DEm,DEs\n12,29,6,-,00,30,00",
        "RAh,RAm,RAds,DE-,DEd,DEm\n12,29,60,-,00,30",
        "RAh,RAdm,DE-,DEd,DEm\n12,291,-,00,30",
        "RA_hour RA_min RA_sec Dec_deg Dec_min Dec_sec\n12 29 06 -00 30 00",
        "RA,RAm,RAs,DEC,DECm,DECs\n12,29,6,-00,30,0",
        "RA m s Dec m s\n12 29 6 -00 30 0",
        "RAdeg,RAmin,RAsec,DEdeg,DEmin,DEsec\n187,16,30,-00,30,0",
        "RA (dms),Dec (dms)\n187:16:30,-00:30:00",
        "RA,Dec\n12:29:06,-00.30.00.0",
        "RA (arcsec),Dec (arcsec),RAJ2000,DEJ2000\n3,4,187.275,-0.5",
        "fk5\ncircle point 187.275 -0.5",
        " name      ra    dec\n------ ------- ----\n3C 273 187.275 -0.5",
    ],
)
def test_more_ways_to_write_a_position(text):
    assert coords_in(text).separation(SkyCoord(187.275, -0.5, unit="deg")) < 0.1 * u.arcsec


def test_whole_hours_without_their_minutes_are_refused():
    with pytest.raises(cw.FileFormatError, match="whole hours"):
        coords_in("RAh,x,DEd\n12,29,2")


@pytest.mark.parametrize("first", ["1 187.27 2.05", "3C273 187.27 2.05"])
def test_a_first_row_unlike_the_rest_is_kept(first):
    assert len(coords_in(first + "\n2 294.85 -63.7" * 30, columns=("col2", "col3"))) == 31


@pytest.mark.parametrize(
    ("text", "columns", "frame"),
    [
        ("RA1900,DE1900\n10,20", ("RA1900", "DE1900"), FK4(equinox="B1900")),
        ("# Equinox : 1950.0\nRA,DEC\n10,20", None, "fk4"),
        ("RA,DEC,Equinox\n10,20,B1950", None, "fk4"),
        ("ecl_lon,ecl_lat\n10,20", ("ecl_lon", "ecl_lat"), "barycentricmeanecliptic"),
        ("lon_gal,lat_gal\n10,20", ("lon_gal", "lat_gal"), "galactic"),
        ("SGL,SGB\n10,20", ("SGL", "SGB"), "supergalactic"),
        (f"ra_rad,dec_rad\n{np.pi / 18},{np.pi / 9}", ("ra_rad", "dec_rad"), "icrs"),
    ],
)
def test_frames_in_names_and_notes(text, columns, frame):
    right = SkyCoord(10, 20, unit="deg", frame=frame)
    assert coords_in(text, columns=columns).icrs.separation(right.icrs) < 1 * u.mas


@pytest.mark.parametrize(
    ("description", "meta", "frame"),
    [
        ("Right Ascension (B1900)", {}, FK4(equinox="B1900")),
        ("equinox J1975", {}, FK5(equinox="J1975")),
        ("at epoch 1950.0, equinox J2000", {}, "icrs"),
        (None, {"EPOCH": 1950.0}, "fk4"),
        (None, {"EQUINOX": "ICRS"}, "icrs"),
    ],
)
def test_frames_in_descriptions(description, meta, frame):
    Table({"ra": Column([10.0], description=description), "dec": [20.0]}, meta=meta).write("a.ecsv")
    right = SkyCoord(10, 20, unit="deg", frame=frame).icrs
    assert cw.read_catalogue("a.ecsv")["coord"].icrs.separation(right) < 1 * u.mas


def test_content_descriptors_overrule_names():
    ucds = {"L": "phys.luminosity", "B": "phot.mag", "s_ra": "pos.eq.ra", "s_dec": "pos.eq.dec"}
    columns = [Column([k + 1.0], n, meta={"ucd": ucd}) for k, (n, ucd) in enumerate(ucds.items())]
    Table(columns).write("in.vot", format="votable")
    assert cw.read_catalogue("in.vot")["coord"].ra.deg == 3


@pytest.mark.parametrize("name", ["out.fits", "out.vot", "out.asdf"])
def test_rare_types_keep_their_values(name):
    table = Table({"ra": [1.0, 2.0], "dec": [3.0, 4.0], "small": np.array([-5, 0], "i1")})
    table["flag"] = MaskedColumn([False, True], mask=[False, True])
    table["count"] = MaskedColumn([999999, 1], mask=[False, True])
    table["half"], table["long"] = np.array([0.5, 1], "f2"), np.array([2**62 + 1, 0], "u8")
    table["day"] = np.array(["2020-01-02", "2021-03-04"], "datetime64[D]")
    cw.write_table(table, name)
    back = cw.read_catalogue(name)
    assert all(back[n].tolist() == table[n].tolist() for n in table.colnames[2:-1])
    assert back["day"].tolist() == ["2020-01-02", "2021-03-04"]


def test_magnitudes_go_into_asdf():
    cw.write_table(QTable({"ra": [1.0], "dec": [2.0], "m": [20.5] * u.ABmag}), "out.asdf")
    column = cw.read_catalogue("out.asdf")["m"]
    assert (column[0], column.meta["unit"]) == (20.5, "mag(AB)")
