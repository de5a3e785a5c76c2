"""Denoising, and filling gaps.

Names load on first use, because astropy.modeling imports this package to find the fitters.
"""

from importlib import import_module

import lazy_loader

_own, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "AdaptiveShrink",
    "AdaptiveShrinkFitter",
    "ILCWeights",
    "SureShrink",
    "SureShrinkFitter",
    "denoise",
    "estimate_noise",
    "inpaint",
    "needlet_ilc",
    "wiener_filter",
]


def __getattr__(name: str) -> object:
    if name in ("ILCWeights", "needlet_ilc"):  # they were released here
        return getattr(import_module("astro_cmbwave.components"), name)
    return _own(name)
