"""Lossy compression of maps, and maps of adaptive pixel size."""

from ._adaptive_pixels import AdaptivePixels, adaptive_pixels
from ._compress import compress
from ._compressed import CompressedMap

__all__ = ["AdaptivePixels", "CompressedMap", "adaptive_pixels", "compress"]
