"""The clean inputs of the contract table: three bands and their polarisation on each ground.

Values are whole numbers, so that integers and single precision hold the very same sky.
"""

import warnings
from functools import cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

import astro_cmbwave as cw
from tests.skies import SIGMA_PER_FWHM, image_wcs

NOISE = 30.0
GHZ = (90, 150, 220)
PEAKS = np.array([3000.0, 2000.0, 1200.0])
# Each source's Q and U (COSMO) over its I.
SHARES = {"q": np.array([0.3, -0.4, 0.5]), "u": np.array([-0.5, 0.3, 0.4])}
IMAGE_SHAPE = (48, 56)


class Ground(NamedTuple):
    """Some pixels and what lies on them. The last of ``places`` is a cluster's."""

    name: str
    bands: list
    stokes: list
    places: SkyCoord
    gaps: np.ndarray
    beam: u.Quantity


def _blank(name):
    if name == "image":
        blank = cw.FlatMap(np.zeros(IMAGE_SHAPE), wcs=image_wcs(IMAGE_SHAPE, 1 / 60))
        x, y = [12.2, 41.7, 14.4, 42.0], [11.6, 12.3, 35.1, 35.0]
        return blank, blank.wcs.pixel_to_world(x, y), 3 * u.arcmin
    places = SkyCoord([40, 130, 250, 320], [35, -40, 50, -20], unit="deg", frame="galactic")
    if name == "cube":
        return cw.SkyCubeMap(np.zeros(384), frame="galactic"), places, 25 * u.deg
    nside = {"sphere": 16, "small": 4}[name]
    return cw.HealpixMap(np.zeros(12 * nside**2)), places, 160 / nside * u.deg


def _gaps(blank, places, beam, rng):
    """A patch between the first two sources, and a few lone pixels."""
    coords, (first, second) = blank.coords, places[:2]
    middle = first.directional_offset_by(first.position_angle(second), first.separation(second) / 2)
    patch = coords.separation(middle) < min(1.8 * beam, 30 * u.deg)
    nearest = np.min([coords.separation(place).deg for place in places], axis=0)
    return patch | (rng.random(blank.shape) < 0.01) & (nearest > 2 * beam.to_value(u.deg))


@cache
def ground(name, seed=0):
    rng, (blank, places, beam) = np.random.default_rng(seed), _blank(name)
    coords = blank.coords

    def bump(place, width):
        return np.exp(-0.5 * (coords.separation(place) / width / SIGMA_PER_FWHM).to_value("") ** 2)

    spots = np.array([bump(place, beam) for place in places[:3]])
    cluster, swell = bump(places[3], 1.5 * beam), bump(places[0], 14 * beam)

    def observed(values, ghz):
        values = np.round(values + NOISE * rng.normal(size=blank.shape))
        return blank.with_data(values, unit="uK_CMB", beam=beam, frequency=ghz * u.GHz)

    def sources(share):
        return np.tensordot(PEAKS * share, spots, 1)

    bands, stokes = [], []
    for ghz, level, decrement in zip(GHZ, (1.0, 0.5, 0.3), (-700, -450, 0), strict=True):
        bands.append(observed(100 * swell + sources(level) + decrement * cluster, ghz))
        stokes.append([observed(sources(level * SHARES[k]), ghz) for k in "qu"])
    return Ground(name, bands, stokes, places, _gaps(blank, places, beam, rng), beam)


@cache
def found(name, what):
    """The finders' tables of a clean ground."""
    bands, finder = ground(name).bands, cw.WaveletSourceFinder(snr=8, spectral_index=0)
    if what == "clusters":
        size = ground(name).beam
        return cw.ClusterFinder(theta500=[size]).measure(bands, ground(name).places[3:])
    stokes = cw.StokesMap(bands[0], *ground(name).stokes[0])
    return finder({"one": bands[0], "bands": bands, "stokes": stokes}[what])


def catalogue_of(places, beam):
    """Someone else's list: the sources a little off, among other rows."""
    turns = np.arange(12) * 97 * u.deg
    steps = np.r_[np.full(3, 0.05), np.linspace(2.5, 4, 9)] * beam
    coords = places[np.arange(12) % 3].directional_offset_by(turns, steps).icrs
    names = [f"row {k}" for k in range(12)]
    return QTable({"name": names, "coord": coords, "flux_density": np.arange(1.0, 13) * u.Jy})


class Scene:
    """What a subject is given. Each part is made on first use, and then shared by all subjects.

    ``lay_out(sky, scene)`` moves each map's pixels, ``store(sky, scene)`` is how it is then held,
    and ``keep(table, scene)`` how each table is. Other keywords replace the making of one part.
    """

    def __init__(self, name, folder, **makers):
        self.ground, self.folder, self._makers = ground(name), folder, _MAKERS | makers
        self._made = {}

    def stored(self, sky):
        return self._makers["store"](self._makers["lay_out"](sky.copy(), self), self)

    def laid_out(self, values):
        """Values of the ground's pixels, as a plain map on those of this scene."""
        plain = self.ground.bands[0].with_data(values.astype(float), unit=None)
        return self._makers["lay_out"](plain, self)

    def kept(self, table):
        return self._makers["keep"](table.copy(), self)

    def __getattr__(self, part):
        """The warnings of its making are given again at each use."""
        if part not in self._made:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                self._made[part] = self._makers[part](self), caught
        made, caught = self._made[part]
        for one in caught:
            warnings.warn(one.message, stacklevel=1)
        return made


def _stokes(scene, band=0):
    maps = scene.ground.bands[band], *scene.ground.stokes[band]
    return cw.StokesMap(*map(scene.stored, maps))


def _moved_table(scene):
    table = found(scene.ground.name, "one").copy()
    table["sky_centroid"] = scene.places[:3]
    return table


def noise_map(scene):
    return scene.ground.bands[0].with_data(NOISE * (1 + scene.ground.gaps))


def second_map(scene):
    return scene.ground.stokes[0][0].copy()


def written(thing, name):
    if hasattr(thing, "colnames"):
        cw.write_table(thing, name, overwrite=True)
    else:
        thing.write(name, overwrite=True)
    return name


_MAKERS = {
    "store": lambda sky, scene: sky,
    "lay_out": lambda sky, scene: sky,
    "keep": lambda table, scene: table,
    "sky": lambda s: s.stored(s.ground.bands[0]),
    "bands": lambda s: [s.stored(sky) for sky in s.ground.bands],
    "stokes": _stokes,
    "stokes_bands": lambda s: [_stokes(s, band) for band in range(2)],
    "places": lambda s: s.ground.places.copy(),
    "mask": lambda s: s.laid_out(s.ground.gaps).data.astype(bool),
    "good": lambda s: s.laid_out(~s.ground.gaps),
    "moved_table": _moved_table,
    # Second arguments: a map's σ, another map of the same sky, and fluxes for the first places.
    "noise": noise_map,
    "second": second_map,
    "fluxes": lambda s: [0.3, 0.2, 0.1] * u.Jy,
    "lone_bands": lambda s: [_stokes(s, band).u for band in range(3)],
    "table": lambda s: s.kept(found(s.ground.name, "one")),
    "clusters": lambda s: s.kept(found(s.ground.name, "clusters")),
    "catalogue": lambda s: s.kept(catalogue_of(s.ground.places, s.ground.beam)),
    # A map and a table to take out of it.
    "target": lambda s: (s.ground.bands[0].copy(), s.table),
    # Files, each as paths and the options to read them with.
    "file": lambda s: ([written(s.sky, "sky.asdf")], {}),
    "band_files": lambda s: ([written(sky, f"band{k}.asdf") for k, sky in enumerate(s.bands)], {}),
    "stokes_files": lambda s: ([written(s.stokes, "stokes.asdf")], {}),
    "table_file": lambda s: written(s.table, "table.asdf"),
    "catalogue_file": lambda s: written(s.catalogue, "catalogue.asdf"),
}
