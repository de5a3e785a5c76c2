"""Maps as stacks of face images, padded from their neighbours so that filters cross the seams."""

import numpy as np

from ._grid import Grid, SphereGrid


def _beyond_edge(grid: SphereGrid, face: int, side: int, width: int) -> np.ndarray:
    """Indices into the face stack of the rows past one edge: [depth, position along the edge].

    The edges are, in turn, low x, high x, low y and high y.
    """
    n = grid.side

    def across(along: float) -> tuple[int, np.ndarray]:
        def point(inset: float) -> np.ndarray:
            normal = n - 0.5 - inset if side % 2 else inset - 0.5
            x, y = (normal, along) if side < 2 else (along, normal)
            return grid.face_to_vectors(face, np.array([x]), np.array([y]))

        other, x, y = grid.vectors_to_face(2 * point(0) - point(0.01 * n))
        return int(other[0]), (np.array([x[0], y[0]]) + 0.5) / n

    (other, first), (_, second) = across(0.4 * n - 0.5), across(0.6 * n - 0.5)
    along_axis = int(np.argmax(abs(second - first)))
    along, depth = np.meshgrid(np.arange(n), np.arange(width))
    along = along if second[along_axis] > first[along_axis] else n - 1 - along
    depth = depth if first[1 - along_axis] < 0.5 else n - 1 - depth
    x, y = (along, depth) if along_axis == 0 else (depth, along)
    return (other * n + y) * n + x


class FaceStack:
    """Moves values between a grid's own order and an array (face, y, x)."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._edges: dict[int, list[list[np.ndarray]]] = {}
        if isinstance(grid, SphereGrid):
            y, x = np.indices(grid.face_shape, sparse=True)
            self._within = grid.nested_index(0, x, y)

    def stack(self, values: np.ndarray) -> np.ndarray:
        if not isinstance(self.grid, SphereGrid):
            return values[None]
        return np.take(self.grid.to_nested(values).reshape(self.grid.n_faces, -1), self._within, 1)

    def unstack(self, faces: np.ndarray) -> np.ndarray:
        if not isinstance(self.grid, SphereGrid):
            return faces[0]
        nested = np.empty((len(faces), faces[0].size), faces.dtype)
        nested[:, self._within] = faces
        return self.grid.from_nested(nested.ravel())

    def padded(self, faces: np.ndarray, axis: int, width: int) -> np.ndarray:
        """The faces, longer by ``width`` at both ends of ``axis`` (1 for y, 2 for x).

        On the sphere the neighbours supply the values; an image is mirrored.
        """
        grid = self.grid
        if not isinstance(grid, SphereGrid):
            widths = [(width, width) if k == axis else (0, 0) for k in range(3)]
            return np.pad(faces, widths, mode="symmetric")
        if width not in self._edges:
            self._edges[width] = [
                [_beyond_edge(grid, face, side, width) for face in range(grid.n_faces)]
                for side in range(4)
            ]
        low, high = (faces.reshape(-1)[np.array(e)] for e in self._edges[width][4 - 2 * axis :][:2])
        if axis == 2:
            low, high = low.swapaxes(1, 2), high.swapaxes(1, 2)
        return np.concatenate([np.flip(low, axis), faces, high], axis)

    def smooth(self, faces: np.ndarray, step: int) -> np.ndarray:
        """Convolve with (1, 2, 1) / 4 along x and y, the taps ``step`` pixels apart."""
        for axis in 2, 1:
            padded = np.moveaxis(self.padded(faces, axis, step), axis, 0)
            ends = np.moveaxis(padded[: -2 * step] + padded[2 * step :], 0, axis)
            ends += faces
            ends += faces
            ends *= 0.25
            faces = np.ascontiguousarray(ends)
        return faces
