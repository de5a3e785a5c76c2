"""The survey finders of the ``benchmark`` extra: nemo, PyBDSF and Aegean."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

# M500 in solar masses, and redshifts, that give θ500 of about 1, 2, 4 and 8 arcminutes.
_CLUSTERS = ((1e14, 1.2), (2e14, 0.5), (2e14, 0.2), (4e14, 0.12))
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def _run(command, *arguments, folder, env=None):
    program = Path(sys.executable).with_name(command)
    done = subprocess.run(
        [program, *arguments], cwd=folder, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]


def _nemo_map(folder, work, ghz, fwhm):
    sigma, degrees = fwhm / 60 / 2.3548, np.linspace(0, 0.5, 3000)
    area = 2 * np.pi * np.radians(sigma) ** 2 * 1e9
    profile = np.c_[degrees, np.exp(-0.5 * (degrees / sigma) ** 2)]
    np.savetxt(work / f"{ghz}.txt", profile, header=f"solid angle = {area:.2f} +/- 1.0 nsr")
    return {
        "mapFileName": str(folder / f"f{ghz:03}_map.fits"),
        "weightsFileName": str(folder / f"f{ghz:03}_ivar.fits"),
        "obsFreqGHz": float(ghz),
        "units": "uK",
        "beamFileName": str(work / f"{ghz}.txt"),
    }


def nemo(folder, kind, bands):
    """Pixels and S/N of sources at 150 GHz, or of clusters in all bands."""
    with tempfile.TemporaryDirectory() as name:
        work, frequencies = Path(name), [150] if kind == "sources" else bands
        common = {
            "noiseParams": {"method": "dataMap", "noiseGridArcmin": 40.0},
            "edgeTrimArcmin": 0,
        }
        common["saveFilteredMaps"] = False
        settings = {
            "unfilteredMaps": [_nemo_map(folder, work, ghz, bands[ghz][0]) for ghz in frequencies],
            "thresholdSigma": 3.5,
            "minObjPix": 1,
            "findCenterOfMass": True,
            "useInterpolator": True,
            "objIdent": "X",
            "undoPixelWindow": False,
            "longNames": False,
        }
        if kind == "sources":
            beam = {"label": "Beam", "class": "BeamMatchedFilter"}
            settings["mapFilters"] = [beam | {"params": common | {"outputUnits": "uK"}}]
        else:
            truth = Table.read(folder / "sources.ecsv")
            brightest = truth[np.argsort(truth["flux150"])[-3:]]
            masked = {"RADeg": brightest["ra"].value, "decDeg": brightest["dec"].value}
            Table(masked | {"name": list("abc"), "rArcmin": [4.0] * 3}).write(work / "bright.fits")
            settings["maskPointSourcesFromCatalog"] = [str(work / "bright.fits")]
            settings["mapFilters"] = [
                {
                    "label": f"size{k}",
                    "class": "ArnaudModelMatchedFilter",
                    "params": common | {"outputUnits": "yc", "M500MSun": int(mass), "z": z},
                }
                for k, (mass, z) in enumerate(_CLUSTERS)
            ]
        (work / "run.yml").write_text(json.dumps(settings))
        _run("nemo", "run.yml", folder=work)
        table = Table.read(work / "run" / "run_optimalCatalog.fits")
    wcs = WCS(fits.getheader(folder / "f150_map.fits"))
    return np.c_[wcs.world_to_pixel_values(table["RADeg"], table["decDeg"])], np.array(table["SNR"])


# It insists on a frequency and on a beam's angle. It may fork, so its children's time counts.
_PYBDSF = """
import os, pathlib, bdsf
start = sum(os.times()[:4])
image = bdsf.process_image(
    "in.fits", ncores=1, frequency=1.4e9, beam={beam}, thresh_pix=5.0, thresh_isl=3.0
)
pathlib.Path("seconds").write_text(str(sum(os.times()[:4]) - start))
image.write_catalog(outfile="out.fits", format="fits", catalog_type="srl")
"""


def pybdsf(path):
    """Its source list under our column names. ``meta["seconds"]`` is the CPU time of its search."""
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):  # of old headers
        header = fits.getheader(path)
        wcs = WCS(header).celestial
    beam = header["BMAJ"], header["BMIN"], header.get("BPA", 0.0)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        (work / "in.fits").symlink_to(path)
        _run("python", "-c", _PYBDSF.format(beam=beam), folder=work, env=os.environ | _ONE_THREAD)
        found, seconds = Table.read(work / "out.fits"), float((work / "seconds").read_text())
    ra, dec = (np.array(found[name], float) for name in ("RA", "DEC"))
    x, y = wcs.world_to_pixel_values(ra, dec)
    columns = {"x_centroid": x, "y_centroid": y, "sky_centroid": SkyCoord(ra, dec, unit="deg")}
    for ours, theirs, unit in (
        ("flux_density", "Total_flux", u.Jy),
        ("major", "DC_Maj", u.deg),
        ("minor", "DC_Min", u.deg),
    ):
        columns[ours] = np.array(found[theirs], float) * unit
        columns[f"{ours}_err"] = np.array(found[f"E_{theirs}"], float) * unit
    return QTable(columns | {"is_resolved": columns["major"] > 0}, meta={"seconds": seconds})


def aegean(path):
    """The positions of its sources, with BANE's background and noise."""
    with tempfile.TemporaryDirectory() as work:
        (Path(work) / "in.fits").symlink_to(path)
        _run("BANE", "--cores", "1", "in.fits", folder=work)
        _run("aegean", "--cores", "1", "--autoload", "--table", "out.fits", "in.fits", folder=work)
        table = Table.read(Path(work) / "out_comp.fits")
    return SkyCoord(table["ra"].value, table["dec"].value, unit="deg")
