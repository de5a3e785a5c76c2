"""Overlapping flat tiles of any map, on which Fourier filters are right to use."""

from ._cells import Cells, Pieces, load_cells, masked_pixels, tapered
from ._plan import plan_tiles
from ._tile import Tile, sampling_step, source_width
