"""How densely a catalogue's rows lie round each source, whatever part of the sky it covers."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincinv

from .._core import thread_count
from ..geometry import tangent_basis
from ._footprint import Footprint
from ._pairs import patches_of

_NEIGHBOURS = 128
# The neighbours by whose distance the density may be measured, and by how many times their
# spacing must overstate the rows within the radius for those to count as repeats.
_RANKS, _CLUMPED = (2, 16, 128), 4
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


def _median_disc(rank: int) -> float:
    """Among random points, the median of the density times the disc out to this neighbour."""
    return float(gammaincinv(rank, 0.5))


def neighbour_rank(tree: KDTree, radius: float) -> int:
    """The second, unless the rows come in clumps well inside ``radius``; then one beyond those."""
    ranks, some = [rank for rank in _RANKS if 2 * rank < tree.n], tree.data[:: tree.n // 512 + 1]
    if len(ranks) < 2:
        return _RANKS[0]
    chords = np.median(tree.query(some, np.add(ranks, 1))[0], axis=0)
    held = np.median(tree.query_ball_point(some, min(radius, 2), return_length=True))
    due = np.array([_median_disc(rank) for rank in ranks]) * min(radius, 2) ** 2
    is_even = due <= _CLUMPED * (held + 1) * chords**2
    return ranks[int(np.argmax(is_even))]


def local_density(
    vectors: np.ndarray, tree: KDTree, rank: int, footprint: Footprint | None
) -> tuple[np.ndarray, np.ndarray]:
    """Rows to the steradian round each source, and whether it lies inside the catalogue.

    A count in a disc would halve at the catalogue's edge. The rows' own spacing hardly changes
    there, and that to the second neighbour is not upset by double sources either. With a
    ``footprint``, only the covered part of each disc counts, and an edge changes nothing.
    """

    def areas(centres: np.ndarray, chords: np.ndarray) -> np.ndarray:
        shares = 1 if footprint is None else footprint.disc_shares(centres, chords)
        return np.pi * chords**2 * shares

    workers = thread_count()
    inside = np.ones(len(vectors), bool) if footprint is None else footprint.holds(vectors)
    if tree.n < 3:
        return np.full(len(vectors), max(tree.n, 1) / (4 * np.pi)), inside
    discs, (density, rings) = np.full(tree.n, np.nan), np.ones((2, len(vectors)))
    for part in patches_of(vectors):
        chords, rows = tree.query(vectors[part], min(_NEIGHBOURS, tree.n), workers=workers)
        new = rows[np.isnan(discs[rows])]
        discs[new] = np.arange(len(new))  # of each row's repeats, one keeps its number
        new = new[discs[new] == np.arange(len(new))]
        spacing = tree.query(tree.data[new], [rank + 1], workers=workers)[0][:, 0]
        discs[new] = areas(tree.data[new], spacing)
        density[part] = _median_disc(rank) / np.maximum(np.median(discs[rows], axis=1), 1e-30)
        if tree.n >= _NEIGHBOURS and rank == _RANKS[0] and footprint is None:
            due = np.pi * chords[:, [0, _INNER - 1, _OUTER - 1]] ** 2 * density[part, None]
            inside[part] = _is_surrounded(vectors[part], tree.data[rows[:, :_OUTER]])
            inside[part] &= due[:, 0] < _MOST_MISSING
            rings[part] = (due[:, 2] - due[:, 1]) / (_OUTER - _INNER)
    if rank > _RANKS[0]:  # whole clumps come nearer than single rows would, but fill a ring evenly
        outer, some = min(8 * rank, tree.n), np.flatnonzero(inside)[:: inside.sum() // 2048 + 1]
        near, far = tree.query(vectors[some], [rank, outer], workers=workers)[0].T
        due = (areas(vectors[some], far) - areas(vectors[some], near)) * density[some]
        return density * (outer - rank) / np.median(due) if len(due) else density, inside
    # Coverage that is nearly all edge, as from cone searches, widens the spacing a little. The
    # rings then hold more rows than are due. A gap can only leave them fewer.
    if footprint is None and (count := np.count_nonzero(inside)):
        density /= min(rings[inside].mean() + (count * (_OUTER - _INNER)) ** -0.5, 1)
    return density, inside
