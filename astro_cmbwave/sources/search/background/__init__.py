"""A tile's background, measured: by scale, by place and between bands."""

from ._combine import Combination
from ._depth import Depth, DepthWeights
from ._directions import DirectionMeter, Directions, looks_directional, looks_emptied
from ._inpaint import conjugate_gradients, inpaint
from ._local_noise import LocalNoise, binned_at, edge_excess, noise_bin
from ._plane import WAVENUMBERS, Plane
