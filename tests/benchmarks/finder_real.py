"""The finder on real maps: ``python -m tests.benchmarks.finder_real``."""

import itertools
import warnings

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std

import astro_cmbwave as cw
from tests import real_data
from tests.benchmarks import peers, survey_peers
from tests.benchmarks.tools import report, run
from tests.real_data import DATA, WMAP_BANDS, catalogue, near, wmap_score
from tests.skies import SIGMA_PER_FWHM


def best_mexican_hat(sky):
    """WMAP sources for a hat over its local noise, at the scale that does best on this score."""
    outside = abs(sky.coords.b.deg) > 10
    alm = hp.map2alm(np.where(outside, sky.data, sky.data.clip(max=sky.data[outside].max() / 4)))
    scores = []
    for scale in peers.HAT_SCALES:
        hat = hp.alm2map(
            hp.almxfl(
                alm, peers.hat_window(np.arange(384) * scale * np.radians(1) * SIGMA_PER_FWHM)
            ),
            128,
        )
        local = hp.ud_grade(
            mad_std(hp.reorder(hat, r2n=True).reshape(-1, 256), axis=1),
            128,
            order_in="NEST",
            order_out="RING",
        )
        vectors, heights = peers.sphere_peaks(
            hat / hp.smoothing(local, np.radians(7)).clip(local.min()), 3
        )
        scores.append(
            wmap_score(
                SkyCoord(*hp.vec2ang(vectors, lonlat=True), unit="deg", frame="galactic"), heights
            )[0]
        )
    return max(scores)


def wmap():
    """Of 387 WMAP sources at |b| > 20°, those in the longest list that is 90 % real."""
    bands, finder = [real_data.wmap(band) for band in WMAP_BANDS], cw.WaveletSourceFinder(snr=3)
    table, together = finder(bands[0]), finder(bands)
    recovered, real = wmap_score(table["sky_centroid"], table["snr"])
    report("K band: Mexican hat 2 over its local noise, best scale", best_mexican_hat(bands[0]))
    found = [(k, *peers.daofind(bands[0].face(k).data.astype(float), 2.2, 0.05)) for k in range(12)]
    places = np.concatenate([bands[0]._grid.face_to_vectors(k, *xy.T) for k, xy, _ in found])
    order = np.argsort(-np.concatenate([score for *_, score in found]))
    coords = SkyCoord(*hp.vec2ang(places[order], lonlat=True), unit="deg", frame="galactic")
    report("K band: DAOStarFinder, face by face", wmap_score(coords, np.full(len(order), 5))[0])
    report("K band: ours", recovered, at_least=345)
    report("K band: share real at S/N 5", real, at_least=0.95)
    report(
        "K band: median flux over the catalogue's, above 2 Jy",
        real_data.wmap_flux_ratio(table),
        at_least=0.95,
        at_most=1.05,
    )
    recovered, real = wmap_score(together["sky_centroid"], together["snr"])
    report("five bands: ours", recovered, at_least=362)
    report("five bands: share in either catalogue at S/N 5", real)
    both = cw.WaveletSourceFinder(sign="both")(bands)
    snr = both["snr"][abs(both["sky_centroid"].b.deg) > 20]
    report("five bands: positive and negative at S/N 5", f"{np.sum(snr > 0)}, {np.sum(snr < 0)}")


def beam_error():
    """WMAP K with a beam that is right or 10 % wrong: the count, and the real share at S/N 5."""
    sky = real_data.wmap("K")
    for error, degrees in itertools.product((0.03, 0.01, 0.003), (1, 0.9, 1.1)):
        with warnings.catch_warnings(action="ignore", category=cw.MetadataWarning):
            table = cw.WaveletSourceFinder(snr=3, fwhm=degrees * u.deg, beam_error=error)(sky)
        report(
            f"beam_error={error}, {degrees}°",
            "{}, {:.3f}".format(*wmap_score(table["sky_centroid"], table["snr"])),
        )


def parkes_peers():
    """PKSCAT90 sources within 6', in the TAN projection. It needs the benchmark extra."""
    path = DATA / "parkes" / "1904-66_TAN.fits"
    for name, found in {
        "PyBDSF": survey_peers.pybdsf(path)["sky_centroid"],
        "Aegean": survey_peers.aegean(path),
        "ours": cw.WaveletSourceFinder()(cw.read_map(path))["sky_centroid"],
    }.items():
        report(
            f"{name}, of {len(found)} detections",
            len(cw.crossmatch(found, catalogue("pks"), radius=6 * u.arcmin)),
        )


def clusters():
    """SPT's y map, Planck's six bands round Coma, and ACT's cut-out of Abell 520."""
    with warnings.catch_warnings(action="ignore", category=cw.NoiseWarning):  # of its zeros
        table = cw.ClusterFinder(snr=3.5)(real_data.spt())
    report(
        "SPT-Deep clusters in the longest list that is 90 % real",
        real_data.spt_score(table["sky_centroid"]),
        at_least=100,
    )
    sure = near(
        table["sky_centroid"][table["reliability"] > 0.9], catalogue("spt")["coord"], 1.5 * u.arcmin
    )
    report("  rows of reliability above 0.9, and those in SPT-Deep", f"{len(sure)}, {sure.sum()}")
    table = cw.ClusterFinder(snr=4.5)(real_data.coma_bands())
    known = [
        near(table["sky_centroid"], catalogue(name)["coord"], 7 * u.arcmin)
        for name in ("psz2", "mcxc")
    ]
    report(
        f"Coma: of {len(table)} rows, those in PSZ2 or MCXC",
        int(np.any(known, axis=0).sum()),
        at_least=12,
    )
    report(
        "  Coma's Y5R500, in arcmin²",
        "{:.3f} ± {:.3f}".format(*(table[n][0].value for n in ("y5r500", "y5r500_err"))),
    )
    pulls = real_data.psz2_pulls(table)
    report(f"  the largest pull against PSZ2, of {len(pulls)}", max(abs(pulls)), at_most=2)
    report("Abell 520: S/N", float(cw.ClusterFinder()(real_data.abell_520())["snr"][0]), at_least=5)


def parkes():
    """PKSCAT90 sources within 6', at the defaults."""
    known, radius = catalogue("pks")["coord"], 6 * u.arcmin
    for projection in "TAN", "CAR", "CSC":
        sky = real_data.parkes(projection)
        image = sky.filled() - np.nanmedian(sky.data)
        xy = peers.daofind(
            image, float(sky.beam / sky.pixel_size), 5 * mad_std(image, ignore_nan=True)
        )[0]
        report(
            f"{projection}: DAOStarFinder at 5σ",
            len(cw.crossmatch(sky.wcs.pixel_to_world(*xy.T), known, radius=radius)),
        )
        match = cw.crossmatch(cw.WaveletSourceFinder()(sky), known, radius=radius)
        report(f"{projection}: ours, of {len(match.table)} detections", len(match), at_least=32)
        report(
            f"{projection}: detections made by moving the NaN border inwards",
            real_data.border_detections(sky),
            at_most=0,
        )
        report(
            f"{projection}: unmatched and flagged EDGE at the survey's own rim",
            int(np.sum(match.unmatched_sources["flags"] & 1)),
        )


def planck():
    """143 GHz round the Galactic centre, against PCCS2 at 30 GHz, whose beam is 32'."""
    sky = cw.read_map(
        DATA / "planck" / "planck143_n2048_partial.fits", beam=7.3 * u.arcmin, frequency=143 * u.GHz
    )
    table, known = cw.WaveletSourceFinder(sign="both")(sky), catalogue("pccs")["coord"]
    report("negative detections", int(np.sum(table["snr"] < 0)))
    table, known = table[table["snr"] > 0], known[~sky.mask[sky.pixel_at(known)]]
    for name, chosen in (
        ("|b| > 5°", lambda c: abs(c.galactic.b.deg) > 5),
        ("|b| < 5°", lambda c: abs(c.galactic.b.deg) <= 5),
    ):
        ours, theirs = table[chosen(table["sky_centroid"])], known[chosen(known)]
        report(
            f"{name}: detections, and those with no flag",
            f"{len(ours)}, {np.sum(ours['flags'] == 0)}",
        )
        report(
            f"{name}: PCCS2 sources, and those within 10' of one",
            f"{len(theirs)}, {near(theirs, table['sky_centroid'], 10 * u.arcmin).sum()}",
        )


if __name__ == "__main__":
    run([wmap, beam_error, parkes, planck, clusters, parkes_peers])
