"""The decoder of format 1, which is no longer written."""

from ._codec import decode_first
