"""Pairs of nearby positions, which are unit vectors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._core import thread_count, thread_map
from ..geometry import tangent_basis

# Chance matches are counted with the sources moved by these multiples of the radius.
SHIFTS = (4, 5, 6, 7) * 4
_LONG_LIST, _ENOUGH_MOVED = 30_000, 200_000
_PATCH = 2**13


class Pairs(NamedTuple):
    source: np.ndarray
    row: np.ndarray
    chord: np.ndarray

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, int), np.empty(0, int), np.empty(0))

    @property
    def separation(self) -> np.ndarray:
        return 2 * np.arcsin(np.minimum(self.chord / 2, 1))

    def renumbered(self, numbers: np.ndarray) -> "Pairs":
        """For sources that were picked from a longer list by these ``numbers``."""
        return Pairs(numbers[self.source], self.row, self.chord)

    def where(self, chosen: np.ndarray) -> "Pairs":
        return Pairs(*(array[chosen] for array in self))


def offsets_of(pairs: Pairs, sources: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each source's place less its row's, to the east and to the north, in radians."""
    towards = rows[pairs.row]
    return np.array(
        [-np.einsum("ij,ij->i", axis[pairs.source], towards) for axis in tangent_basis(sources)]
    )


def tree_of(vectors: np.ndarray) -> KDTree:
    return KDTree(vectors, balanced_tree=False, compact_nodes=False)  # quick to build


def patches_of(vectors: np.ndarray) -> list[np.ndarray]:
    """The positions' numbers, in groups that lie close together."""
    if len(vectors) <= _PATCH:
        return [np.arange(len(vectors))]
    return np.split(tree_of(vectors).indices, range(_PATCH, len(vectors), _PATCH))


def _chord(radius: float) -> float:
    return 2 * np.sin(min(radius, np.pi) / 2) * (1 + 1e-12)


def pairs_within(vectors: np.ndarray, tree: KDTree, radius: float) -> Pairs:
    def near(part: np.ndarray) -> Pairs:
        few = tree_of(vectors[part])
        found = few.sparse_distance_matrix(tree, _chord(radius), output_type="ndarray")
        return Pairs(part[found["i"]], found["j"], found["v"])

    return Pairs(*map(np.concatenate, zip(*thread_map(near, patches_of(vectors)), strict=True)))


def one_to_one(pairs: Pairs) -> Pairs:
    kept = np.bincount(pairs.source)[pairs.source] + np.bincount(pairs.row)[pairs.row] == 2
    rivals = np.flatnonzero(~kept)
    rivals = rivals[np.lexsort((pairs.row[rivals], pairs.source[rivals], pairs.chord[rivals]))]
    sources, rows = set(), set()
    for k, source, row in zip(
        rivals.tolist(), pairs.source[rivals].tolist(), pairs.row[rivals].tolist(), strict=True
    ):
        if source not in sources and row not in rows:
            kept[k] = True
            sources.add(source)
            rows.add(row)
    return pairs.where(kept)


def closest_first(vectors: np.ndarray, tree: KDTree, radius: float, order: np.ndarray) -> Pairs:
    """Pairs within the radius, the closest taken first and each member used once.

    Only a source that loses its nearest rows to others looks further. ``order`` runs through the
    sources place by place, which keeps the tree in the processor's cache.
    """
    pool = matches = Pairs.none()
    has_more, wanted, count = np.ones(len(vectors), bool), order, 2
    while wanted.size:
        chords, rows = tree.query(
            vectors[wanted], count, distance_upper_bound=_chord(radius), workers=thread_count()
        )
        # The last is left out with all as far as it, so that a tie is never split.
        source, rank = np.nonzero(chords < chords[:, -1:])
        has_more[wanted] = np.isfinite(chords[:, -1])
        older = pool.where(~np.isin(pool.source, wanted, kind="table"))
        newer = Pairs(wanted[source], rows[source, rank], chords[source, rank])
        pool = Pairs(*map(np.concatenate, zip(older, newer, strict=True)))
        matches, waiting = one_to_one(pool), has_more.copy()
        waiting[matches.source] = False
        wanted = order[waiting[order]]
        count = min(3 * count, tree.n + 1)
    return matches


def shifted(vectors: np.ndarray, radii: np.ndarray) -> Iterator[np.ndarray]:
    """The positions moved by the `SHIFTS`, each in its own direction. A long list needs fewer."""
    east, north = tangent_basis(vectors)
    count = len(SHIFTS) if len(vectors) <= _LONG_LIST else max(_ENOUGH_MOVED // len(vectors), 1)
    for turn in 5 * np.arange(count) % len(SHIFTS):
        angle = 2 * np.pi * turn / len(SHIFTS)
        step = np.minimum(SHIFTS[turn] * radii[:, None], np.pi / 2)
        yield vectors * np.cos(step) + (east * np.cos(angle) + north * np.sin(angle)) * np.sin(step)
