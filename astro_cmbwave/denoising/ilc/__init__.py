"""Component separation by an internal linear combination of needlets."""

from ._bands import Beams
from ._front import needlet_ilc
from ._weights import ILCWeights, WeightSet
