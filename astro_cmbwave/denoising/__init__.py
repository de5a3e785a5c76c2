"""Denoising. The public names are listed in ``__init__.pyi``.

They load on first use, because astropy.modeling imports this package to find the fitters.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
