"""The troubles of tables: files, odd rows and columns, and maps other than their own."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, QTable, Table, join, vstack

import astro_cmbwave as cw
from tests.contract.facts import View
from tests.contract.scenes import found, written
from tests.contract.stokes_troubles import parts
from tests.contract.troubles import IMAGE, Trouble, _galactic

TABLES = ("table", "clusters", "catalogue", "target", "table_file", "catalogue_file")
ENDINGS = {"FITS": "fits", "ECSV": "ecsv", "CSV": "csv", "VOTable": "vot", "ASDF": "asdf"}
# CSV holds no units and no metadata.
LOST = {"CSV": r"metadata"}


def round_trip(table, name):
    return cw.read_catalogue(written(table, f"trip.{ENDINGS[name]}"))


def _kept(name, change, clean=None, **options):
    clean = {"keep": lambda table, scene: clean_of(table)} if (clean_of := clean) else {}
    return Trouble(
        name, TABLES, {"keep": lambda table, scene: change(table)}, clean, IMAGE, **options
    )


def _first_rows(more):
    """Of a source table's three rows, or a catalogue's twelve, and so many ``more``."""
    return lambda scene: View(rows={n + more: slice(n) for n in (3, 12)})


def _with_a_blank_row(table):
    """As an outer join leaves it."""
    table["key"] = np.arange(len(table))
    return join(table, QTable({"key": [len(table)]}), join_type="outer")


def _in_other_units(table):
    for name, column in list(table.columns.items()):
        if isinstance(column, u.Quantity):
            units = (u.mJy, u.arcsec, u.mK, u.deg**2)
            table[name] = column.to(
                next((one for one in units if column.unit.is_equivalent(one)), column.unit)
            )
    return table


def _plain_columns(table):
    """A Table of masked columns, with the position in Galactic degrees."""
    name = next(name for name in table.colnames if isinstance(table[name], SkyCoord))
    coords = table.columns.pop(name).galactic
    table["GLON"], table["GLAT"] = coords.l, coords.b
    return Table(table, masked=True)


def _with_odd_text(table):
    texts = np.resize(["#1", "=2+2", "a,b; 'c' \"d\"", "", " 007"], len(table))
    table.add_column(texts, name="# note, first", index=0)
    table["ID"] = MaskedColumn(np.arange(len(table)), mask=np.arange(len(table)) == 0, format="d")
    table["x" * 70] = 1.0
    return table


OF_TABLES = [
    *(
        _kept(name, lambda t, name=name: round_trip(t, name), cause=LOST.get(name))
        for name in ENDINGS
    ),
    _kept(
        "no rows",
        lambda table: round_trip(table[:0], "FITS"),
        lambda table: table[:0],
        cause="rows",
    ),
    _kept("repeated rows", lambda t: t[np.r_[: len(t), 0]], view=_first_rows(1), cause="repeat"),
    _kept("a blank row", _with_a_blank_row, view=_first_rows(1), cause="position"),
    _kept("other units", _in_other_units),
    _kept("plain masked columns", _plain_columns),
    _kept("odd names and text", _with_odd_text, cause="xxxxx"),
]


def _measured(sky, scene):
    """What a table of that very map holds."""
    sky = sky.with_data(sky.data, meta={})
    return cw.WaveletSourceFinder(max_size=0).measure(sky, scene.ground.places[:3])


def _with_map(name, what, other, cause=None, trip=None):
    """A table of the clean ground is taken out of the map ``other(scene)``."""

    def troubled(scene):
        table = found("image", what).copy()
        return other(scene), round_trip(table, trip) if trip else table

    def clean(scene):
        return other(scene), _measured(other(scene), scene)

    causes = "|".join(filter(None, (cause, LOST.get(trip)))) or None
    name = f"{name}, from {trip}" if trip else name
    return Trouble(
        name, ("target",), {"target": troubled}, {"target": clean}, IMAGE, causes, tolerance=0.06
    )


def _stokes(scene):
    return cw.StokesMap(*parts(scene).values())


def _turned_q(scene):
    stokes = _stokes(scene)
    return stokes.reproject(_galactic(stokes.i).wcs, stokes.q.shape).q


_BAND, _STOKES = "frequenc|band", r"\b[QUPE]\b|Stokes"
_OTHER_MAPS = [
    ("smoothed since", "one", lambda s: s.ground.bands[0].smooth(4.5 * u.arcmin)),
    (
        "smoothed in Jy/beam",
        "one",
        lambda s: s.ground.bands[0].smooth(4.5 * u.arcmin).to("Jy/beam"),
    ),
    (
        "regridded since",
        "one",
        lambda s: s.ground.bands[0].cutout(s.ground.places[0], 15, pixel_size=1.4 * u.arcmin),
    ),
    ("its second band", "bands", lambda s: s.ground.bands[1].copy()),
    ("a band that it lacks", "one", lambda s: s.ground.bands[1].copy(), _BAND),
    ("its Q", "stokes", lambda s: _stokes(s).q),
    ("its U in the IAU's sign", "stokes", lambda s: _stokes(s).to_convention("iau").u),
    ("its Q in another frame", "stokes", _turned_q),
    ("a Q that it lacks", "one", lambda s: _stokes(s).q, _STOKES),
    ("E", "stokes", lambda s: _stokes(s).to_eb()[0], _STOKES),
]
OF_OTHER_MAPS = [
    _with_map(*one, trip=trip) for one in _OTHER_MAPS for trip in (None, "FITS", "VOTable", "CSV")
]


def _stacked(scene):
    tables = [_measured(sky, scene) for sky in scene.ground.bands[:2]]
    return scene.ground.bands[1].copy(), vstack(tables, metadata_conflicts="silent")


def _q_from_i(scene):
    table = cw.WaveletSourceFinder().measure(_stokes(scene).q, scene.ground.places[:3])
    return _stokes(scene).i, round_trip(table, "CSV")


OF_OTHER_MAPS += [
    Trouble("two bands' tables stacked", ("target",), {"target": _stacked}, cause="stacked|band"),
    Trouble("Q's table from CSV, in I", ("target",), {"target": _q_from_i}, cause="Stokes I"),
]

TABLE_TROUBLES = OF_TABLES + OF_OTHER_MAPS
