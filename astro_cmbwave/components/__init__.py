"""Component separation by an internal linear combination of needlets."""

from ._bands import Beams
from ._dust import dust_spectrum
from ._front import needlet_ilc
from ._polarised import StokesILCWeights
from ._weights import ILCWeights, WeightSet

__all__ = ["ILCWeights", "StokesILCWeights", "dust_spectrum", "needlet_ilc"]
