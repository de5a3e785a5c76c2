"""Sky maps on the COBE cube, on HEALPix, and as images."""

from ._flat import FlatMap
from ._skymap import SkyMap
from ._spherical import HealpixMap, SkyCubeMap

__all__ = ["FlatMap", "HealpixMap", "SkyCubeMap", "SkyMap"]
