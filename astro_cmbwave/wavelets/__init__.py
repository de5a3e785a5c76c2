"""Wavelet transforms: Haar and needlets on the sphere, orthogonal wavelets on images."""

from ._haar import SphericalHaar
from ._needlets import Needlets
from ._planar import PlanarWavelet
from ._transform import WaveletCoefficients, WaveletTransform

__all__ = ["Needlets", "PlanarWavelet", "SphericalHaar", "WaveletCoefficients", "WaveletTransform"]
