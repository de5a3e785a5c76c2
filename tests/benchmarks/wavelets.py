"""Needlets, bands, polarisation and Gaussianity: ``python -m tests.benchmarks.wavelets``."""

import tempfile

import astropy.units as u
import healpy as hp
import numpy as np
from scipy import stats

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, in_new_process, report, run
from tests.denoising.test_together import joint_gain, pure_e
from tests.real_data import WMAP_BANDS, coma_y_map, radio_polarisation, smica, wmap, wmap_less_smica
from tests.skies import Foregrounds, gaussian_alm, rms
from tests.surveys import Field, PolarisedField, before_tenth_false, peaks, rows


def speed():
    """nside 1024, against healpy's map2alm plus alm2map at lmax 2048."""
    rng = np.random.default_rng(0)
    truth = hp.alm2map(gaussian_alm(cw.cmb_spectrum(lmax=3071).value, rng), 1024, fwhm=0.003)
    sky = cw.HealpixMap(rng.normal(truth, 50), order="ring")
    needlets = cw.Needlets(6, multiresolution=True)
    times = best_times(
        {
            "healpy": lambda: hp.alm2map(hp.map2alm(sky.data, lmax=2048, iter=0), 1024),
            "needlets": lambda: needlets.forward(sky).inverse(),
            "adaptive": lambda: cw.denoise(sky, noise=50, method="adaptive"),
        },
        3,
    )
    report("healpy, seconds", times["healpy"])
    report("needlets there and back, over healpy", times["needlets"] / times["healpy"], at_most=5)
    found = needlets.forward(sky)
    report(
        "  largest error over the RMS",
        abs(found.inverse().data - sky.data).max() / rms(sky),
        at_most=1e-6,
    )
    report(
        "  maps stored", sum(one.data.size for one in found.as_maps()) / sky.data.size, at_most=2.5
    )
    report("adaptive denoising, over healpy", times["adaptive"] / times["healpy"], at_most=10)
    report(
        "  error left, over the noise",
        rms(cw.denoise(sky, noise=50, method="adaptive").data - truth) / 50,
    )


def memory():
    """Adaptive denoising at nside 2048, from file to file."""
    with tempfile.TemporaryDirectory() as folder:
        values = np.random.default_rng(0).normal(size=12 * 2048**2)
        for dtype, lazy in ("f4", False), ("f8", False), ("f4", True):
            cw.HealpixMap(values.astype(dtype), order="ring").write(
                f"{folder}/a.fits", overwrite=True
            )
            seconds, peak = in_new_process(
                f"import astro_cmbwave as cw; sky = cw.read_map('{folder}/a.fits', lazy={lazy})\n"
                f"cw.denoise(sky, method='adaptive').write('{folder}/b.fits', overwrite=True)"
            )
            report(f"GB, {dtype}, lazy={lazy} ({seconds:.0f} s)", peak, at_most=3)


def joint():
    """WMAP's bands with 50 µK added: the error left jointly, over that band by band."""
    ratios = joint_gain(
        [wmap(band) for band in WMAP_BANDS], 0.05, np.random.default_rng(0), method="adaptive"
    )
    for band, ratio in zip(WMAP_BANDS, ratios, strict=True):
        report(band, ratio)
    report("mean", ratios.mean(), at_most=0.8)


def ilc():
    """Against Planck's maps, and on simulations."""
    whole, clean = wmap_less_smica(cw.needlet_ilc)
    report("WMAP less SMICA, µK", whole, at_most=22)
    report("  at |b| > 20°", clean, at_most=9)
    peak, scatter = coma_y_map()
    report("Coma's peak y over MILCA's", peak, at_least=0.9, at_most=1.1)
    report("  robust RMS over MILCA's", scatter, at_most=1)
    edges, ratios, stated = [2, 10, 30, 60, 100, 150, 200], [], []
    for seed in range(20):
        sky = Foregrounds(128, np.random.default_rng(seed))
        cmb, weights = cw.needlet_ilc(sky.bands(), return_weights=True)
        found, true = (
            (2 * np.arange(257) + 1) * hp.anafast(one, lmax=256)
            for one in (cmb.data, sky.cmb(cmb.beam.value))
        )
        ratios.append((np.add.reduceat(found, edges) / np.add.reduceat(true, edges))[:-1])
        stated.append(weights.table["bias"])
    for k, (mean, error) in enumerate(zip(np.mean(ratios, 0), stats.sem(ratios), strict=True)):
        report(
            f"spectrum over the true one, ell {edges[k]} to {edges[k + 1]} (± {error:.4f})",
            mean,
            at_least=0.99,
            at_most=1.01,
        )
    report("stated bias of each level", str(np.mean(stated, 0).round(4)))


def cmbroom():
    """Its needlet ILC on the same WMAP bands, at three settings of its bias."""
    from types import SimpleNamespace

    import broom

    def separate(bands, bias):
        windows = [
            {
                "needlet_windows": "mexican",
                "width": 1.3,
                "merging_needlets": [0, 12, 15, 17, 19, 40],
            }
        ]
        instrument = {
            "frequency": list(WMAP_BANDS.values()),
            "fwhm": [60.0] * 5,
            "beams": "gaussian",
        }
        instrument |= {"depth_I": [1.0] * 5, "depth_P": [1.0] * 5}
        settings = {
            "nside": 128,
            "lmax": 256,
            "data_type": "maps",
            "field_in": "T",
            "field_out": "T",
            "fwhm_out": 60.0,
        }
        settings |= {"instrument": instrument, "bring_to_common_resolution": False}
        settings |= {"save_compsep_products": False, "return_compsep_products": True}
        settings["compsep"] = [
            {"method": "ilc", "domain": "needlet", "ilc_bias": bias, "needlet_config": windows}
        ]
        data = SimpleNamespace(total=np.array([one.to("uK").data for one in bands], float))
        found = broom.component_separation(broom.Configs(config=settings), data)
        return cw.HealpixMap(np.ravel(found.total), order="ring", unit="uK")

    for bias in 0.003, 0.01, 0.03:
        whole, clean = wmap_less_smica(lambda bands, bias=bias: separate(bands, bias))
        report(f"ilc_bias={bias}: µK over the sky, and at |b| > 20°", f"{whole:.1f}, {clean:.1f}")


def polarisation():
    """Denoising, the search in P, and fluxes."""
    truth, sigma, noisy, wiener = pure_e(np.random.default_rng(5), 128)
    stokes = cw.StokesMap(None, *(cw.HealpixMap(one, order="ring") for one in noisy))
    clean, latitude = cw.denoise(stokes, noise=sigma, method="adaptive"), abs(stokes.q.coords.b.deg)
    errors = np.array([clean.q.data, clean.u.data]) - truth
    for name, part in (
        ("pure E: error over the Wiener filter's", latitude >= 0),
        ("  at |b| > 75°", latitude > 75),
    ):
        report(name, rms(errors[:, part]) / rms((wiener - truth)[:, part]), at_most=1.05)
    for pixel, fwhm, depth in (0.5, 1.4, 3), (2.0, 7.3, 70), (2.0, 7.3, 5):
        counts = np.zeros(2)
        for seed in range(3):
            field = PolarisedField(Field(768, pixel, seed), fwhm, depth)
            xy, rng = field.field.places(32), field.field.rng
            flux = (
                rng.uniform(3, 9, len(xy)) * field.error * np.exp(2j * np.pi * rng.random(len(xy)))
            )
            table = cw.WaveletSourceFinder(snr=3.5)(
                cw.StokesMap(None, *field.maps(xy, flux), convention="iau")
            )
            counts += [
                before_tenth_false(*found, xy, fwhm / pixel)
                for found in (rows(table), peaks(field.ideal()))
            ]
        report(
            f"search in P over the ideal filter, {fwhm}′, {depth} µK′",
            counts[0] / counts[1],
            at_least=0.9,
        )
    ours, theirs, errors = radio_polarisation()
    report(
        f"{len(ours)} Q and U fluxes less PyBDSF's, over its errors: RMS",
        rms((ours - theirs) / errors),
    )
    report("  the largest", abs((ours - theirs) / errors).max())


def gaussianity():
    """The Cold Spot, and p-values on healpy's Gaussian skies."""
    sky = smica().to_healpix(32).mask_galaxy(25 * u.deg)
    options = {"transform": cw.Needlets(3, window="mexican"), "pixel_window": True}
    test = cw.null_test(sky, "lcdm", statistic="minimum", rng=0, **options)
    row = test.table[np.argmin(test.table["p"])]
    report(f"Cold Spot at {row['minimum_position'].to_string(precision=0)}: σ", row["minimum"])
    report("  p at that level", row["p"])
    report("  p among all levels", test.p_value)
    rng, cl = np.random.default_rng(0), cw.cmb_spectrum(lmax=767).value
    skies = [hp.ud_grade(hp.alm2map(gaussian_alm(cl, rng), 256), 16) for _ in range(100)]
    for statistic in "power", "skewness", "kurtosis", "minimum", "maximum":
        maps = (
            cw.HealpixMap(one, order="ring", unit="uK").mask_galaxy(15 * u.deg) for one in skies
        )
        p = np.array(
            [
                cw.null_test(
                    one, "lcdm", statistic=statistic, simulations=39, rng=rng, **options
                ).p_value
                for one in maps
            ]
        )
        fit = stats.kstest(p - rng.uniform(0, 1 / 40, len(p)), "uniform").pvalue
        report(
            f"{statistic}: {np.sum(p <= 0.05)} of 100 have p <= 0.05; KS test's p",
            fit,
            at_least=0.01,
        )


if __name__ == "__main__":
    run([speed, memory, joint, ilc, cmbroom, polarisation, gaussianity])
