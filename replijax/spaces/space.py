"""A state of several named blocks, as a user declares it."""

import dataclasses
from collections.abc import Iterator, Mapping

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.spaces.blocks import Block, Interval, Simplex


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Space(Mapping[str, Block]):
    """The states of a map or a flow with several populations, or with an environment.

    Give a `MapPopulation` or a `FlowPopulation` one as its attribute `space`. Its states are then
    dicts by block, and its results have one variable a block. A space reads like a dict.

    Args:
        **blocks: A `Simplex` or an `Interval` for each name.

    Example:
        >>> from dataclasses import dataclass
        >>> import replijax as rx
        >>> @dataclass(frozen=True)
        ... class Pasture(rx.FlowPopulation):
        ...     grazing: float = 0.25
        ...     space = rx.Space(grass=rx.Interval(0, 1))
        ...
        ...     def velocity(self, state):
        ...         grass = state["grass"]
        ...         return {"grass": grass * (1 - grass) - self.grazing * grass}
        >>> Pasture.space["grass"], Pasture().velocity({"grass": 0.5})
        (Interval(0, 1), {'grass': 0.125})
    """

    _blocks: tuple[tuple[str, Block], ...]
    _kind_of_field = "space"  # a field that holds one is static, and is no parameter

    def __init__(self, /, **blocks: Block) -> None:
        if not blocks:
            raise InputError("a Space needs a block, as in Space(users=rx.Simplex('C', 'D'))")
        for name, block in blocks.items():
            if not isinstance(block, Simplex | Interval):
                raise InputError(
                    f"the block {name} must be an rx.Simplex or an rx.Interval, got {block!r}"
                )
            checks.variable_name("a block", name)
        object.__setattr__(self, "_blocks", tuple(blocks.items()))

    def __getitem__(self, name: str) -> Block:
        return dict(self._blocks)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{name}={block!r}' for name, block in self._blocks)})"
