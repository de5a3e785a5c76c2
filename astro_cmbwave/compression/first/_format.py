"""Constants of the compressed format. Stored files depend on them: none may ever change."""

# (dy, dx) of the neighbours that predict a parent's details; each pairs with its opposite.
TAPS = ((0, 1), (0, 2), *((dy, dx) for dy in (1, 2) for dx in range(-2, 3)))
# Filter weights are stored as 16-bit integers over this.
FILTER_SCALE = 4096
# The bases in which symbols are packed into bytes, and how many a byte holds.
PER_BYTE = {4: 4, 6: 3, 16: 2, 256: 1}


def level_shapes(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """A face's shape at each level, from one pixel up to ``shape``."""
    shapes = [(shape[0], shape[1])]
    while shapes[0] != (1, 1):
        shapes.insert(0, ((shapes[0][0] + 1) // 2, (shapes[0][1] + 1) // 2))
    return shapes
