"""Maps, masks, catalogues and tables in files. The public names are listed in ``__init__.pyi``.

They load on first use, because asdf imports this package to find the extension.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
