from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from pixell import enmap

import astro_cmbwave as cw
from tests.real_data import DATA, needs_data
from tests.skies import blank_healpix, gaussian_alm, image_wcs, rms


def from_healpy(alm, nside, **options):
    return cw.StokesMap(
        *(cw.HealpixMap(row, order="ring", **options) for row in hp.alm2map(alm, nside))
    )


def drawn(rng, lmax):
    return np.array([gaussian_alm(1.0 * (np.arange(lmax + 1) > 1), rng) for _ in "TEB"])


def error(first, second):
    return max(rms(first.q - second.q), rms(first.u - second.u)) / rms(second.q)


@pytest.mark.parametrize(("nside", "lmax"), [(16, 32), (256, 380)])
def test_e_and_b_are_healpys_in_either_convention(nside, lmax, rng):
    alm = drawn(rng, lmax)
    stokes = from_healpy(alm, nside)
    for one in stokes, stokes.to_convention("iau"):
        e, b = one.to_eb()
        for ours, theirs in (e, alm[1]), (b, alm[2]):
            assert rms(ours.data - hp.alm2map(theirs, nside)) < 1e-6 * rms(ours)
        assert error(cw.StokesMap.from_eb(e, b, convention=one.convention), one) < 1e-6


@pytest.mark.parametrize("shape", [(64, 96), (65, 77)])
def test_on_an_image_they_are_pixells(shape, rng):
    wcs = enmap.geometry(pos=(0.5, 0), shape=shape, res=np.radians(1 / 60), proj="car")[1]
    field = enmap.smooth_gauss(enmap.enmap(rng.normal(size=(3, *shape)), wcs), np.radians(1.5 / 60))
    theirs = enmap.ifft(enmap.map2harm(field)).real
    for ours, expected in zip(cw.StokesMap(*field).to_eb(), theirs[1:], strict=True):
        assert np.std(ours.data - expected) < 1e-3 * expected.std()


@pytest.mark.parametrize("centre", [(40, 10), (10, 88)])
def test_a_cutout_has_the_spheres_e_and_b_even_beside_a_pole(centre, rng):
    ell = np.arange(257)
    alm = drawn(rng, 256) * np.exp(-(((hp.Alm.getlm(256)[0] - 150) / 25) ** 2))
    stokes, place = from_healpy(alm, len(ell) - 1), SkyCoord(*centre, unit="deg", frame="galactic")
    for ours, theirs in zip(stokes.cutout(place, 30 * u.deg).to_eb(), stokes.to_eb(), strict=True):
        expected = theirs.cutout(place, 30 * u.deg).data[30:-30, 30:-30]
        assert rms(ours.data[30:-30, 30:-30] - expected) < 0.05 * rms(expected)


@pytest.mark.parametrize("convention", ["cosmo", "iau"])
def test_a_change_of_frame_is_healpys_rotation_at_the_poles_too(convention, rng):
    alm = drawn(rng, 12)
    turned = from_healpy(hp.Rotator(coord="GC").rotate_alm(alm), 32, frame="equatorial")
    stokes, turned = (one.to_convention(convention) for one in (from_healpy(alm, 64), turned))
    moved = stokes.to_healpix(32, frame="equatorial")
    assert moved.convention == convention
    assert max(
        abs(moved.q.data - turned.q.data).max(), abs(moved.u.data - turned.u.data).max()
    ) < 0.06 * rms(turned.q)
    assert (
        error(
            stokes.to_cube(7, frame="ecliptic").to_healpix(32, order="ring", frame="equatorial"),
            turned,
        )
        < 0.02
    )


def test_an_angle_points_the_same_way_on_the_sky_and_errors_turn_with_it():
    def image(value, sigma):
        return cw.FlatMap(
            np.full((40, 40), value), wcs=image_wcs((40, 40), 0.01), uncertainty=sigma
        )

    stokes = cw.StokesMap(None, image(np.cos(1), 1), image(np.sin(1), 2), convention="iau")
    here = SkyCoord(30, 20, unit="deg")
    expected = here.galactic.position_angle(
        here.directional_offset_by(0.5 * u.rad, 1 * u.arcsec).galactic
    )
    moved = stokes.cutout(here.galactic, 9)
    assert moved.angle.data[4, 4] == pytest.approx(expected.deg % 180, abs=0.01)
    turn = 2 * (expected.rad - 0.5)
    assert moved.q.uncertainty.array[4, 4] == pytest.approx(
        np.hypot(np.cos(turn), 2 * np.sin(turn)), rel=0.01
    )
    with pytest.warns(cw.MetadataWarning, match="lone Stokes Q"):
        stokes.q.cutout(here.galactic, 9)
    stokes.q.cutout(here, 9)


def test_smoothing_is_that_of_a_spin_2_field(rng):
    alm = drawn(rng, 32)
    smooth = np.array([hp.almxfl(one, hp.gauss_beam(np.radians(12), 32)) for one in alm])
    assert error(from_healpy(alm, 16).smooth(12 * u.deg), from_healpy(smooth, 16)) < 1e-5


def test_simulations_have_all_four_spectra():
    cl, blank = cw.cmb_spectrum(polarised=True, lmax=128), blank_healpix(64, order="ring")
    stokes = cw.simulate_sky(cl, like=blank, rng=0)
    found = hp.anafast([stokes.i.data, stokes.q.data, stokes.u.data], lmax=128)[:, 2:]
    cl = cl.value[:, 2:]
    weights = 2 * np.arange(2, 129) + 1
    np.testing.assert_allclose(np.average(found[:3] / cl[:3], 1, weights), 1, atol=0.04)
    expected = cl[3] / np.sqrt(cl[0] * cl[1])
    assert np.sum(weights * expected * found[3] / np.sqrt(cl[0] * cl[1])) == pytest.approx(
        weights @ expected**2, rel=0.08
    )
    np.testing.assert_allclose(
        stokes.i.data, cw.simulate_sky(cw.cmb_spectrum(lmax=128), like=blank, rng=0).data, atol=1e-9
    )
    like = cw.StokesMap(None, blank, blank, convention="iau")
    e, b = cw.simulate_sky({"EE": np.ones(60)}, like=like, rng=0).to_eb()
    assert rms(b) < 1e-6 * rms(e)
    with pytest.raises(ValueError, match="order TT, EE, BB, TE"):
        cw.simulate_sky([[0, 0, 1]] * 3 + [[0, 0, 2]], like=blank)


def test_a_camb_file_gives_a_polarised_sky():
    cl, ell = cw.cmb_spectrum(polarised=True, lmax=300), np.arange(301)
    np.savetxt(
        "camb.dat",
        np.c_[ell, (cl.value * ell * (ell + 1) / 2 / np.pi).T][2:],
        header="L TT EE BB TE",
    )
    like = cw.StokesMap(*[blank_healpix(4)] * 3)
    assert (
        error(cw.simulate_sky("camb.dat", like=like, rng=0), cw.simulate_sky(cl, like=like, rng=0))
        < 1e-9
    )


@pytest.mark.parametrize("ending", ["fits", "fits.gz", "asdf"])
@pytest.mark.parametrize(("has_i", "convention"), [(True, "iau"), (False, "cosmo")])
@pytest.mark.parametrize("kind", ["healpix", "cube", "image"])
def test_files_keep_everything(kind, has_i, convention, ending, rng):
    def sky():
        shape = {"healpix": 48, "cube": 96, "image": (5, 6)}[kind]
        options = {"unit": "mK_CMB", "beam": 1 * u.deg, "frequency": 90 * u.GHz}
        options |= {"mask": rng.random(shape) < 0.2, "uncertainty": 1 + rng.random(shape)}
        options |= {"wcs": image_wcs(shape, 1)} if kind == "image" else {}
        make = {"healpix": cw.HealpixMap, "cube": cw.SkyCubeMap, "image": cw.FlatMap}[kind]
        return make(rng.normal(size=shape), **options)

    stokes = cw.StokesMap(sky() if has_i else None, sky(), sky(), convention=convention)
    stokes.write(f"s.{ending}")
    back = cw.read_stokes(f"s.{ending}")
    assert repr(back) == repr(stokes)
    for ours, theirs in (
        (getattr(one, name) for one in (back, stokes)) for name in "iqu"[not has_i :]
    ):
        np.testing.assert_array_equal(ours.filled(), theirs.filled())
        np.testing.assert_allclose(ours._sigma()[~ours.mask], theirs._sigma()[~ours.mask])
    stokes.q.write(f"q.{ending}"), stokes.u.write(f"u.{ending}")
    assert cw.read_stokes(f"q.{ending}", Path(f"u.{ending}")).convention == convention
    swapped = cw.read_stokes([f"u.{ending}", f"q.{ending}"])
    np.testing.assert_array_equal(swapped.u.filled(), stokes.u.filled())


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # pixell leaves the file open
def test_healpy_and_pixell_read_ours_and_we_theirs(rng):
    rows = rng.normal(size=(3, 192))
    hp.write_map("theirs.fits", rows, coord="G", dtype=float)
    (stokes := cw.read_stokes("theirs.fits")).write("ours.fits")
    np.testing.assert_array_equal(hp.read_map("ours.fits", field=(0, 1, 2)), rows)
    assert (stokes.convention, fits.getval("ours.fits", "POLCCONV", 1)) == ("cosmo", "COSMO")
    planes = rng.normal(size=(3, 6, 8))
    wcs = image_wcs((6, 8), 1, (30, 0), "CAR")
    cw.StokesMap(*(cw.FlatMap(one, wcs=wcs) for one in planes), convention="iau").write("iau.fits")
    np.testing.assert_array_equal(enmap.read_fits("iau.fits"), planes * [[[1]], [[1]], [[-1]]])
    enmap.write_map("pixell.fits", enmap.enmap(planes, wcs))
    with pytest.warns(cw.MetadataWarning, match="no convention"):
        cw.read_stokes("pixell.fits")
    assert (
        cw.read_stokes("pixell.fits", convention="cosmo", fields=[2, 1]).u.data[0, 0]
        == planes[1, 0, 0]
    )


@needs_data
def test_wmap_and_its_synchrotron():
    stokes = cw.read_stokes(DATA / "wmap" / "wmap_W_iqu_n16.fits", frame="galactic")
    assert (stokes.convention, stokes.i.nside, stokes.q.frequency) == (
        "cosmo",
        16,
        stokes.i.frequency,
    )
    with pytest.warns(cw.MetadataWarning, match="lone Stokes U"):
        cw.read_map(DATA / "wmap" / "wmap_W_iqu_n16.fits", field=2, frame="galactic").to_healpix(
            8, frame="equatorial"
        )
    # The field lies along the Galactic plane, so the light there is polarised across it.
    assert np.mean(stokes.q.data[abs(stokes.q.coords.b.deg) < 3]) > 3 * abs(
        np.mean(stokes.u.data[abs(stokes.q.coords.b.deg) < 3])
    )


def test_vectors_are_drawn_at_their_angle_from_north_through_east():
    q, v = (
        cw.FlatMap(np.full((40, 40), one), wcs=image_wcs((40, 40), 0.01)) for one in (0.5, -0.866)
    )
    ax = cw.StokesMap(None, q, v).plot(across=4)  # 30°, as COSMO's U is the IAU's negated
    dx, dy = np.diff(ax.collections[0].get_segments()[5], axis=0)[0]
    count = len(ax.collections[0].get_segments())
    assert (np.degrees(np.arctan2(-dx, dy)), count) == (pytest.approx(30, abs=0.2), 16)


def test_mistakes():
    sky = blank_healpix(4)
    with pytest.raises(ValueError, match="not on the pixels"):
        cw.StokesMap(None, sky, blank_healpix(8))
    with pytest.raises(u.UnitsError, match="convert one"):
        cw.StokesMap(None, sky, sky.to("mK"))
    with pytest.raises(ValueError, match="'cosmo' or 'iau'"):
        cw.StokesMap(None, sky, sky, convention="healpix")
    with pytest.raises(TypeError, match=r"pass its \.i"):
        cw.estimate_noise(cw.StokesMap(sky, sky, sky))
    with pytest.raises(ValueError, match="write ASDF"):
        cw.StokesMap(sky.to("mK"), sky, sky).write("s.fits")
    sky.write("one.fits")
    with pytest.raises(cw.FileFormatError, match="fields="):
        cw.read_stokes("one.fits")
