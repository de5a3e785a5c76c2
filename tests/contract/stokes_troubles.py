"""The troubles of polarised maps and of their files."""

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance

import astro_cmbwave as cw
from tests.contract.scenes import NOISE
from tests.contract.troubles import IMAGE, Trouble, header_of, junk, write_fits

SPHERE = ("sphere",)
FILES, OBJECTS = ("stokes_files",), ("stokes", "stokes_bands")
# The inverse variance of I, Q and U.
WEIGHTS = np.array([4.0, 2.0, 1.0]) / NOISE**2


def parts(scene, band=0):
    maps = scene.ground.bands[band], *scene.ground.stokes[band]
    return dict(zip("IQU", (sky.copy() for sky in maps), strict=True))


def in_objects(make):
    """``make(maps, scene)`` gives a StokesMap."""
    return {
        "stokes": lambda scene: make(parts(scene), scene),
        "stokes_bands": lambda scene: [make(parts(scene, band), scene) for band in range(2)],
    }


def _iau_stated(card, letters):
    def make(maps, scene):
        maps["U"] = -maps["U"]
        for letter in letters:
            maps[letter].meta[card] = "IAU"
        return cw.StokesMap(*maps.values())

    return Trouble(f"{card} of IAU in {letters}", OBJECTS, in_objects(make))


def _gaps_in_u_alone(maps, scene):
    noise = InverseVariance(~scene.ground.gaps / NOISE**2)
    maps = {k: sky.with_data(sky.data, uncertainty=NOISE) for k, sky in maps.items()}
    maps["U"] = maps["U"].with_data(junk(maps["U"], scene), uncertainty=noise)
    return cw.StokesMap(*maps.values())


def _gaps_in_q_and_u(maps, scene):
    i, *rest = (sky.with_data(sky.data, uncertainty=NOISE) for sky in maps.values())
    return cw.StokesMap(i, *(sky.with_mask(scene.ground.gaps) for sky in rest))


def _with_u(change):
    return in_objects(lambda maps, _: cw.StokesMap(maps["I"], maps["Q"], change(maps["U"])))


def _u_before_q(maps, scene):
    right = cw.StokesMap(*maps.values())
    return cw.StokesMap(right.i, right.u, right.q)


def _e_and_b(maps, scene):
    return cw.StokesMap(maps["I"], *cw.StokesMap(*maps.values()).to_eb())


OF_OBJECTS = [
    _iau_stated("POLCCONV", "U"),
    _iau_stated("POLCONV", "I"),
    Trouble(
        "no weight in U alone", OBJECTS, in_objects(_gaps_in_u_alone), in_objects(_gaps_in_q_and_u)
    ),
    Trouble("U in mK", OBJECTS, _with_u(lambda sky: sky.to("mK")), cause="unit"),
    Trouble("U's own beam", OBJECTS, _with_u(lambda sky: sky.smooth(2 * sky.beam)), cause="beam"),
    Trouble("U before Q", OBJECTS, in_objects(_u_before_q), cause=r"\bQ\b"),
    Trouble("E and B for Q and U", OBJECTS, in_objects(_e_and_b), cause=r"\bQ\b"),
]


def _files(name, write, grounds=IMAGE + SPHERE, clean=None, **options):
    makers = {"stokes_files": lambda scene: write(parts(scene), scene)}
    return Trouble(name, FILES, makers, clean or {}, grounds, **options)


def _named(names, order, sign=1, **cards):
    """Columns or extensions of one file."""

    def write(maps, scene):
        values = {"I": maps["I"].data, "Q": maps["Q"].data, "U": sign * maps["U"].data}
        columns = {name: values[k] for name, k in zip(names, order, strict=True)}
        return [write_fits("iqu.fits", maps["I"], columns, **{"POLCCONV": "COSMO"} | cards)], {}

    return write


def _apart(order, name, cards):
    """A file for each, in the IAU's convention. ``cards`` gives a letter's."""

    def write(maps, scene):
        maps["U"] = -maps["U"]
        files = [(f"map_{k if name else n}.fits", k) for n, k in enumerate(order)]
        return [
            write_fits(path, maps[k], {"SIGNAL": maps[k].data}, **cards(k)) for path, k in files
        ], {}

    return write


def _planes(name, maps, values, **cards):
    header = header_of(maps["I"])
    header.update(cards, POLCCONV="COSMO")
    fits.writeto(name, np.array(values), header, overwrite=True)
    return name


def _falling_axis(maps, scene):
    axis = {"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": 3, "CDELT3": -1}
    return [_planes("uqi.fits", maps, [maps[k].data for k in "UQI"], **axis)], {}


def _weight_file(weights):
    def write(maps, scene):
        values, shape = [junk(sky, scene) for sky in maps.values()], maps["I"].shape
        planes = np.multiply.outer(weights, ~scene.ground.gaps)
        if len(shape) == 1:
            names = ["II", "IQ", "IU", "QQ", "QU", "UU"] if planes.ndim > 2 else ["II", "QQ", "UU"]
            rows = planes[np.triu_indices(3)] if planes.ndim > 2 else planes
            columns = dict(zip("IQU", values, strict=True))
            sky = write_fits("iqu.fits", maps["I"], columns)
            write_fits("ivar.fits", maps["I"], dict(zip(names, rows, strict=True)))
        else:
            sky = _planes("iqu.fits", maps, values)
            _planes("ivar.fits", maps, planes)
        for hdu in range(1 + (len(shape) == 1))[-1:]:
            fits.delval("ivar.fits", "BUNIT", ext=hdu)
        return [sky], {"inverse_variance": "ivar.fits"}

    return write


def _weighted(scene):
    maps = parts(scene).values()
    pairs = zip(maps, WEIGHTS**-0.5, strict=True)
    stokes = cw.StokesMap(*(sky.with_data(sky.data, uncertainty=sigma) for sky, sigma in pairs))
    return stokes.with_mask(scene.ground.gaps)


def _covariances(maps, scene):
    columns = {f"{k}_STOKES": junk(sky, scene) for k, sky in reversed(maps.items())}
    for k, weight in zip("IQU", WEIGHTS, strict=True):
        columns[f"{k}{k}_COV"] = np.where(scene.ground.gaps, np.inf, 1 / weight)
    return [write_fits("iqu.fits", maps["I"], columns)], {}


def _own_errors(maps, scene):
    columns = {}
    for k, weight in zip("UIQ", WEIGHTS[[2, 0, 1]], strict=True):
        columns[f"STOKES {k}"] = junk(maps[k], scene)
        columns[f"ERROR {k}"] = np.where(scene.ground.gaps, np.inf, weight**-0.5)
    return [write_fits("iqu.fits", maps["I"], columns, POLCCONV="COSMO")], {}


def _coarser(maps, scene):
    return _named("IQU", "IQU")(maps, scene)[0], {"nside": 4}


_WEIGHTED, _NOT_STOKES = {"stokes": _weighted}, r"\bQ\b|Stokes"
OF_FILES = [
    _files("U, I and Q by name", _named("UIQ", "UIQ")),
    _files("T after U and Q", _named(["U_POLARISATION", "Q_POLARISATION", "TEMPERATURE"], "UQI")),
    _files("an IAU file", _named("IQU", "IQU", -1, POLCCONV="IAU")),
    _files("a falling Stokes axis", _falling_axis, IMAGE),
    _files(
        "IAU in U's file", _apart("IQU", False, lambda k: {"POLCCONV": "IAU"} if k == "U" else {})
    ),
    _files(
        "IAU in I's file", _apart("IQU", False, lambda k: {"POLCONV": "IAU"} if k == "I" else {})
    ),
    _files(
        "files marked U, I, Q", _apart("UIQ", False, lambda k: {"POLPARAM": k, "POLCCONV": "IAU"})
    ),
    _files("files named Q, U, I", _apart("QUI", True, lambda k: {"POLCCONV": "IAU"})),
    _files("T, E and B", _named("TEB", "IUQ"), cause=_NOT_STOKES),
    _files("three components", _named(["CMB", "DUST", "SYNC"], "UIQ"), cause=_NOT_STOKES),
    _files("a covariance for each", _covariances, SPHERE, _WEIGHTED),
    _files("an error for each", _own_errors, IMAGE, _WEIGHTED),
    _files("three weights", _weight_file(WEIGHTS), clean=_WEIGHTED),
    _files("a matrix of weights", _weight_file(np.diag(WEIGHTS)), clean=_WEIGHTED),
    _files("one plane of weights", _weight_file(WEIGHTS[0]), IMAGE, _WEIGHTED, cause="weight"),
    _files(
        "another nside",
        _coarser,
        SPHERE,
        {"stokes": lambda s: cw.StokesMap(*parts(s).values()).to_healpix(4)},
    ),
]

STOKES_TROUBLES = OF_OBJECTS + OF_FILES
