"""Power by scale, tests for structure, and the likelihood."""

from ._dipole import Dipole, fit_dipole, remove_dipole, remove_monopole, without_low_modes
from ._likelihood import WaveletLikelihood
from ._null import NullTest, null_test
from ._power import local_z, scale_power, z_statistic
from ._windows import expected_power, level_windows

__all__ = [
    "Dipole",
    "NullTest",
    "WaveletLikelihood",
    "expected_power",
    "fit_dipole",
    "level_windows",
    "local_z",
    "null_test",
    "remove_dipole",
    "remove_monopole",
    "scale_power",
]
