"""The troubles of a second argument that is stored otherwise than the first."""

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn
from pixell import enmap

import astro_cmbwave as cw
from tests.contract.scenes import NOISE, noise_map, second_map
from tests.contract.stokes_troubles import parts
from tests.contract.troubles import HEALPIX, IMAGE, Trouble, _flipped, junk

CLEAN = {"noise": noise_map, "second": second_map}


def _second(name, change, takes=tuple(CLEAN), **options):
    makers = {part: lambda scene, part=part: change(CLEAN[part](scene)) for part in takes}
    return Trouble(f"the second {name}", takes, makers, **options)


def _as_flipped_enmap(sky):
    return enmap.enmap((sky := _flipped(sky)).data, sky.wcs)


def _flipped_mask(scene):
    return _as_flipped_enmap(scene.ground.bands[0].with_data(scene.ground.gaps))


def _no_weight(scene):
    return np.where(scene.ground.gaps, np.inf, NOISE)


def _lone(change):
    def bands(scene):
        maps = [cw.StokesMap(*parts(scene, band).values()) for band in range(3)]
        return [maps[0].u, change(maps[1]), maps[2].u]

    return {"lone_bands": bands}


def _smoothed_since(scene):
    first, *others = scene.ground.bands
    return [first.smooth(1.5 * first.beam), *others]


def _fluxes(name, column, **options):
    return Trouble(name, ("fluxes",), {"fluxes": lambda scene: column.copy()}, **options)


PAIR_TROUBLES = [
    _second("in RING order", lambda sky: sky.reorder("ring"), grounds=HEALPIX),
    _second("in mK", lambda sky: sky.to("mK")),
    _second("in Rayleigh-Jeans", lambda sky: sky.to("uK_RJ"), cause="Rayleigh-Jeans"),
    _second("in MJy/sr", lambda sky: sky.to("MJy/sr"), ("noise",)),
    _second("a flipped enmap", _as_flipped_enmap, ("noise",), grounds=IMAGE, cause="pixels"),
    Trouble("a flipped enmap's mask", ("mask",), {"mask": _flipped_mask}, grounds=IMAGE),
    Trouble(
        "no weight by noise= alone",
        ("noise",),
        {"noise": _no_weight, "store": lambda sky, s: sky.with_data(junk(sky, s))},
        {"noise": _no_weight, "store": lambda sky, s: sky.with_mask(s.ground.gaps)},
    ),
    Trouble("one U in the IAU's sign", ("lone_bands",), _lone(lambda s: s.to_convention("iau").u)),
    Trouble(
        "an I among the U",
        ("lone_bands",),
        _lone(lambda stokes: stokes.i),
        cause="Stokes",
        spares=("SkyMap|scale_power", "Two parameters may be combined on purpose."),
    ),
    Trouble(
        "a band smoothed since",
        ("bands",),
        {"bands": _smoothed_since},
        cause="beam",
        spares=("(?!ILCWeights)", "Only weights that were fitted earlier hold to a beam."),
    ),
    _fluxes("a Column in mJy", Column([300.0, 200, 100], unit=u.mJy)),
    _fluxes(
        "a masked flux", MaskedColumn([0.3, 0.2, 0.1], mask=[0, 1, 0], unit=u.Jy), cause="mask"
    ),
]
