"""The codec of format 2. The manual's format page is its specification."""

from ._piece import Piece, Steps, decode_piece
