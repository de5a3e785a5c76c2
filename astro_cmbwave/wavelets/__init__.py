"""Wavelet transforms: Haar and needlets on the sphere, orthogonal wavelets on images."""

from ._bank import NeedletBank
from ._fill import fill_gaps, filled_values
from ._haar import SphericalHaar, inverse_variance
from ._haar_tiles import HaarTile, part_count, tiles
from ._needlets import Needlets, mean_on, widened_masks
from ._planar import PlanarWavelet
from ._transform import Layout, WaveletCoefficients, WaveletTransform

__all__ = ["Needlets", "PlanarWavelet", "SphericalHaar", "WaveletCoefficients", "WaveletTransform"]
