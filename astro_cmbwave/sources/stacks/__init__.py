"""Stamps round a catalogue's positions, and their mean."""

from ._result import Stack
from ._stack import stack
from ._stamps import cutouts
