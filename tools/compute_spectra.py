"""Compute the spectra that the package ships.

Needs CAMB. Run from the project's root: ``python tools/compute_spectra.py``.
"""

from pathlib import Path

import camb
import numpy as np

TARGET = Path("astro_cmbwave/simulation/data")
LMAX = 6000
COBE_QUADRUPOLE = 18.0  # µK; the four-year DMR value of Q_rms-PS for n = 1


def spectra(*, lensed: bool, **cosmology: float) -> np.ndarray:
    """C_ell in µK², from ell = 0, in the columns TT, EE, BB and TE."""
    params = camb.set_params(lmax=LMAX + 500, lens_potential_accuracy=1, **cosmology)
    found = camb.get_results(params).get_cmb_power_spectra(CMB_unit="muK", raw_cl=True)
    return found["total" if lensed else "unlensed_scalar"][: LMAX + 1]


def save(name: str, cl: np.ndarray, description: str) -> None:
    header = (
        f"{description}\nComputed with CAMB {camb.__version__} by tools/compute_spectra.py.\n"
        "C_ell in uK^2, one line for each ell from 0: TT EE BB TE."
    )
    np.savetxt(TARGET / f"{name}.txt", cl, fmt="%.5e", header=header)


def main() -> None:
    planck = {
        "H0": 67.36,
        "ombh2": 0.02237,
        "omch2": 0.1200,
        "tau": 0.0544,
        "As": 2.1e-9,
        "ns": 0.9649,
        "mnu": 0.06,
    }
    save("lcdm", spectra(lensed=True, **planck), f"Lensed flat LCDM: {planck}")

    h = 0.5
    standard = {"H0": 100 * h, "ombh2": 0.05 * h**2, "omch2": 0.95 * h**2, "ns": 1.0, "mnu": 0.0}
    cl = spectra(lensed=False, tau=0.0, As=2e-9, **standard)
    cl *= 4 * np.pi / 5 * COBE_QUADRUPOLE**2 / cl[2, 0]
    save("scdm", cl, f"Standard CDM, scaled to a quadrupole of {COBE_QUADRUPOLE} uK: {standard}")


if __name__ == "__main__":
    main()
