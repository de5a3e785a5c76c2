"""The finder on real maps: ``python -m tests.benchmarks.finder_real``."""

import astropy.units as u
import healpy as hp
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std

import astro_cmbwave as cw
from tests import real_data
from tests.benchmarks import peers
from tests.benchmarks.tools import report, run
from tests.real_data import DATA, WMAP_BANDS, catalogue, near, wmap_score
from tests.skies import SIGMA_PER_FWHM


def best_mexican_hat(sky):
    """WMAP sources for a hat over its local noise, at the scale that does best on this score."""
    outside = abs(sky.coords.b.deg) > 10
    alm, scores = (
        hp.map2alm(np.where(outside, sky.data, sky.data.clip(max=sky.data[outside].max() / 4))),
        [],
    )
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
    report("K band: ours", recovered, at_least=315)
    report("K band: share real at S/N 5", real, at_least=0.95)
    report(
        "K band: median flux over the catalogue's, above 2 Jy",
        real_data.wmap_flux_ratio(table),
        at_least=0.95,
        at_most=1.05,
    )
    recovered, real = wmap_score(together["sky_centroid"], together["snr"])
    report("five bands: ours", recovered, at_least=345)
    report("five bands: share in either catalogue at S/N 5", real)
    both = cw.WaveletSourceFinder(sign="both")(bands)
    snr = both["snr"][abs(both["sky_centroid"].b.deg) > 20]
    report("five bands: positive and negative at S/N 5", f"{np.sum(snr > 0)}, {np.sum(snr < 0)}")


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
    run([wmap, parkes, planck])
