"""A tile's background, measured: by scale, by place and between bands."""

from ._combine import combine
from ._inpaint import inpaint
from ._local_noise import LocalNoise, binned, edge_excess
from ._plane import WAVENUMBERS, Plane
