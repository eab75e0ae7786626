"""The neighbourhoods of a square lattice, as the offsets of their sites from the middle one."""

Offset = tuple[int, int]  # rows, then columns

NEIGHBORHOODS: dict[str, tuple[Offset, ...]] = {
    "moore": tuple((row, column) for row in (-1, 0, 1) for column in (-1, 0, 1)),
    "von_neumann": ((-1, 0), (0, -1), (0, 0), (0, 1), (1, 0)),
}
