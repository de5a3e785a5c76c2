"""Threads, compilation, warnings and text tables. Names load on first use, numba with them."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__: list[str] = []
