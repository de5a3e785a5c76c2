"""The local bands of `AdaptiveShrink`."""

from ._bands import BANDS_PER_LEVEL, TERMS_PER_BAND
from ._map import MOST_SAMPLED, LocalMap
