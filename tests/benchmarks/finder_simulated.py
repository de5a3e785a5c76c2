"""The finder on skies like Planck's at 143 GHz: ``python -m tests.benchmarks.finder_simulated``."""

import astropy.units as u
import ducc0
import healpy as hp
import numpy as np
from astropy.stats import mad_std
from scipy.spatial import KDTree

import astro_cmbwave as cw
from astro_cmbwave.geometry import pixel_window
from tests.benchmarks import peers
from tests.benchmarks.tools import report, run
from tests.skies import (
    ARCMIN,
    SIGMA_PER_FWHM,
    PlanckPatch,
    are_true,
    blank_healpix,
    image_peaks,
    rms,
    true_before_false,
    xy_of,
)

FALSE = 10


def compare(ours, snr, ideal, ideal_snr, others):
    """Each argument says which detections, best first, are true."""
    at_five = np.sum(ours & (snr >= 5)), np.sum(ideal & (ideal_snr >= 5))
    report("true at S/N 5: ours, ideal matched filter", f"{at_five[0]}, {at_five[1]}")
    report(
        "false at S/N 5: ours, ideal",
        f"{np.sum(~ours & (snr >= 5))}, {np.sum(~ideal & (ideal_snr >= 5))}",
    )
    report("true at S/N 5, over the ideal filter's", at_five[0] / at_five[1], at_least=0.95)
    counts = {name: true_before_false(true, FALSE) for name, true in others.items()}
    for name, count in (counts | {"ideal matched filter": true_before_false(ideal, FALSE)}).items():
        report(f"true before the {FALSE}th false one: {name}", count)
    report(
        f"true before the {FALSE}th false one: ours",
        true_before_false(ours, FALSE),
        at_least=max(counts.values()) + 1,
    )


def report_pulls(flux, x, y):
    for name, pull in ("flux", flux), ("position", np.concatenate([x, y])):
        report(f"{name} pull, mean of {len(pull)}", float(pull.mean()), at_least=-0.2, at_most=0.2)
        report(f"{name} pull, spread", float(pull.std()), at_least=0.85, at_most=1.15)


def peak_counts(tables, expected):
    for level in 4.0, 4.5, 5.0:
        found, mean = sum(int(np.sum(table["snr"] >= level)) for table in tables), expected(level)
        report(
            f"no sources: peaks above {level}, found and expected",
            f"{found}, {mean:.1f} ± {mean**0.5:.1f}",
        )


def gaussian_peaks(area, mean_k2):
    """The Euler characteristic of a 2-D Gaussian field, which counts its high peaks."""
    return lambda nu: area * mean_k2 / 2 * nu * np.exp(-(nu**2) / 2) / (2 * np.pi) ** 1.5


def flat():
    """2048² pixels of 1.7', sources at 3 to 9 times the ideal filter's σ."""
    rng, patch = np.random.default_rng(1), PlanckPatch(2048)
    truth = patch.scattered(rng)
    sources = patch.sources(truth, rng.uniform(3, 9, len(truth)) * patch.flux_error)
    report("sources", len(truth))

    def true(found):
        return are_true(found, truth, 0.75 * patch.fwhm)

    finder = cw.WaveletSourceFinder(snr=3.5, fwhm=patch.fwhm)
    image = patch.background(rng) + sources
    table, (peaks, heights) = finder(image), image_peaks(patch.ideal_snr(image), 3)
    hats = [true(peers.mexican_hat(patch, image, scale)[0]) for scale in peers.HAT_SCALES]
    others = {
        "DAOStarFinder": true(peers.daofind(image, patch.fwhm, 2 * patch.sigma)[0]),
        "the paper's method": true(
            xy_of(cw.WaveletSourceFinder(method="sureshrink", snr=2, k=2)(image))
        ),
        "sep": true(peers.sextractor(image, patch.fwhm)[0]),
        "Mexican hat 2, best scale": max(hats, key=lambda one: true_before_false(one, FALSE)),
    }
    compare(true(xy_of(table)), table["snr"], true(peaks), heights, others)

    wave = np.sin(np.linspace(0, 4 * np.pi, patch.size))
    pattern = 3 ** (wave * wave[:, None] / 2)
    image = patch.background(rng, pattern / rms(pattern)) + sources
    ideal = true_before_false(true(image_peaks(patch.ideal_snr(image), 3)[0]), FALSE)
    report("noise varying threefold: ideal filter for the mean noise", ideal)
    report(
        "noise varying threefold: ours",
        true_before_false(true(xy_of(finder(image))), FALSE),
        at_least=ideal + 1,
    )
    weighted = cw.FlatMap(image, uncertainty=patch.sigma * pattern / rms(pattern))
    report(
        "noise varying threefold: ours, given the uncertainty map",
        true_before_false(true(xy_of(finder(weighted))), FALSE),
        at_least=ideal + 1,
    )

    weight = patch.transfer**2 / (patch.cmb_power + patch.sigma**2)
    tables = [finder(patch.background(rng)) for _ in range(20)]
    peak_counts(
        tables, gaussian_peaks(20 * patch.size**2, np.sum(weight * patch.k**2) / weight.sum())
    )

    flux = 10 ** rng.uniform(1, 2, len(truth)) * patch.flux_error
    background = patch.background(rng)
    image = background + patch.sources(truth, flux)
    table = cw.WaveletSourceFinder(fwhm=patch.fwhm)(image)
    rows = table[KDTree(xy_of(table)).query(truth)[1]]
    report("S/N 10 to 100: rows beyond the true sources", len(table) - len(truth))
    report_pulls(
        (rows["flux"] - flux) / rows["flux_err"],
        *((xy_of(rows) - truth).T / rows["position_err"].value),
    )
    x, y = np.rint(truth).astype(int).T
    around = np.zeros(image.shape, bool)
    for dy, dx in np.ndindex(9, 9):
        around[y + dy - 4, x + dx - 4] = True
    left = cw.remove_sources(image, table, method="subtract")
    report(
        "after subtracting: error round the sources, over pixel noise",
        rms((left - background)[around]) / patch.sigma,
    )
    report(
        "after subtracting: RMS of the ideal S/N map round them",
        rms(patch.ideal_snr(left)[around]),
        at_most=1.05,
    )


def sphere():
    """The whole sky at nside 2048, drawn in harmonic space."""
    rng, nside, lmax, count = np.random.default_rng(2), 2048, 5000, 12_000
    beam, area = 7.2 * u.arcmin, hp.nside2pixarea(2048)
    blank = blank_healpix(nside, order="ring", beam=beam)
    sigma, ell = 33 * ARCMIN / np.sqrt(area), np.arange(lmax + 1)
    transfer = hp.gauss_beam(beam.to_value(u.rad), lmax) * pixel_window(blank._grid, lmax)
    cl = cw.cmb_spectrum(lmax=lmax).value * transfer**2
    gain = transfer / (cl + sigma**2 * area) * (ell > 1)
    information = (2 * ell + 1) * gain * transfer / (4 * np.pi)
    flux_error = information.sum() ** -0.5
    normal = rng.normal(size=(2, hp.Alm.getsize(lmax)))
    alm = hp.almxfl((normal[0] + 1j * normal[1]) / np.sqrt(2), np.sqrt(cl))
    alm[: lmax + 1] = np.sqrt(2) * alm[: lmax + 1].real
    background = hp.alm2map(alm, nside) + sigma * rng.normal(size=blank.shape)
    truth = rng.normal(size=(count, 3))
    truth /= np.linalg.norm(truth, axis=1, keepdims=True)

    def with_sources(flux):
        place = np.column_stack(hp.vec2ang(truth))
        points = ducc0.sht.adjoint_synthesis_general(
            map=flux[None], spin=0, lmax=lmax, loc=place, epsilon=1e-6, nthreads=0
        )
        return blank.with_data(background + hp.alm2map(hp.almxfl(points[0], transfer), nside))

    def true(found):
        return are_true(found, truth, 0.75 * beam.to_value(u.rad))

    def vectors(table):
        return table["sky_centroid"].cartesian.xyz.value.T

    def on_faces(find):
        found = [(face, *find(sky.face(face).data)) for face in range(12)]
        places = np.concatenate([sky._grid.face_to_vectors(face, *xy.T) for face, xy, _ in found])
        return true(places[np.argsort(-np.concatenate([score for *_, score in found]))])

    finder = cw.WaveletSourceFinder(snr=3.9)
    peak_counts(
        [finder(blank.with_data(background))],
        gaussian_peaks(4 * np.pi, information @ (ell * (ell + 1.0)) * flux_error**2),
    )

    sky = with_sources(rng.uniform(3, 9, count) * flux_error)
    report("sources", count)
    table, alm = finder(sky), hp.map2alm(sky.data, lmax, iter=1)
    peaks, heights = peers.sphere_peaks(hp.alm2map(hp.almxfl(alm, gain * flux_error), nside), 3.5)
    hats = [
        hp.alm2map(
            hp.almxfl(alm, peers.hat_window(ell * scale * beam.to_value(u.rad) * SIGMA_PER_FWHM)),
            nside,
        )
        for scale in peers.HAT_SCALES
    ]
    hats = [true(peers.sphere_peaks(hat / mad_std(hat[::97]), 3.5)[0]) for hat in hats]
    fwhm = beam.to_value(u.rad) / np.sqrt(area)
    others = {
        "DAOStarFinder, face by face": on_faces(
            lambda image: peers.daofind(image, fwhm, 3.5 * sigma)
        ),
        "sep, face by face": on_faces(lambda image: peers.sextractor(image, fwhm)),
        "Mexican hat 2, best scale": max(hats, key=lambda one: true_before_false(one, FALSE)),
    }
    compare(true(vectors(table)), table["snr"], true(peaks), heights, others)

    flux = 10 ** rng.uniform(1, 2, count) * flux_error
    table = cw.WaveletSourceFinder()(with_sources(flux))
    alone = KDTree(truth).query(truth, 2)[0][:, 1] > 2 * beam.to_value(u.rad)
    rows = table[KDTree(vectors(table)).query(truth[alone])[1]]
    east = np.cross([0, 0, 1], truth[alone])
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    offsets = [
        np.sum(vectors(rows) * axis, axis=1) / rows["position_err"].to_value(u.rad)
        for axis in (east, np.cross(truth[alone], east))
    ]
    report("S/N 10 to 100: rows beyond the true sources", len(table) - count)
    report_pulls((rows["flux"].value - flux[alone] / area) / rows["flux_err"].value, *offsets)


if __name__ == "__main__":
    run([flat, sphere])
