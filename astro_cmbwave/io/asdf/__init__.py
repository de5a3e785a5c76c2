"""The ASDF extension. asdf imports it in every program, so converters import lazily."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
