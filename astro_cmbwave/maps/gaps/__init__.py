"""What counts as a bad pixel. A map's mask holds all of them, so no function need ask again."""

from ._marks import (
    UNSEEN,
    checked_mask,
    either,
    invalid_values,
    unusable,
    unwrapped,
    weightless,
    with_known_noise,
)
from ._padding import observed_bands, without_padding
from ._suspects import sentinel_in, warn_of_sentinel
