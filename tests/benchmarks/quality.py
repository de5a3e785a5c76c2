"""Denoising, compression and inference: ``python -m tests.benchmarks.quality``."""

import io
import tempfile
from collections import defaultdict
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.stats import mad_std
from scipy.ndimage import gaussian_filter
from skimage.restoration import cycle_spin, denoise_wavelet

import astro_cmbwave as cw
from tests.benchmarks.tools import report, run
from tests.denoising.test_measured_noise import uneven_image, uneven_sphere
from tests.paper.results import cdm_cube
from tests.real_data import DATA, dmr, wmap
from tests.skies import PlanckPatch, blank_healpix, rms


def adaptive_errors(sky, truth, sigma):
    """The true error, and the reported one over it."""
    fitter = cw.AdaptiveShrinkFitter()
    error = rms(fitter(cw.AdaptiveShrink(noise=sigma), sky)(sky) - truth)
    return error, u.Quantity(fitter.fit_info["rms_error"]).value / error


def adaptive(name, sky, truth, sigma, **target):
    error, ratio = adaptive_errors(sky, truth, sigma)
    report(f"{name}: adaptive", error / sigma, **target)
    report(f"{name}: its reported error over the true one", ratio, at_least=0.9, at_most=1.1)


def denoising():
    """RMS(residual) / RMS(noise)."""
    rng, cl = np.random.default_rng(3), cw.cmb_spectrum("scdm", lmax=383)
    truth = cw.simulate_sky(cl, like=blank_healpix(128), rng=rng)
    for snr in 0.9, 0.7, 0.6:
        sigma = truth.data.std() / snr
        sky = truth + cw.simulate_noise(sigma, like=truth, rng=rng)
        name = f"CDM at nside 128, s/n {snr}"
        wiener = rms(cw.wiener_filter(sky, cl, noise=sigma) - truth) / sigma
        report(f"{name}: Haar SureShrink", rms(cw.denoise(sky, noise=sigma) - truth) / sigma)
        report(f"{name}: Wiener, given the true spectrum", wiener)
        adaptive(name, sky, truth, sigma, at_most=round(1.03 * wiener, 4))

    truth = cw.read_map(DATA / "planck" / "HFI_SkyMap_100_128_R2.00_RING.fits").to("uK")
    name = "Planck 100 GHz + 150 µK"
    sky = truth + cw.simulate_noise(150, like=truth, rng=rng)
    report(f"{name}: Haar SureShrink", rms(cw.denoise(sky, noise=150) - truth) / 150)
    report(
        f"{name}: Wiener, given the true spectrum",
        rms(cw.wiener_filter(sky, hp.anafast(truth.data), noise=150) - truth) / 150,
    )
    adaptive(name, sky, truth, 150, at_most=0.48)

    patch = PlanckPatch(512)
    cmb, places = patch.cmb(rng), rng.uniform(0, 512, (100, 2))
    for name, truth in (
        ("flat patch", cmb),
        (
            "flat patch with sources",
            cmb + patch.sources(places, 3000 * (1 - rng.random(100)) ** (-1 / 1.5)),
        ),
    ):
        image = truth + 50 * rng.normal(size=truth.shape)
        spun = [
            cycle_spin(
                image, denoise_wavelet, 7, func_kw={"sigma": 50, "wavelet": wavelet}, workers=1
            )
            for wavelet in ("db1", "db4", "sym8")
        ]
        peer = min(rms(one - truth) for one in spun) / 50
        report(f"{name}: scikit-image, spun, best wavelet", peer)
        adaptive(name, image, truth, 50, at_most=round(peer, 4))
        report(f"{name}: this draw's RMS over its σ", f"{rms(image - truth) / 50:.4f}")


def _uneven_skies(rng):
    """Each sky with its σ."""
    y, x = np.indices((256, 256))
    smooth, depth = (gaussian_filter(rng.normal(size=x.shape), width) for width in (4, 12))
    smooth, depth = 2 * smooth / smooth.std(), depth / depth.std()
    sources = cw.add_sources(smooth, rng.uniform(0, 256, (80, 2)), 60 / rng.random(80), fwhm=2)
    planck = cw.read_map(DATA / "planck" / "HFI_SkyMap_100_128_R2.00_RING.fits").to("uK")
    scan = np.cos(planck.coords.barycentricmeanecliptic.lat.rad)
    return {
        "CMB, tenfold gradient": uneven_sphere(rng),
        "Planck 100 GHz, deep at the ecliptic poles": (planck, 150 * np.sqrt(scan + 0.02)),
        "image with sources, sixfold gradient": (cw.FlatMap(sources), 0.5 * 6 ** (y / 256)),
        "image, tenfold steps": uneven_image(rng),
        "image, patchy depth": (cw.FlatMap(smooth), np.exp(0.6 * depth)),
    }


def uneven():
    """The error left where uneven noise is measured, over that with its σ map; five draws."""
    ratios = defaultdict(list)
    for rng in map(np.random.default_rng, range(10, 15)):
        for name, (truth, sigma) in _uneven_skies(rng).items():
            sky = truth.with_data(rng.normal(truth.data, sigma))
            for method in "sureshrink", "adaptive":
                left, told = (cw.denoise(sky, method=method, noise=one) for one in (None, sigma))
                ratios[f"{name}: {method}"].append(rms(left - truth) / rms(told - truth))
    for name, values in ratios.items():
        report(name, float(np.mean(values)))


def error_estimate():
    """The reported error over the true one, for 20 draws of noise on a flat CMB patch."""
    rng = np.random.default_rng(4)
    truth = PlanckPatch(512).cmb(rng)
    ratios = np.array([adaptive_errors(rng.normal(truth, 50), truth, 50)[1] for _ in range(20)])
    report("mean and scatter", f"{ratios.mean():.3f}, {ratios.std(ddof=1):.3f}")
    report("draws within 10 %", int(np.sum(abs(ratios - 1) <= 0.1)))


def fits_size(faces, kind, error):
    """The smallest tile-compressed file, one tile a face, that stays within the error."""
    best, low, high = None, error, 20 * error
    for _ in range(14):
        step, stream = np.sqrt(low * high), io.BytesIO()
        fits.CompImageHDU(
            faces, compression_type=kind, quantize_level=-step, tile_shape=(128, 128)
        ).writeto(stream)
        if rms(fits.getdata(io.BytesIO(stream.getvalue())) - faces) <= error:
            best, low = len(stream.getvalue()), step
        else:
            high = step
    return best


def written(packed):
    with tempfile.TemporaryDirectory() as folder:
        packed.write(path := Path(folder, "small.asdf"))
        return path.stat().st_size, cw.read_map(path)


def compression():
    """Whole files, at an RMS error given in the map's robust σ."""
    for name, sky in (
        ("SMICA", cw.read_map(DATA / "planck" / "CMB_I_SMICA_128_R2.00.fits")),
        ("WMAP W", wmap("W")),
    ):
        faces = np.concatenate([sky.face(k).data for k in range(12)])
        for share, goal in (0.1, 1.15), (0.3, 1.35):
            error = share * float(mad_std(sky.data))
            peer = min(fits_size(faces, kind, error) for kind in ("RICE_1", "HCOMPRESS_1"))
            size, back = written(cw.compress(sky, rms_error=error))
            report(
                f"{name} at {share}: bytes, better of Rice and Hcompress, ours", f"{peer}, {size}"
            )
            report(f"{name} at {share}: their size over ours", peer / size, at_least=goal)
            report(
                f"{name} at {share}: our error over that asked for",
                rms(back - sky) / error,
                at_most=1,
            )
    truth, sky, noise = cdm_cube(0.7)
    size, back = written(
        cw.compress(sky.with_data(sky.data.astype("f4")), denoise=True, noise=noise)
    )
    report(
        "the paper's case, denoised: float32 map over file", 4 * sky.data.size / size, at_least=25
    )
    report(
        "the paper's case, denoised: residual over noise",
        rms(back - truth) / noise.value,
        at_most=0.65,
    )


def likelihood():
    """The quadrupole Q in µK for n = 1, with the monopole and dipole marginalised."""
    sky, shape = dmr(), cw.power_law_spectrum(1, lmax=47)
    options = {"pixel_window": True, "marginalise": "dipole"}
    report(
        "DMR 53 GHz",
        "{:.2f} ± {:.2f}".format(*cw.WaveletLikelihood(sky, **options).fit_amplitude(shape)),
    )
    skies = [
        cw.simulate_sky(17**2 * shape, like=sky, noise=sky._sigma(), pixel_window=True, rng=k)
        for k in range(40)
    ]
    for name, subset in (
        ("all coefficients", None),
        ("up to resolution 2", 2),
        ("thresholded", "thresholded"),
    ):
        likelihoods = [cw.WaveletLikelihood(one, subset=subset, **options) for one in skies]
        q = np.array([one.fit_amplitude(shape)[0] for one in likelihoods])
        count = round(np.mean([len(one.coefficients) for one in likelihoods]))
        report(
            f"40 DMR-like skies of Q = 17, {name} ({count}): mean, scatter",
            f"{q.mean():.2f} ± {q.std(ddof=1) / 40**0.5:.2f}, {q.std(ddof=1):.2f}",
        )


if __name__ == "__main__":
    run([denoising, uneven, error_estimate, compression, likelihood])
