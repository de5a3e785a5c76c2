"""A survey's troubles, one at a time: ``python -m tests.benchmarks.finder_surveys``.

A ratio is of true objects before the tenth false one: ours over the ideal filter's, which is told
the background's covariance and the objects' spectrum.
"""

import warnings

import numpy as np
from astropy.nddata import InverseVariance
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

import astro_cmbwave as cw
from tests import surveys
from tests.benchmarks.tools import report, run
from tests.surveys import Bands, Field, before_tenth_false, is_real, nearest, peaks, rows

FINDER = cw.WaveletSourceFinder(snr=3.5)
PLANCK = {100: (9.7, 77, 0), 143: (7.3, 33, 0), 217: (5.0, 47, 0), 353: (4.9, 154, 0)}


def ratio(table, ideal, truth, radius):
    return before_tenth_false(*rows(table), truth, radius) / before_tenth_false(
        *peaks(ideal), truth, radius
    )


def stripes():
    """A 1.4' beam under the CMB and an atmosphere; sources of 3 to 9 times the ideal σ."""
    field = Field(1024, 0.5)
    beam, white = field.beam(1.4), field.noise(10)

    def high_pass(cut):
        return lambda lx, ly: np.exp(-((cut / abs(lx).clip(1)) ** 6))

    cases = {
        f"stripes at {turn}°, knee {knee}": (field.stripes(turn, knee), None)
        for turn, knee in ((0, 200), (35, 500), (100, 1500))
    }
    cases["crossed stripes"] = (field.stripes(30, 500) + field.stripes(-30, 500)) / 2, None
    cases |= {f"high-pass at lx = {cut}": (0, high_pass(cut)) for cut in (300, 500)}
    for name, (ridge, transfer) in cases.items():
        passed = 1 if transfer is None else transfer(field.lx, field.ly)
        power = field.cmb * beam**2 + field.noise(10, 2000) + white * ridge
        gain = beam / power * (passed > 0.01)
        sigma, background, xy = np.mean(gain * beam) ** -0.5, field.draw(power), field.places(32)
        modes = background + field.points(xy, field.rng.uniform(3, 9, len(xy)) * sigma) * beam
        table = FINDER(field.sky(modes * passed, 1.4))
        report(name, ratio(table, fft.ifft2(modes * gain).real * sigma, xy, 2.8), at_least=0.93)
        if transfer is not None:
            xy = field.places(80)
            flux = field.rng.uniform(20, 100, len(xy)) * sigma
            sky = field.sky((background + field.points(xy, flux) * beam) * passed, 1.4)
            for label, given in ("found", None), ("given", transfer):
                found = nearest(cw.WaveletSourceFinder(transfer=given)(sky), xy)[0]["flux"].value
                report(
                    f"  flux over the true one, the filter {label}",
                    np.median(found / flux),
                    at_least=0.98,
                    at_most=1.02,
                )


def _exact_for_depth(image, sigma, cmb, beam):
    """B C⁻¹ d for the CMB and uneven white noise, by Woodbury's identity."""
    weights, root = sigma**-2.0, np.sqrt(cmb)

    def through(values, gain):
        return fft.irfft2(fft.rfft2(values) * gain[:, : len(gain) // 2 + 1])

    def operator(function):
        return LinearOperator(
            (image.size,) * 2, lambda v: function(v.reshape(image.shape)).ravel(), dtype=float
        )

    solved = cg(
        operator(lambda v: v + through(weights * through(v, root), root)),
        through(weights * image, root).ravel(),
        M=operator(lambda v: through(v, 1 / (1 + cmb * weights.max() / 10))),
        rtol=2e-4,
        maxiter=80,
    )[0]
    return through(weights * (image - through(solved.reshape(image.shape), root)), beam)


def depth():
    """White noise that steps tenfold, with its inverse variance given."""
    field = Field(576, 0.5)
    beam, (y, x) = field.beam(1.4), np.indices((576, 576))
    cmb = np.minimum(field.cmb * beam**2, 1e6)
    for name, deep in {
        "halves": x < 288,
        "36' checks": (x // 72 + y // 72) % 2 == 0,
        "deep patches of 32'": (x % 192 // 64 == 1) & (y % 192 // 64 == 1),
        "shallow stripes of 3'": x % 64 >= 6,
    }.items():
        sigma = np.where(deep, 20.0, 200.0)
        empty, image = (
            fft.ifft2(field.draw(cmb)).real + sigma * field.rng.normal(size=x.shape)
            for _ in range(2)
        )
        # The exact filter's variance depends only on the distance from a step.
        inside, outside = (
            ndimage.distance_transform_edt(np.pad(side, 16, "wrap")) for side in (deep, ~deep)
        )
        zone = (inside - outside)[16:-16, 16:-16].round().clip(-12, 12).astype(int) + 12
        squares = _exact_for_depth(empty, sigma, cmb, beam) ** 2
        scatter = np.sqrt(
            np.bincount(zone.ravel(), squares.ravel()) / np.bincount(zone.ravel()).clip(1)
        )[zone]
        xy = field.places(24)
        flux = field.rng.uniform(3, 9, len(xy)) / scatter[tuple(xy.round().astype(int).T[::-1])]
        image += fft.ifft2(field.points(xy, flux) * beam).real
        table = FINDER(field.sky(fft.fft2(image), 1.4, uncertainty=InverseVariance(sigma**-2)))
        report(
            name,
            ratio(table, _exact_for_depth(image, sigma, cmb, beam) / scatter, xy, 2.8),
            at_least=0.85,
        )


def spectra():
    """Several bands searched with spectral_index="any"."""
    finder = cw.WaveletSourceFinder(snr=3.5, spectral_index="any")
    for name, pixel, setup in ("ACT", 0.5, surveys.ACT), ("Planck", 1.7, PLANCK):
        bands = Bands(field := Field(768, pixel), setup)
        for index in -0.7, 3.5:
            template, xy = bands.power_law(index), field.places(32)
            flux = field.rng.uniform(3, 9, len(xy)) * bands.ideal(template, bands.background)[1]
            modes = bands.background + field.points(xy, flux) * template
            found = ratio(
                finder(bands.maps(modes)),
                bands.ideal(template, modes)[0],
                xy,
                bands.fwhm[1] / pixel,
            )
            report(f"like {name}, index {index}", found, at_least=0.93)
        table = finder(bands.maps(bands.background))
        report(
            "  no sources: rows, and expected_false",
            f"{len(table)}, {table.meta['expected_false']:.0f}",
        )


def clusters():
    """Three bands like ACT's. The ideal filter takes the best of five sizes."""
    bands, finder = Bands(field := Field(1024, 0.7)), cw.ClusterFinder(snr=3.5)
    for size in 1, 3, 10, 20:
        template, xy = bands.cluster(size), field.places(64 if size < 10 else 100)
        total = field.rng.uniform(4, 10, len(xy)) * bands.ideal(template, bands.background)[1]
        modes = bands.background + field.points(xy, total) * template
        ideal = np.max([bands.ideal(bands.cluster(s), modes)[0] for s in (1, 3, 6, 10, 20)], axis=0)
        report(
            f"θ500 = {size}'",
            ratio(finder(bands.maps(modes)), ideal, xy, max(2, size / 3) / 0.7),
            at_least=0.93,
        )
    table = finder(bands.maps(bands.background))
    report(
        "no clusters: rows, and expected_false", f"{len(table)}, {table.meta['expected_false']:.0f}"
    )


def bright():
    """Four sources of S/N 10⁵ among many of 10, with a beam that is not the stated 1.4'."""
    field = Field(896, 0.35)
    power = field.cmb * field.beam(1.4) ** 2 + field.noise(10, 2000)
    sigma = np.mean(field.beam(1.4) ** 2 / power) ** -0.5
    cmb = field.draw(field.cmb)
    noise = field.draw(field.noise(10, 2000))
    strong, faint = field.places(298), field.places(28)
    distance = KDTree(strong).query(faint)[0] / 4
    faint, far = faint[distance > 2.5], faint[distance > 12]
    truth, flux = np.r_[strong, faint], np.r_[[1e5] * len(strong), [10] * len(faint)] * sigma
    for width in 1.4, 1.26, 1.54:
        table = cw.WaveletSourceFinder()(
            field.sky((cmb + field.points(truth, flux)) * field.beam(width) + noise, 1.4)
        )
        report(
            f"{width}': share found beyond 12 FWHM",
            np.mean(nearest(table, far)[1] < 2),
            at_least=0.98,
        )
        report("  false rows", int(np.sum(~is_real(table, truth, 2))), at_most=1)


def cirrus():
    """Log-normal dust with 400 sources of 3 to 9 local σ: the rows of reliability above 0.9."""
    for width, least in (0.5, 265), (1.0, 201), (1.5, 147):
        modes, error = surveys.cirrus(field := Field(1024, 1.7), width)
        xy = field.places(48)
        flux = field.rng.uniform(3, 9, len(xy)) * surveys.at(error, xy)
        table = FINDER(field.sky(modes + field.points(xy, flux) * field.beam(5), 5))
        real = is_real(table[table["reliability"] > 0.9], xy, 3)
        report(f"σ of the log {width}: true rows", int(real.sum()), at_least=least)
        report("  their share", real.mean(), at_least=0.85)
        table = FINDER(field.sky(modes, 5))
        report(
            "  no sources: rows above S/N 5, and reliable ones",
            f"{np.sum(table['snr'] > 5)}, {np.sum(table['reliability'] > 0.9)}",
        )


def deboosting():
    """The median flux over the true one at S/N 5 to 6, as found and deboosted."""
    field = Field(1280, 0.5)
    beam = field.beam(1.4)
    power = field.cmb * beam**2 + 400
    for slope, least in (-2.5, 1.5), (-4, 2):
        xy = field.places(16)
        flux = (
            least
            * np.mean(beam**2 / power) ** -0.5
            * field.rng.random(len(xy)) ** (1 / (slope + 1))
        )
        table = cw.WaveletSourceFinder()(
            field.sky(field.draw(power) + field.points(xy, flux) * beam, 1.4)
        )
        found, distance = nearest(cw.deboost(table, slope=slope), xy)
        kept = (distance < 2.8) & (found["snr"] < 6)
        plain = np.median(found["flux"].value[kept] / flux[kept])
        report(f"slope {slope}: as found", plain)
        shrunk = (found["flux"] * found["flux_density_deboosted"] / found["flux_density"]).value
        report("  deboosted", np.median(shrunk[kept] / flux[kept]), at_least=0.95, at_most=1.05)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cw.MetadataWarning)  # of the wrong beams
    run([stripes, depth, spectra, clusters, bright, cirrus, deboosting])
