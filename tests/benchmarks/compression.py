"""Compression beside four image codecs: ``python -m tests.benchmarks.compression``."""

import tempfile
from functools import partial

import astropy.units as u
import healpy as hp
import numpy as np
from scipy import fft, ndimage, optimize

import astro_cmbwave as cw
from tests.benchmarks.tools import best_times, in_new_process, report, run
from tests.compression.maps import five_maps, mosaic, robust_sigma, spectrum_changes
from tests.real_data import wmap
from tests.skies import gaussian_alm, rms

SHARES = 0.03, 0.1, 0.3


def whole_numbers(image, step):
    return np.rint((image.astype(float) - image.min()) / step).astype(np.uint32)


def jpeg_2000(image, error, threads=1):
    """On 24 bits, to the peak signal to noise that this error stands for."""
    import imagecodecs as codecs

    step = max(float(np.ptp(image)) / (2**24 - 1), error / 30)
    numbers = whole_numbers(image, step)
    bits = max(int(numbers.max()).bit_length(), 17)
    options = {"level": 20 * np.log10((2**bits - 1) * step / error), "reversible": False}
    options |= {
        "bitspersample": bits,
        "codecformat": "j2k",
        "numthreads": threads,
        "resolutions": 7,
    }
    return (
        lambda: codecs.jpeg2k_encode(numbers, **options),
        lambda data: codecs.jpeg2k_decode(data, numthreads=threads) * step + image.min(),
    )


def jpeg_xl(image, bound):
    """Without loss, after rounding."""
    import imagecodecs as codecs

    numbers = whole_numbers(image, 2 * bound)
    assert numbers.max() < 2**16
    return (
        lambda: codecs.jpegxl_encode(numbers.astype(np.uint16), lossless=True, effort=9),
        lambda data: codecs.jpegxl_decode(data) * 2 * bound + image.min(),
    )


def sperr(image, error):
    import imagecodecs as codecs

    level = 20 * np.log10(float(np.ptp(image)) / error)
    return lambda: codecs.sperr_encode(image, level, "psnr"), codecs.sperr_decode


def sz3(image, bound):
    import imagecodecs as codecs

    return (
        lambda: codecs.sz3_encode(image, mode="abs", abs=bound),
        lambda data: codecs.sz3_decode(data, image.shape, image.dtype),
    )


def tuned(peer, image, error):
    """The fewest bytes in which a peer keeps to the RMS error, and the setting for that."""
    low, high, best = error / 3, 40 * error, (np.inf, error)
    if peer is jpeg_xl:  # its error is that of the rounding, and each try is slow
        above = image.astype(float) - image.min()
        bound = optimize.brentq(
            lambda b: rms(whole_numbers(image, 2 * b) * 2 * b - above) / error - 1,
            low,
            high,
            xtol=error / 1e4,
        )
        return len(peer(image, bound)[0]()), bound
    for _ in range(12):
        encode, decode = peer(image, setting := np.sqrt(low * high))
        data = encode()
        if rms(decode(data) - image) <= error:
            low, best = setting, min(best, (len(data), setting))
        else:
            high = setting
    return best


def gaussian_limit(sky, error):
    """Bytes, by reverse water-filling over the power of the faces' cosines in each row of faces."""
    power = (
        fft.dctn([sky.face(k).data.astype(float) for k in range(12)], axes=(1, 2), norm="ortho")
        ** 2
    )
    power = ndimage.gaussian_filter(power.reshape(3, 4, *power.shape[1:]).mean(axis=1), (0, 2, 2))
    level = optimize.brentq(
        lambda d: np.minimum(power, d * error**2).mean() / error**2 - 1, 0.5, 1e4
    )
    return 4 * np.log2(np.maximum(power / level / error**2, 1)).sum() / 16


def rms_error():
    """Payloads in kB at equal RMS error: ours, then JPEG XL, JPEG 2000, SPERR and SZ3."""
    ratios = []
    for name, sky in five_maps().items():
        for share in SHARES:
            error = share * robust_sigma(sky)
            packed = cw.compress(sky, rms_error=error)
            assert rms(packed.decompress().data - sky.data) <= error
            sizes = [
                len(packed._payload),
                *(tuned(peer, mosaic(sky), error)[0] for peer in (jpeg_xl, jpeg_2000, sperr, sz3)),
            ]
            ratios.append(sizes[0] / min(sizes[1:]))
            report(
                f"{name}, {share}σ: {', '.join(f'{size / 1e3:.3g}' for size in sizes)}",
                ratios[-1],
                at_most=1.03,
            )
            if name == "SMICA" and share < 0.3:
                limit = gaussian_limit(sky, error)
                report(
                    f"  over the Gaussian limit of {limit / 1e3:.3g}", sizes[0] / limit, at_most=1.1
                )
    report("cases in which ours is the smallest", int(np.sum(np.array(ratios) < 1)), at_least=13)


def max_error():
    """Payloads in kB at equal largest error, of √3 times the share: ours, JPEG XL and SZ3."""
    for name, sky in five_maps().items():
        for share in SHARES:
            bound = 3**0.5 * share * robust_sigma(sky)
            packed = cw.compress(sky, max_error=bound)
            assert abs(packed.decompress().data.astype(float) - sky.data).max() <= bound
            sizes = [
                len(packed._payload),
                *(len(peer(mosaic(sky), bound)[0]()) for peer in (jpeg_xl, sz3)),
            ]
            report(
                f"{name}, {share}σ: {', '.join(f'{size / 1e3:.3g}' for size in sizes)}",
                sizes[0] / min(sizes[1:]),
                at_most=1,
            )


def reliable(table):
    return table[table["reliability"] > 0.9]


def science():
    """What compression does to the spectrum, to the largest error and to a source list."""
    for name, sky in five_maps().items():
        for share in SHARES if sky.data.ndim == 1 else ():
            packed = cw.compress(sky, rms_error=share * robust_sigma(sky))
            changes = spectrum_changes(sky, packed.decompress())
            largest = packed.max_error / packed.rms_error
            label = f"{name}, {share}σ (largest {largest:.1f} RMS): {changes.round(1)}"
            report(label, abs(changes).max(), at_most=2)
    sky = wmap("K")
    finder, sigma = cw.WaveletSourceFinder(), robust_sigma(sky)
    known, real = finder(sky), cw.WaveletSourceFinder(snr=3)(sky)
    report("WMAP K: reliable rows before compression", len(reliable(known)))
    for share in 0.01, *SHARES:
        step = 12**0.5 * share * sigma
        versions = {
            "rms_error": cw.compress(sky, rms_error=share * sigma).decompress(),
            "max_error": cw.compress(sky, max_error=step / 2).decompress(),
            "rounding=True": cw.compress(sky, rms_error=share * sigma, rounding=True).decompress(),
            "plain rounding": sky.with_data(np.rint(sky.data / step) * step),
        }
        noise = cw.simulate_noise(share * sigma, like=sky, rng=0)
        versions["rms_error, and as much noise"] = versions["rms_error"] + noise
        sizes = [cw.compress(sky, rms_error=share * sigma, rounding=one).nbytes for one in (0, 1)]
        report(f"WMAP K, {share}σ: bytes with rounding=True, over without", sizes[1] / sizes[0])
        tables = {name: finder(version) for name, version in versions.items()}
        tables["rms_error, reliable rows"] = reliable(tables["rms_error"])
        for name, table in tables.items():
            kept, true = (cw.crossmatch(table, one, radius=30 * u.arcmin) for one in (known, real))
            bright = kept.matches[kept.matches["catalogue_snr"] > 20]
            flux = np.median(bright["flux"] / bright["catalogue_flux"])
            report(
                f"WMAP K, {share}σ, {name}: kept of {len(known)}, false, bright fluxes",
                f"{len(kept)}, {len(table) - len(true)}, {flux:.3f}",
            )


def speed():
    """Our time over JPEG 2000's, which is given its setting; ours includes the search for one."""
    rng = np.random.default_rng(0)
    large = hp.alm2map(gaussian_alm(cw.cmb_spectrum(lmax=3071).value, rng), 1024, fwhm=0.003)
    maps = five_maps() | {
        "CMB and noise at nside 1024": cw.HealpixMap(rng.normal(large, 20).astype("f4"))
    }
    for name, sky in maps.items():
        image, times = mosaic(sky), []
        for share in SHARES if sky.data.size < 1e6 else [0.1]:
            error = share * robust_sigma(sky)
            setting = tuned(jpeg_2000, image[:1024, :1024], error)[1]
            calls = [partial(cw.compress, sky, rms_error=error)]
            calls.append(calls[0]().decompress)
            for encode, decode in (jpeg_2000(image, setting, threads) for threads in (1, 2)):
                calls += [encode, partial(decode, encode())]
            times.append(
                list(best_times(dict(enumerate(calls)), 3 + 4 * (sky.data.size < 1e6)).values())
            )
        ours, alone, threaded = np.reshape(times, (-1, 3, 2)).transpose(1, 2, 0)
        for k, way in enumerate(("compress", "decompress")):
            ratios = (
                f"{(ours / alone)[k].round(2)}; over two threads {(ours / threaded)[k].round(2)}"
            )
            report(f"{name}: {way} {ratios}", (ours / alone)[k].max(), at_most=1)


def memory():
    """A lazy RING map at nside 4096, of 0.8 GB."""
    with tempfile.TemporaryDirectory() as folder:
        values = np.random.default_rng(0).standard_normal(12 * 4096**2, "f4")
        cw.HealpixMap(values, order="ring").write(f"{folder}/a.fits")
        start = f"import astro_cmbwave as cw; sky = cw.read_map('{folder}/a.fits', lazy=True)\n"
        for name, call in ("compressed", "cw.compress(sky, rms_error=0.1)"), ("as it is", "sky"):
            seconds, peak = in_new_process(
                f"{start}{call}.write('{folder}/b.asdf', overwrite=True)"
            )
            report(f"GB to write it to ASDF, {name} ({seconds:.0f} s)", peak)


if __name__ == "__main__":
    run([rms_error, max_error, science, speed, memory])
