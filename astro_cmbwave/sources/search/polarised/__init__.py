"""The search in Q and U."""

from ._target import PolarisedSources
