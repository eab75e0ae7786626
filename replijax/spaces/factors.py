"""The factors of a `FlatSpace`. Each holds a few entries, none of which is negative."""

import dataclasses
from typing import ClassVar, TypeAlias

import numpy as np

from replijax._core import compositions

GRID_DECADES = 3  # an unbounded grid reaches this many powers of ten above and below 1


@dataclasses.dataclass(frozen=True, init=False)
class Shares:
    """The shares of some strategies, which sum to 1."""

    entries: tuple[str, ...]

    is_normalised: ClassVar[bool] = True

    def __init__(self, *strategies: str) -> None:
        object.__setattr__(self, "entries", strategies)

    @property
    def face_count(self) -> int:
        """The number of its faces."""
        return 2 ** len(self.entries) - 1

    def faces(self) -> np.ndarray:
        """One row for each set of strategies that can be present together, with 1 for those."""
        n = len(self.entries)
        return (np.arange(1, 2**n)[:, None] >> np.arange(n)) & 1

    def grid(self, most: float) -> np.ndarray:
        """The finest regular grid of at most this many points, as whole numbers of players."""
        n = len(self.entries)
        players = 1
        while n > 1 and compositions.count(players + 1, n) <= most:
            players += 1
        return compositions.enumerate_all(players, n)

    def sample(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Points drawn uniformly."""
        return random.dirichlet(np.ones(len(self.entries)), shape)


@dataclasses.dataclass(frozen=True)
class HalfLine:
    """One quantity that has no upper bound, such as a density."""

    name: str

    is_normalised: ClassVar[bool] = False

    @property
    def entries(self) -> tuple[str, ...]:
        """Its one entry."""
        return (self.name,)

    @property
    def face_count(self) -> int:
        """The number of its faces."""
        return len(self.faces())

    def faces(self) -> np.ndarray:
        """The quantity is either zero or positive."""
        return np.array([[0], [1]])

    def grid(self, most: float) -> np.ndarray:
        """At most this many values, evenly spaced in their logarithm."""
        return np.logspace(-GRID_DECADES, GRID_DECADES, max(int(most), 1))[:, None]

    def sample(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Log-normal values around 1."""
        return random.lognormal(size=(*shape, 1))


@dataclasses.dataclass(frozen=True)
class Line(HalfLine):
    """One quantity without any bound. Its entry is 1 at zero, and never vanishes."""

    def faces(self) -> np.ndarray:
        """It has no boundary."""
        return np.array([[1]])


Factor: TypeAlias = Shares | HalfLine
