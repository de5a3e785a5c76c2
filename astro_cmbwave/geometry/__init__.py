"""Grids, frames, pixel orders, faces and harmonics, in arrays and unit vectors.

Names load on first use, and with them ducc0, numba and dask.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__: list[str] = []
