"""Cut skies, from ``tools/cut_sky.py`` beside the data: ``python -m tests.benchmarks.cut``.

No spectrum is given to any method. Figures are means over seeds 1 to 3 unless they say otherwise.
"""

import os
import runpy
import warnings
from functools import cache
from types import SimpleNamespace

os.environ["CMBWAVE_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import astropy.units as u
import healpy as hp
import numpy as np
from scipy import fft, ndimage, stats

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, in_new_process, report, run
from tests.real_data import DATA
from tests.skies import image_wcs, rms

SEEDS = (1, 2, 3)


@cache
def tool():
    return SimpleNamespace(**runpy.run_path(str(DATA.parent / "tools" / "cut_sky.py")))


def _cuts():
    return {"Galaxy and holes": tool().galaxy_and_holes(), "cap": tool().cap()}


def _map(values, good=None, **options):
    mask = None if good is None else ~good
    return cw.HealpixMap(
        values, order="ring", frame="galactic", unit="uK_CMB", mask=mask, **options
    )


def _stokes(qu, good=None, **options):
    return cw.StokesMap(None, *(_map(one, good, **options) for one in qu))


def _b(qu, good=None, method="pure"):
    with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):
        return _stokes(qu, good).to_eb(method=method)[1].data


def pure():
    """False B over E, and the error in a true B over that B, where the sky is observed."""
    for name, good in _cuts().items():
        found = []
        for sky in map(tool().polarised, SEEDS):
            e, b, noise = rms(sky["e"][good]), rms(sky["b"][good]), 0.1 * sky["noise"]
            noisy = _b(sky["qu_e"] + noise, good)
            errors = (
                _b(sky["qu_e"], good, "plain") / e,
                _b(sky["qu_e"], good) / e,
                (noisy - _b(noise, good)) / e,
                (noisy - _b(noise)) / e,
                (_b(sky["qu_e"] + sky["qu_b"], good) - sky["b"]) / b,
            )
            found.append([rms(one[good]) for one in errors])
        plain, clean, noisy, whole, error = np.mean(found, axis=0)
        report(f"{name}: false B; plain {plain:.3f}", clean, at_most=0.002)
        report("  with 0.1 µK of noise, less that noise's pure B", noisy, at_most=0.02)
        report("  less its B on the whole sky", whole, at_most=0.02)
        report(
            f"  error in a true B; the worst seed {max(one[-1] for one in found):.2f}",
            error,
            at_most=0.4,
        )


def image():
    """Pure E on 300² pixels of 5′, cut from a wider field and given a ragged edge and holes."""
    ratios = []
    for rng in map(np.random.default_rng, SEEDS):
        ky, kx = 2 * np.pi * fft.fftfreq(600)[:, None], 2 * np.pi * fft.rfftfreq(600)
        ell = np.hypot(kx, ky) / np.radians(5 / 60)
        cl = np.interp(
            ell, np.arange(2001), cw.cmb_spectrum(polarised=True, lmax=2000)[1].value, right=0
        )
        modes = fft.rfft2(rng.normal(size=(600, 600))) * np.sqrt(cl) * np.exp(-((ell / 700) ** 2))
        turn = 2 * np.arctan2(-kx, ky)  # from north through east, which is -x
        qu = fft.irfft2([modes * np.cos(turn), modes * np.sin(turn)])[:, :300, :300]
        rough = ndimage.gaussian_filter(rng.normal(size=(300, 300)), 4)
        bad = np.hypot(*np.mgrid[-150:150, -150:150]) + 10 * rough / rough.std() > 125
        wcs = image_wcs((300, 300), 5 / 60, (30, 0), "CAR")
        stokes = cw.StokesMap(
            None, *(cw.FlatMap(one, wcs=wcs, mask=bad) for one in qu), convention="iau"
        )
        with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):
            plain, found = (stokes.to_eb(method=one)[1].data[~bad] for one in ("plain", "pure"))
        ratios.append(rms(plain) / rms(found))
    report("false B falls by", float(np.mean(ratios)), at_least=10)


def holes():
    """300 holes in a CMB map with 10 µK of noise."""
    found, changes = [], []
    for seed in SEEDS:
        sky = tool().holed(seed)
        cut, gaps = _map(sky["map"], sky["good"], beam=1 * u.deg), ~sky["good"]
        exact = cw.wiener_filter(cut, tool().spectra()[0], noise=10)
        mean, draw = (cw.inpaint(cut, method=one, rng=seed) for one in ("mean", "constrained"))
        misses = [(one.data - sky["cmb"])[gaps] for one in (exact, mean, draw)]
        pulls = [
            miss / one.uncertainty.array[gaps]
            for miss, one in zip(misses[1:], (mean, draw), strict=True)
        ]
        found.append([*map(rms, misses + pulls)])
        changes.append(tool().score_fill(draw.data, sky)[1])
    exact, mean, _, *pulls = np.mean(found, axis=0)
    report(f"the mean's error in µK; the Wiener mean's {exact:.1f}", mean, at_most=1.02 * exact)
    report("errors over the stated ones: the mean's, a draw's", "{:.2f}, {:.2f}".format(*pulls))
    report(
        "a draw's change in the worst band's power", abs(np.mean(changes, 0)).max(), at_most=0.005
    )
    report("  in the worst band of any seed", np.abs(changes).max())
    changes = []
    for seed, sky in enumerate(map(tool().holed, range(1, 21))):
        draw = cw.inpaint(_map(sky["map"], sky["good"]), rng=seed)
        changes.append(tool().score_fill(draw.data, sky)[1])
    label = f"  over 20 seeds, which scatter by up to {np.std(changes, 0).max():.4f}"
    report(label, abs(np.mean(changes, 0)).max(), at_most=0.005)


def _ee(qu):
    cl = hp.alm2cl(hp.map2alm_spin(qu, 2, lmax=256)[0])
    return np.add.reduceat((2 * np.arange(257) + 1) * cl, tool().ELL_EDGES[:-1])


def polarised_holes():
    """The same holes in Q and U with 0.1 µK of noise."""
    found, changes = [], []
    for seed in SEEDS:
        sky, good = tool().polarised(seed), tool().holed(seed)["good"]
        truth = sky["qu_e"] + sky["qu_b"]
        cut = _stokes(qu := truth + 0.1 * sky["noise"], good, beam=1 * u.deg)
        exact = cw.wiener_filter(cut, tool().spectra()[:, :257], noise=0.1)
        fills = [exact, *(cw.inpaint(cut, method=one, rng=seed) for one in ("mean", "constrained"))]
        rows = [np.array([one.q.data, one.u.data]) for one in fills]
        found.append(
            [rms((one - truth)[:, ~good]) for one in rows[:2]]
            + [rms(fills[1].q.uncertainty.array[~good])]
        )
        changes.append(_ee(rows[2]) / _ee(qu) - 1)
    exact, mean, stated = np.mean(found, axis=0)
    report(
        f"the mean's error in µK; Wiener {exact:.3f}, stated {stated:.3f}",
        mean,
        at_most=1.02 * exact,
    )
    report("a draw's change in the worst band of EE", abs(np.mean(changes, 0)).max(), at_most=0.005)
    report("  in the worst band of any seed", np.abs(changes).max())


def uniform():
    """null_test on 200 filled skies at nside 32, with 5 % in holes, and then a cut at 10° too."""
    blank = cw.HealpixMap(np.zeros(12288), order="ring", unit="uK", beam=4 * u.deg)
    cl = cw.cmb_spectrum(lmax=95)
    for latitude, given in (0, None), (10, None), (10, cl):
        chances = []
        for rng in map(np.random.default_rng, range(200)):
            sky = cw.simulate_sky(cl, like=blank, noise=10, rng=rng)
            cut = cw.remove_sources(sky, blank.coords[rng.choice(12288, 40)], radius=4 * u.deg)
            filled = cw.inpaint(cut.with_mask(abs(cut.coords.b.deg) < latitude), cl=given, rng=rng)
            chances.append(cw.null_test(filled, cl, noise=10, simulations=100, rng=rng).p_value)
        label = f"{latitude}°, {'own' if given is None else 'true'} spectrum: Kolmogorov-Smirnov p"
        report(label, stats.kstest(chances, "uniform").pvalue, at_least=0.01)
        report("  share below 0.05", float(np.mean(np.less(chances, 0.05))))


def _bands(rows, good):
    """Of I, or of Q and U, with their noise as the uncertainty."""
    return [
        (_map if one.ndim == 1 else _stokes)(
            one,
            good,
            frequency=ghz * u.GHz,
            beam=fwhm * u.deg,
            uncertainty=np.full(
                one.shape[-1], sigma * (tool().POLARISED_NOISE if one.ndim > 1 else 1)
            ),
        )
        for one, (ghz, (fwhm, sigma)) in zip(rows, tool().BANDS.items(), strict=True)
    ]


@cache
def _simulated_bands(seed):
    return tool().bands(seed, stokes=True)


def ilc():
    """The residual in the region, in µK, with the cut and with no mask."""
    for name, good in _cuts().items():
        found, biases = [], []
        for seed in SEEDS:
            sky = _simulated_bands(seed)
            total = sky["cmb"] + sky["foreground"] + sky["noise"]
            whole = cw.needlet_ilc(_bands(total[:, 0], None))
            cut, weights = cw.needlet_ilc(_bands(total[:, 0], good), return_weights=True)
            scores = [
                tool().score_ilc(one.filled(0), sky["truth"][0], good) for one in (whole, cut)
            ]
            noise = weights(_bands(sky["noise"][:, 0], good))
            stokes, weights = cw.needlet_ilc(_bands(total[:, 1:], good), return_weights=True)
            left = weights(_bands(sky["noise"][:, 1:], good)).q
            error = stokes.to_eb(method="pure")[1].data - _b(sky["truth"][1:])
            stated = [
                rms(one.uncertainty.array[good]) / rms(one.data[good]) for one in (noise, left)
            ]
            found.append([scores[0][0], scores[1][0], *stated, rms(error[good])])
            biases.append(scores[1][1][2:])
        whole, cut, stated, stated_q, error = np.mean(found, axis=0)
        report(f"{name}: {cut:.2f} over {whole:.2f}", cut / whole, at_most=1.15)
        report(
            "  bias above ell 30, in the worst band", abs(np.mean(biases, 0)).max(), at_most=0.003
        )
        report("  stated uncertainty over the noise left", stated, at_least=0.85, at_most=1.15)
        report("  the same in Q", stated_q, at_least=0.85, at_most=1.15)
        report("  error in B", error, at_most=0.105)


def speed():
    """Pure E and B under a Galactic cut, in healpy's spin-2 pairs up to 3 nside, on one thread."""
    counts = []
    for nside in 128, 512:
        blank = cw.HealpixMap(
            np.zeros(12 * nside**2), order="ring", unit="uK", beam=128 / nside * u.deg
        )
        stokes = cw.simulate_sky("lcdm", like=cw.StokesMap(None, blank, blank), rng=0)
        qu, lmax, cut = (
            [stokes.q.data, stokes.u.data],
            3 * nside - 1,
            stokes.mask_galaxy(20 * u.deg),
        )
        calls = {
            "ours": lambda cut=cut: cut.to_eb(method="pure"),
            "pair": lambda qu=qu, nside=nside, lmax=lmax: hp.alm2map_spin(
                hp.map2alm_spin(qu, 2, lmax), nside, 2, lmax
            ),
        }
        times = best_times(calls, 3 if nside == 128 else 1)
        counts.append(times["ours"] / times["pair"])
        report(f"nside {nside}", counts[-1], at_most=100 if nside == 128 else 2 * counts[0])


_LARGE = """
import time, numpy as np, astropy.units as u, astro_cmbwave as cw
sky, places = cw.read_map({path!r}), np.random.default_rng(0).uniform([0, -1], [360, 1], (3000, 2))
from astropy.coordinates import SkyCoord
places = SkyCoord(places[:, 0] * u.deg, np.arcsin(places[:, 1]) * u.rad)
cw.remove_sources(sky, places, method="constrained", rng=0)
"""


def large():
    """3,000 holes at nside 2048 under a 5′ beam, over healpy's scalar pair, on one thread."""
    import tempfile

    blank = cw.HealpixMap(np.zeros(12 * 2048**2, "f4"), order="ring", unit="uK", beam=5 * u.arcmin)
    sky = cw.simulate_sky("lcdm", like=blank, noise=25, rng=0)
    sky = sky.with_data(sky.data)
    pair = best_times({"": lambda sky=sky: hp.alm2map(hp.map2alm(sky.data, iter=0), 2048)}, 1)[""]
    with tempfile.TemporaryDirectory() as folder:
        sky.write(path := f"{folder}/sky.fits")
        del sky, blank
        seconds, peak = in_new_process(_LARGE.format(path=path))
    report(f"pairs, of {pair:.0f} s", seconds / pair, at_most=20)
    report("GB", peak, at_most=4)


if __name__ == "__main__":
    run([pure, image, holes, polarised_holes, uniform, ilc, speed, large])
