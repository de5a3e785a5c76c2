"""What a trouble is, and those of single maps: bad pixels, and the same sky stored otherwise."""

from collections.abc import Callable
from typing import NamedTuple

import astropy.units as u
import dask.array as da
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import InverseVariance, VarianceUncertainty
from astropy.table import Table
from astropy.utils.masked import Masked
from astropy.wcs import WCS

import astro_cmbwave as cw
from tests.contract.facts import OF_NORTH, OF_PIXELS, View
from tests.contract.scenes import GHZ, NOISE

MAP_PARTS = ("sky", "bands", "stokes", "stokes_bands", "file", "band_files", "stokes_files")
ALL, IMAGE, HEALPIX = ("image", "sphere", "small", "cube"), ("image",), ("sphere", "small")


class Trouble(NamedTuple):
    """``makers`` and ``clean`` are the keywords of two scenes that should give the same results.

    It applies to the subjects that take one of its ``parts``. If there is a ``cause``, a warning or
    an error that matches it, and gives a remedy, will do instead.
    """

    name: str
    parts: tuple
    makers: dict
    clean: dict = {}  # noqa: RUF012
    grounds: tuple = ALL
    cause: str | None = None
    view: Callable = lambda scene: View()
    clean_view: Callable = lambda scene: View()
    tolerance: float = 1e-6
    spares: tuple = ("$^", "")  # a pattern for the subjects that it leaves out, and the reason


def _parts_for(name):
    """No file can hold these as such; `IN_FILES` has their likes."""
    of_memory = ("mask cleared", "later", "Masked", "chunks", "variance", "lazy", "big-endian")
    return MAP_PARTS[:4] if name.endswith(of_memory) else MAP_PARTS


def junk(sky, scene, value=None):
    wild = 1e5 * np.random.default_rng(1).normal(size=sky.shape)
    return np.where(scene.ground.gaps, wild if value is None else value, sky.data)


def masked(sky, scene):
    return sky.with_mask(scene.ground.gaps.copy())


def weighted(sky, scene):
    return masked(sky.with_data(sky.data, uncertainty=NOISE), scene)


MASKED, WEIGHTED = {"store": masked}, {"store": weighted}


def _bad_pixels(name, store, clean=MASKED, **options):
    return Trouble(name, _parts_for(name), {"store": store}, clean, **options)


def _noise(kind, good, bad):
    def store(sky, scene):
        noise = kind(np.where(scene.ground.gaps, bad, good))
        return sky.with_data(junk(sky, scene), uncertainty=noise)

    return store


def _masked_chunks(sky, scene):
    values = np.ma.masked_array(junk(sky, scene), scene.ground.gaps)
    return sky.with_data(da.from_array(values, len(values) // 2, asarray=False))


def _weights_set_later(sky, scene):
    sky = sky.with_data(junk(sky, scene))
    sky.uncertainty = InverseVariance(~scene.ground.gaps / NOISE**2)
    return sky


def _mask_cleared(sky, scene):
    sky = sky.with_data(junk(sky, scene, -1.6375e30))
    sky.mask = None
    return sky


def _nan_written_in(sky, scene):
    sky.data[scene.ground.gaps] = np.nan
    return sky


UNMIXED = (
    "(?!denoise|needlet|estimate|wiener|.*(smooth|to_eb|to_healpix|find_stars|dipole))",
    "A value of unknown noise stands, except where pixels are weighed or mixed.",
)
BAD_PIXELS = [
    _bad_pixels("mask", lambda sky, s: sky.with_data(junk(sky, s), mask=s.ground.gaps.copy())),
    _bad_pixels("NaN", lambda sky, s: sky.with_data(junk(sky, s, np.nan))),
    _bad_pixels("UNSEEN, mask cleared", _mask_cleared),
    _bad_pixels("NaN written in later", _nan_written_in),
    _bad_pixels("Masked", lambda sky, s: sky.with_data(Masked(junk(sky, s), s.ground.gaps))),
    _bad_pixels("masked chunks", _masked_chunks),
    _bad_pixels("a sentinel", lambda sky, s: sky.with_data(junk(sky, s, -32768)), cause="32768"),
    _bad_pixels("zero weight", _weights_set_later, WEIGHTED),
    _bad_pixels(
        "NaN variance",
        _noise(VarianceUncertainty, NOISE**2, np.nan),
        WEIGHTED,
        spares=UNMIXED,
        view=lambda scene: View(blank=scene.ground.gaps),
    ),
    _bad_pixels("infinite variance", _noise(VarianceUncertainty, NOISE**2, np.inf), WEIGHTED),
]


def header_of(sky):
    cards = {"BMAJ": sky.beam.to_value(u.deg), "FREQ": (sky.frequency.value, "[GHz]")}
    if isinstance(sky, cw.FlatMap):
        header = sky.wcs.to_header()
        cards["BUNIT"] = "uK_CMB"
    else:
        header = fits.Header({"PIXTYPE": "HEALPIX", "NSIDE": sky.nside, "COORDSYS": "G"})
        cards["ORDERING"] = "NESTED"
    header.update(cards)
    return header


def write_fits(name, sky, columns, **cards):
    """The arrays as the named extensions of an image or columns of a table, by astropy alone."""
    header = header_of(sky)
    header.update(cards)
    if isinstance(sky, cw.FlatMap):
        hdus = [fits.ImageHDU(values, header, name=key) for key, values in columns.items()]
        for hdu in (hdu for hdu in hdus if hdu.name == "IVAR"):
            del hdu.header["BUNIT"]
    else:
        hdus = [fits.table_to_hdu(Table(columns))]
        hdus[0].header.update(header, BUNIT="uK_CMB")
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name, overwrite=True)
    return name


def _in_files(name, columns, clean=MASKED, cause=None, cards=(), **options):
    def files(scene, bands):
        paths = [
            write_fits(f"raw{k}.fits", sky, columns(sky, scene), **dict(cards))
            for k, sky in enumerate(bands)
        ]
        return paths, options

    makers = {"file": lambda scene: files(scene, scene.ground.bands[:1])}
    makers["band_files"] = lambda scene: files(scene, scene.ground.bands)
    return Trouble(name, ("file", "band_files"), makers, clean, IMAGE + HEALPIX, cause)


def _beside(name, good):
    return lambda sky, s: {"SIGNAL": junk(sky, s), name: good * ~s.ground.gaps}


def _marked(value):
    return lambda sky, scene: {"SIGNAL": junk(sky, scene, value)}


def _with_noise(name):
    return lambda sky, s: {"SIGNAL": junk(sky, s), name: np.where(s.ground.gaps, np.inf, NOISE)}


def _one_where_good(sky, scene):
    return {"SIGNAL": junk(sky, scene), "MASK": (~scene.ground.gaps).astype("i2")}


IN_FILES = [
    _in_files("zero hits", _beside("HITS", 7)),
    _in_files("zero hits, lazy", _beside("HITS", 7), lazy=True),
    _in_files("WEIGHT of 0", _beside("WEIGHT", 2.0)),
    _in_files("IVAR of 0", _beside("IVAR", NOISE**-2), WEIGHTED),
    _in_files("infinite NOISE", _with_noise("NOISE"), WEIGHTED),
    _in_files("infinite RMS", _with_noise("RMS"), WEIGHTED),
    _in_files("BAD_DATA", _marked(-1234.5), cards={"BAD_DATA": -1234.5}),
    _in_files("a sentinel, lazy", _marked(-32768), cause="32768", lazy=True),
    _in_files("MASK of 1 where good", _one_where_good, cause="(?i)mask"),
]


def _emptied(change):
    def bands(scene):
        first, second, third = scene.ground.bands
        return [first.copy(), change(second), third.copy()]

    return {"bands": bands}


def _mask_of(values):
    return {"mask": lambda scene: values(scene.ground.gaps)}


_BANDS, _EMPTY = ("bands", "band_files"), r"Map 1, .* is (exactly 0|wholly masked)"
_TWO_BANDS = {"bands": lambda scene: scene.ground.bands[::2]}
DOUBTS = [
    Trouble("a band of zeros", _BANDS, _emptied(lambda sky: 0 * sky), _TWO_BANDS, cause=_EMPTY),
    Trouble(
        "a masked band", _BANDS, _emptied(lambda sky: sky.with_mask(True)), _TWO_BANDS, cause=_EMPTY
    ),
    Trouble("1 where bad", ("mask",), _mask_of(lambda gaps: gaps.astype("u1"))),
    Trouble("1 where good", ("mask",), _mask_of(lambda gaps: 1 - gaps.astype("u1")), cause="mask"),
    Trouble("1.0 where good", ("mask",), _mask_of(lambda gaps: 1.0 - gaps), cause="mask"),
    Trouble(
        "a file's 1 where bad",
        ("good",),
        {"good": lambda scene: scene.laid_out(scene.ground.gaps)},
        cause="mask",
    ),
]


def _stored(name, change, **options):
    """With gaps, as troubles meet in real maps."""
    makers = {"store": lambda sky, scene: change(masked(sky, scene))}
    return Trouble(name, _parts_for(name), makers, MASKED, **options)


def _as_type(dtype):
    return lambda sky: sky.with_data(sky.data.astype(dtype))


def _lazy(sky):
    chunks = len(sky.data) // 3 + 1
    return sky.with_data(da.from_array(sky.data, chunks), mask=da.from_array(sky.mask, chunks))


def _rayleigh_jeans(scene):
    x = 0.0479924 * GHZ[0] / 2.7255
    return View(per_kelvin=x**2 * np.exp(x) / np.expm1(x) ** 2, hidden=("band1_flux", "band2_flux"))


STORAGE = [
    _stored("lazy", _lazy),
    _stored("float32", _as_type("f4"), tolerance=1e-3),
    _stored("big-endian", _as_type(">f8")),
    _stored("integers", _as_type("i2")),
    _stored("mK", lambda sky: sky.to("mK"), tolerance=1e-3),
    _stored("Rayleigh-Jeans", lambda sky: sky.to("uK_RJ"), view=_rayleigh_jeans, tolerance=1e-3),
]


def _laid_out(name, lay_out, grounds, view, places=None):
    """``lay_out(sky)`` moves the pixels, and ``places(scene)`` the sources if the sky goes too."""

    def store(sky, scene):
        return sky.with_mask(scene.laid_out(scene.ground.gaps).data > 0)

    def stokes(scene, band=0):
        maps = scene.ground.bands[band], *scene.ground.stokes[band]
        i, q, u_map = map(scene.stored, maps)
        turn = view(scene).north
        both = (q.data + 1j * u_map.data) * (1 if turn is None else np.exp(-2j * turn(q)))
        return cw.StokesMap(i, q.with_data(both.real), u_map.with_data(both.imag))

    makers = {"lay_out": lambda sky, scene: lay_out(sky), "store": store, "stokes": stokes}
    makers["stokes_bands"] = lambda scene: [stokes(scene, band) for band in range(2)]
    makers |= {"places": places} if places else {}

    def clean_view(scene):
        return View(hidden=view(scene).hidden, is_moved=view(scene).is_moved)

    return Trouble(name, MAP_PARTS, makers, MASKED, grounds, None, view, clean_view, 1e-4)


def _flipped(sky):
    wcs = sky.wcs.deepcopy()
    wcs.wcs.cdelt = -wcs.wcs.cdelt[0], wcs.wcs.cdelt[1]
    return sky.with_data(sky.data[:, ::-1], wcs=wcs)


def _swapped(sky):
    labels = {name: getattr(sky, name) for name in ("unit", "temperature_scale", "frequency")}
    return cw.FlatMap(sky.data.T, wcs=sky.wcs.swapaxes(0, 1), beam=sky.beam, **labels)


def _centred_on(centre):
    def lay_out(sky):
        wcs = sky.wcs.deepcopy()
        wcs.wcs.crval = centre
        return sky.with_data(sky.data, wcs=wcs)

    return lay_out


def _galactic(sky):
    centre = SkyCoord(*sky.wcs.wcs.crval, unit="deg")
    north = centre.directional_offset_by(0, 1 * u.arcmin).galactic
    turn = centre.galactic.position_angle(north).rad
    cards = {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"}
    wcs = WCS(cards | {"CRVAL1": centre.galactic.l.deg, "CRVAL2": centre.galactic.b.deg})
    wcs.wcs.crpix = sky.wcs.wcs.crpix
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    wcs.wcs.cd = rotation @ np.diag(sky.wcs.wcs.cdelt)
    return sky.with_data(sky.data, wcs=wcs)


def _angle_of_y(wcs, shape):
    y, x = np.indices(shape)
    return wcs.pixel_to_world(x, y).position_angle(wcs.pixel_to_world(x, y + 1e-3)).rad


def _on_other_wcs(name, lay_out, is_moved):
    def both(scene):
        return scene.ground.bands[0].wcs, lay_out(scene.ground.bands[0]).wcs

    def places(scene):
        old, new = both(scene)
        return new.pixel_to_world(*old.world_to_pixel(scene.ground.places))

    def view(scene):
        old, new = both(scene)
        return View(
            place=lambda coords: old.pixel_to_world(*new.world_to_pixel(coords)),
            north=lambda sky: _angle_of_y(sky.wcs, sky.shape) - _angle_of_y(old, sky.shape),
            hidden=OF_NORTH,
            is_moved=is_moved,
        )

    return _laid_out(name, lay_out, IMAGE, view, places if is_moved else None)


def _as_frame(coords, old, new):
    angles = coords.transform_to(old).spherical
    return SkyCoord(angles.lon, angles.lat, frame=new)


LAYOUTS = [
    _laid_out(
        "RING order", lambda sky: sky.reorder("ring"), HEALPIX, lambda s: View(hidden=("pixel",))
    ),
    _laid_out("flipped axes", _flipped, IMAGE, lambda s: View(np.fliplr, hidden=OF_PIXELS)),
    _laid_out("swapped axes", _swapped, IMAGE, lambda s: View(np.transpose, hidden=OF_PIXELS)),
    _on_other_wcs("a Galactic WCS", _galactic, False),
    _on_other_wcs("the RA seam", _centred_on((0.01, 20)), True),
    _on_other_wcs("a pole", _centred_on((30, 89.97)), True),
    _laid_out(
        "another frame's pixels",
        lambda sky: sky.with_data(sky.data, frame="equatorial"),
        (*HEALPIX, "cube"),
        lambda s: View(place=lambda coords: _as_frame(coords, "icrs", "galactic"), is_moved=True),
        lambda s: _as_frame(s.ground.places, "galactic", "icrs"),
    ),
]

MAP_TROUBLES = BAD_PIXELS + IN_FILES + DOUBTS + STORAGE + LAYOUTS
