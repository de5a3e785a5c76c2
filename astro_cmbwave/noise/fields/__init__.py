"""A whole map as a Gaussian field under white noise, seen through a mask.

Filling gaps, pure E and B, and the Wiener filter are one linear problem, which ``_solver`` solves
in the ``_waves`` of the sphere or of an image. ``_uses`` poses the three, ``_power`` measures the
spectrum that filling needs, and ``_worth`` says what a filled pixel is worth.
"""

from ._power import Observed
from ._uses import e_fit, filled, pure_parts, wiener_mean
