"""Denoising.

Names load on first use, because astropy.modeling imports this package to find the fitters.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [
    "AdaptiveShrink",
    "AdaptiveShrinkFitter",
    "ILCWeights",
    "SureShrink",
    "SureShrinkFitter",
    "denoise",
    "estimate_noise",
    "needlet_ilc",
    "wiener_filter",
]
