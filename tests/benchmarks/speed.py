"""Speed and memory, as ratios to peers in the same run: ``python -m tests.benchmarks.speed``."""

import io
import tempfile
import time
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pywt
from astropy.io import fits
from photutils.detection import DAOStarFinder
from skimage.restoration import denoise_wavelet

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, in_new_process, peak_allocation, report, run
from tests.skies import PlanckPatch, blank_cube, blank_healpix, image_wcs, rms

NSIDE = 2048


def planck_sky(dtype=float):
    blank = blank_healpix(NSIDE, unit="uK_CMB", beam=7.2 * u.arcmin, frequency=143 * u.GHz)
    sky = cw.simulate_sky(cw.cmb_spectrum(lmax=3000), like=blank, noise=19 * u.uK, rng=0)
    return sky.with_data(sky.data.astype(dtype))


def haar():
    """nside 2048, float64, nested, 6 levels."""
    sky, transform = planck_sky(), cw.SphericalHaar(levels=6)
    faces = sky.data.reshape(12, NSIDE, NSIDE)
    rng = np.random.default_rng(0)
    masked, weights = sky.with_mask(rng.random(sky.shape) < 0.1), rng.uniform(0.5, 2, sky.shape)
    ring = sky.reorder("ring")
    times = best_times(
        {
            "copy": sky.data.copy,
            "forward": lambda: transform.forward(sky),
            "denoise": lambda: cw.denoise(sky, levels=6),
            "weighted": lambda: transform.forward(masked, weights=weights),
            "ring": lambda: transform.forward(ring),
        },
        repeats=9,
    )
    times |= best_times(
        {
            "pywt": lambda: [pywt.wavedec2(face, "haar", level=6) for face in faces],
            "skimage": lambda: [
                denoise_wavelet(face, wavelet="haar", wavelet_levels=6) for face in faces
            ],
            "reorder": lambda: hp.reorder(ring.data, r2n=True),
        },
        repeats=2,
    )
    report("ndarray.copy, seconds", times["copy"])
    report("forward / copy", times["forward"] / times["copy"], at_most=1.5)
    report("pywt.wavedec2 / forward", times["pywt"] / times["forward"], at_least=15)
    report("denoise / copy", times["denoise"] / times["copy"], at_most=4)
    report(
        "scikit-image denoise_wavelet / denoise", times["skimage"] / times["denoise"], at_least=10
    )
    report(
        "denoise's peak extra memory / map",
        peak_allocation(lambda: cw.denoise(sky, levels=6)) / sky.data.nbytes,
        at_most=1.3,
    )
    report("masked and weighted forward / plain", times["weighted"] / times["forward"], at_most=3)
    report(
        "what RING adds / healpy.reorder",
        (times["ring"] - times["forward"]) / times["reorder"],
        at_most=1,
    )


def finder_image():
    """A 3600² image like Planck's, with a WCS and 1000 sources at S/N 3 to 30."""
    rng, patch = np.random.default_rng(0), PlanckPatch(3600, pixel=0.5, beam=2.1, noise=10)
    flux = 3 * patch.flux_error * (1 - rng.random(1000)) ** (-1 / 1.5)
    image = patch.background(rng) + patch.sources(
        rng.uniform(0, 3600, (1000, 2)), flux.clip(max=30 * patch.flux_error)
    )
    sky = cw.FlatMap(
        image, wcs=image_wcs(image.shape, 0.5 / 60, (0, 0), "CAR"), beam=2.1 * u.arcmin
    )
    times = best_times(
        {
            "ours": lambda: cw.WaveletSourceFinder(progress=False)(sky),
            "points": lambda: cw.WaveletSourceFinder(progress=False, max_size=0)(sky),
            "dao": lambda: DAOStarFinder(5 * patch.sigma, patch.fwhm)(image),
        }
    )
    report("our whole search, seconds", times["ours"])
    report("for points only / DAOStarFinder", times["points"] / times["dao"])
    report("ours / DAOStarFinder", times["ours"] / times["dao"], at_most=0.6)


def finder_sphere():
    """The whole sky at nside 2048, with 3000 sources."""
    sky = planck_sky()
    sky = sky + cw.simulate_sources(3000, like=sky, faintest=0.1 * u.Jy, rng=0)[0]
    ring = sky.reorder("ring").data
    times = best_times(
        {
            "ours": lambda: cw.WaveletSourceFinder(progress=False)(sky),
            "points": lambda: cw.WaveletSourceFinder(progress=False, max_size=0)(sky),
            "healpy": lambda: hp.alm2map(hp.map2alm(ring, lmax=4096, iter=0), NSIDE),
        },
        repeats=2,
    )
    report("our whole search, seconds", times["ours"])
    report("for points only / healpy's pair", times["points"] / times["healpy"], at_most=0.45)
    report(
        "ours / healpy's map2alm + alm2map at lmax 4096",
        times["ours"] / times["healpy"],
    )
    with tempfile.TemporaryDirectory() as folder:
        sky.reorder("ring").write(path := Path(folder, "sky.fits"))
        _, peak = in_new_process(
            f"import astro_cmbwave as cw; cw.WaveletSourceFinder()(cw.read_map({str(path)!r}))"
        )
    report("peak memory of reading it in RING order and searching, GB", peak, at_most=3)


def compression():
    """nside 2048, float32, at the error that Hcompress leaves."""
    sky = planck_sky(np.float32)
    faces = np.stack([sky.face(k).data for k in range(12)]).reshape(-1, NSIDE)
    stream = io.BytesIO()

    def hcompress():
        stream.seek(0)
        fits.CompImageHDU(
            faces, compression_type="HCOMPRESS_1", quantize_level=-35, tile_shape=(NSIDE, NSIDE)
        ).writeto(stream)

    def hdecompress():
        return fits.getdata(io.BytesIO(stream.getvalue()))

    hcompress()
    error = rms(hdecompress() - faces)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small.asdf")
        times = best_times(
            {
                "compress": lambda: cw.compress(sky, rms_error=error).write(path, overwrite=True),
                "decompress": lambda: cw.read_map(path),
                "hcompress": hcompress,
                "hdecompress": hdecompress,
            },
            repeats=3,
        )
        report("Hcompress's size / ours", len(stream.getvalue()) / path.stat().st_size)
    report(
        "compress and decompress, seconds", f"{times['compress']:.2f}, {times['decompress']:.2f}"
    )
    report("compress / Hcompress", times["compress"] / times["hcompress"], at_most=1)
    report("decompress / Hcompress", times["decompress"] / times["hdecompress"], at_most=1)


def monte_carlo():
    """1000 DMR-like simulations on the resolution-6 cube, for each of two models."""
    blank = blank_cube(6, beam=7 * u.deg).mask_galaxy(20 * u.deg)
    cw.null_test(blank, noise=100, simulations=2)
    start = time.perf_counter()
    for n in 1.0, 0.5:
        cw.null_test(blank, cw.power_law_spectrum(15.3 * u.uK, n, lmax=28), noise=100 * u.uK, rng=0)
    report("seconds for both", time.perf_counter() - start, at_most=10)


if __name__ == "__main__":
    run([haar, finder_image, finder_sphere, compression, monte_carlo])
