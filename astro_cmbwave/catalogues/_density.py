"""How densely a catalogue's rows lie round each source, whatever part of the sky it covers."""

import numpy as np
from scipy.spatial import KDTree

from .._core import thread_count
from ..geometry import tangent_basis
from ._pairs import patches_of

_NEIGHBOURS = 128
# Among random points, the median of the density times the disc out to the second neighbour.
_MEDIAN_DISC = 1.678347
# The ring between these two of a source's neighbours seldom holds its counterpart, or an edge.
_INNER, _OUTER = 6, 18
# A source lies in a hole if this many rows were due before the nearest.
_MOST_MISSING = 9
# And outside if the mean direction to its neighbours is this long: 0.64 on an edge, 0.2 inside.
_ONE_SIDED = 0.5


def _is_surrounded(vectors: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    steps = np.stack([neighbours @ axis[..., None] for axis in tangent_basis(vectors)])[..., 0]
    directions = steps / np.maximum(np.hypot(*steps), 1e-12)
    return np.hypot(*directions.mean(axis=2)) < _ONE_SIDED


def local_density(vectors: np.ndarray, tree: KDTree) -> tuple[np.ndarray, np.ndarray]:
    """Rows to the steradian round each source, and whether it lies inside the catalogue.

    A count in a disc would halve at the catalogue's edge. The rows' own spacing hardly changes
    there, and that to the second neighbour is not upset by double sources either.
    """
    inside, workers = np.ones(len(vectors), bool), thread_count()
    if tree.n < 3:
        return np.full(len(vectors), max(tree.n, 1) / (4 * np.pi)), inside
    discs, (density, rings) = np.full(tree.n, np.nan), np.ones((2, len(vectors)))
    for part in patches_of(vectors):
        chords, rows = tree.query(vectors[part], min(_NEIGHBOURS, tree.n), workers=workers)
        new = rows[np.isnan(discs[rows])]
        discs[new] = np.arange(len(new))  # of each row's repeats, one keeps its number
        new = new[discs[new] == np.arange(len(new))]
        discs[new] = np.pi * tree.query(tree.data[new], [3], workers=workers)[0][:, 0] ** 2
        density[part] = _MEDIAN_DISC / np.maximum(np.median(discs[rows], axis=1), 1e-30)
        if tree.n >= _NEIGHBOURS:
            due = np.pi * chords[:, [0, _INNER - 1, _OUTER - 1]] ** 2 * density[part, None]
            inside[part] = _is_surrounded(vectors[part], tree.data[rows[:, :_OUTER]])
            inside[part] &= due[:, 0] < _MOST_MISSING
            rings[part] = (due[:, 2] - due[:, 1]) / (_OUTER - _INNER)
    # Coverage that is nearly all edge, as from cone searches, widens the spacing a little. The
    # rings then hold more rows than are due. A gap can only leave them fewer.
    if count := np.count_nonzero(inside):
        density /= min(rings[inside].mean() + (count * (_OUTER - _INNER)) ** -0.5, 1)
    return density, inside
