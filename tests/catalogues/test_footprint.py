import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import astro_cmbwave as cw
from astro_cmbwave.cli import main
from tests.catalogues.mock import SHARE, half_covered, likelihood, mock, right, scattered

NSIDE, RADIUS = 16, 10 * u.arcmin


@pytest.mark.parametrize("width", [8, 40])
def test_probabilities_hold_up_to_the_edge(width):
    one, footprint, depth = half_covered(mock(0, 20_000, 150_000), width)
    table = likelihood(*one[:2], prior="flux", footprint=footprint).table
    np.testing.assert_array_equal(table["is_covered"], depth > 0)
    assert table.meta["counterpart_share"] == pytest.approx(SHARE, abs=0.05)
    is_right = right(one, table["catalogue_index"])
    for low, high in (-2, 0), (0, 1), (1, np.inf):
        zone = (depth > low) & (depth < high)
        slack = 0.02 + 1.2 / zone.sum() ** 0.5
        assert np.mean((table["probability"] - is_right)[zone]) == pytest.approx(0, abs=slack)
        has = one.truth[zone] >= 0
        assert np.mean(table["probability_any"][zone] - has) == pytest.approx(0, abs=slack)


def test_chance_matches_are_counted_where_the_catalogue_looked():
    one, footprint, depth = half_covered(mock(1, 4000, 200_000), 40)
    match = cw.crossmatch(*one[:2], radius=0.4 * u.arcmin, footprint=footprint)
    chance = 1 - np.exp(-0.35 * np.pi * 0.4**2)
    assert match.chance_rate == pytest.approx(chance, rel=0.1)
    assert match.expected_false == pytest.approx(chance * np.sum(depth > 0), rel=0.1)


@pytest.fixture
def field(rng, tmp_path, monkeypatch):
    """Which nested pixels are covered, sources, whether each is, and a catalogue."""
    monkeypatch.chdir(tmp_path)
    good, places = rng.random(12 * NSIDE**2) < 0.5, scattered(rng, 300, 100)
    inside = good[hp.ang2pix(NSIDE, places.ra.deg, places.dec.deg, nest=True, lonlat=True)]
    return good, places, inside, places[inside][::2]


def write_moc(numbers, ordering, **cards):
    hdu = fits.table_to_hdu(Table({ordering.removeprefix("N"): numbers}))
    hdu.header.update({"ORDERING": ordering, "COORDSYS": "C"} | cards)
    hdu.writeto("moc.fits", overwrite=True)
    return "moc.fits"


def forms(good):
    pixels, sky = np.flatnonzero(good), cw.HealpixMap(good * 1.0, frame="equatorial")
    yield sky
    yield sky.reorder("ring")
    yield sky.with_data(np.where(good, -0.01, np.nan), unit="K")
    yield sky.with_data(np.where(good, 0.01, 0), unit="K")
    yield sky.with_data(np.where(good, 0.9, 0.1))
    sky.write("mask.fits")
    yield "mask.fits"
    yield cw.read_map("mask.fits", lazy=True)
    whole = good.reshape(-1, 4).all(axis=1)
    uniq = np.r_[np.flatnonzero(whole) + NSIDE**2, pixels[~whole[pixels // 4]] + 4 * NSIDE**2]
    yield write_moc(uniq.astype(np.int32), "NUNIQ")
    yield write_moc(np.c_[pixels, pixels + 1].ravel() << 50, "RANGE")
    yield write_moc((np.c_[pixels, pixels + 1].ravel() << 18).astype(np.int32), "RANGE")


def test_every_form_of_footprint_agrees_with_healpy(field):
    good, places, inside, rows = field
    for footprint in forms(good):
        table = cw.crossmatch(places.galactic, rows, radius=RADIUS, footprint=footprint).table
        np.testing.assert_array_equal(table["is_covered"], inside)


def test_a_footprint_has_its_own_frame(field):
    good, places, *_ = field
    lon, lat = places.galactic.l.deg, places.galactic.b.deg
    inside = good[hp.ang2pix(NSIDE, lon, lat, nest=True, lonlat=True)]
    moc = write_moc(np.flatnonzero(good) + 4 * NSIDE**2, "NUNIQ", COORDSYS="G")
    for footprint in moc, cw.HealpixMap(good, frame="galactic"):
        match = cw.crossmatch(places, places[inside], radius=RADIUS, footprint=footprint)
        np.testing.assert_array_equal(match.table["is_covered"], inside)


def test_coverage_is_stored_and_does_not_pass_for_a_later_matchs(field):
    good, places, inside, rows = field
    match = cw.crossmatch(places, rows, radius=RADIUS, footprint=next(forms(good)))
    cw.write_asdf({"match": match}, "match.asdf")
    back = cw.read_asdf("match.asdf")["match"]
    assert back._facts()["Not covered"] == str(np.sum(~inside))
    later = cw.crossmatch(back.table, rows, radius=RADIUS, prefix="second_").table
    assert "is_covered" not in later.colnames
    np.testing.assert_array_equal(later["catalogue_is_covered"], inside)


def test_the_command_takes_a_footprint_a_column_of_radii_and_two_priors(field, capsys, rng):
    good, places, inside, rows = field
    known = {"coord": rows, "size": np.full(len(rows), 9) * u.arcmin}
    cw.write_table(Table({"coord": places}), "ours.ecsv")
    cw.write_table(Table(known | {name: rng.random(len(rows)) for name in "ab"}), "theirs.ecsv")
    next(forms(good)).write("mask.fits")
    line = "match ours.ecsv theirs.ecsv -o out.ecsv --radius size --footprint mask.fits"
    assert main(f"{line} --method likelihood --systematic 1arcmin --prior a --prior b".split()) == 0
    table = cw.read_catalogue("out.ecsv")
    np.testing.assert_array_equal(table["is_covered"], inside)
    assert table["matched"][inside][::2].all()
    assert table.meta["match_prior"].count(",") == 1
    assert f"Not covered: {np.sum(~inside)}" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["nearest", "likelihood"])
def test_an_inverted_or_empty_footprint_warns(field, method):
    good, places, _, rows = field
    options = {"radius": RADIUS, "method": method, "systematic": 1 * u.arcmin}
    for footprint in next(forms(~good)), write_moc(np.zeros(0, int), "NUNIQ"):
        with pytest.warns(cw.MetadataWarning, match="100% of the catalogue's rows lie outside"):
            match = cw.crossmatch(places, rows, footprint=footprint, **options)
        assert len(match) >= len(rows)


def test_bad_footprints(field):
    one = SkyCoord([1], [1], unit="deg")

    def refused(footprint, message):
        with pytest.raises((ValueError, OSError), match=message):
            cw.crossmatch(one, one, radius=RADIUS, footprint=footprint)

    refused(field[0], "no place on the sky")
    refused(cw.FlatMap(np.ones((4, 4))), "no place on the sky")
    refused(write_moc([0, 8], "RANGE", MOCDIM="TIME"), "space alone")
    refused(write_moc([0, 8, 9], "RANGE"), "no valid cells")
    refused("absent.fits", "absent.fits")
