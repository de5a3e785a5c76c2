"""What the name of a column or an extension says that it holds, and a look at whether it does."""

import re
from collections.abc import Callable

import numpy as np
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty

from ..._core import warn_of_metadata

# As CCDData writes them.
MASK_EXTENSION, UNCERTAINTY_EXTENSION = "MASK", "UNCERT"
# These are not 0 where a pixel is bad, and the next two are 0 where it was not observed.
FLAGS = (MASK_EXTENSION, "FLAG", "FLAGS", "BPM", "MSK")
HITS = ("N_OBS", "NOBS", "HITS", "HIT", "NHITS", "WTNUMOBS")
COVERAGE = (*HITS, "COVERAGE", "EXP_TIME", "EXPOSURE", "WEIGHT", "WEIGHTS", "WHT", "WGT")
NOISE: dict[str, type] = dict.fromkeys(
    (UNCERTAINTY_EXTENSION, "SIGMA", "SERROR", "ERROR", "ERRORS", "ERR", "UNC", "STDEV", "STDDEV"),
    StdDevUncertainty,
)
NOISE |= dict.fromkeys(("VARIANCE", "VAR", "STAT"), VarianceUncertainty)
NOISE |= dict.fromkeys(("IVAR", "INVVAR"), InverseVariance)
NOISE |= dict.fromkeys(("RMS", "NOISE"), StdDevUncertainty)
NAMES_NOISE = re.compile(r"(?i)noise|(?<![a-z])rms")

_STOKES_NAME = re.compile(
    r"([IQUEB])(?:[-_ ]?(?:STOKES|POL(?:ARI[SZ]ATION)?|MAP|ML|MEAN|MODES?))?|STOKES[-_ ]?([IQU])"
)
# A sample is so many runs of pixels, each so long.
_RUNS, _RUN = 128, 1024


def stokes_letter(name: str) -> str | None:
    """Planck's inpainted copies, as Q_STOKES_INP, have none."""
    named = _STOKES_NAME.fullmatch(name.strip().upper())
    return named and (named[1] or named[2])


def sampled(raw: np.ndarray) -> np.ndarray:
    """Runs from all over an array in a file, or all of a small one; a large one is not loaded."""
    if raw.size > _RUNS * _RUN:
        starts = np.linspace(0, raw.size - _RUN, _RUNS).astype(np.int64)
        raw = raw[np.unravel_index((starts[:, None] + np.arange(_RUN)).ravel(), raw.shape)]
    return np.array(raw, raw.dtype.newbyteorder("=")).ravel()


def holds_any(raw: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether any value passes, reading no more than it takes to tell."""
    parts = np.array_split(raw, raw.size // 2**20 + 1)
    return bool(test(sampled(raw)).any()) or any(test(part).any() for part in parts)


def is_a_draw(name: str, raw: np.ndarray) -> bool:
    """NOISE may be its level, or a map of it, such as a half-difference."""
    if name != "NOISE":
        return False
    values = sampled(raw)
    return len(np.unique(values[values < 0])) > 2


def is_usable_noise(raw: np.ndarray, subject: str) -> bool:
    if not (is_usable := holds_any(raw, lambda values: (values > 0) & (values < np.inf))):
        warn_of_metadata(
            f"{subject} is empty, so the map has no uncertainty; pass the noise yourself."
        )
    return is_usable


def warn_of_unused_noise(subject: str, option: str) -> None:
    warn_of_metadata(
        f"{subject} is not used as the map's uncertainty; if it is one, read it with {option}= "
        "and set that yourself."
    )
