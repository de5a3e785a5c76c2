"""Masks as weights from 0 to 1."""

from ._apodised import apodised_mask, weight_map
