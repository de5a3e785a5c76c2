"""What a map's own values say of its noise: by place, by scale, by direction and between bands.

Names load on first use, as some of them need numba.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__: list[str] = []
