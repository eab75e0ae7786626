"""The base of every population."""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from replijax._core import checks, compositions, former_names, user_code
from replijax._core.errors import InputError
from replijax.games.base import Game, checked_payoffs
from replijax.populations._dynamics.base import Dynamics
from replijax.populations._former_names import FORMER_NAMES
from replijax.populations._namespace import NO_GAME, SharedParameters
from replijax.spaces.chart import Chart
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.space import Space


class Population(SharedParameters):
    """What all populations share. To write one, subclass one of the three kinds instead.

    Those are `MapPopulation`, `FlowPopulation` and `StochasticPopulation`.

    Attributes:
        game: The game that it plays.
        strategies: The game's strategy names.
        parameters: The value of every parameter of the game and the population.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods())
        >>> population.replace(r=5, nu=0).parameters
        {'r': 5.0, 'c': 1.0, 'group_size': 9, 'nu': 0.0, 'beta': 1.0}
    """

    _in_words: ClassVar[str] = "a population"  # for the error of an analysis that needs this kind

    if not TYPE_CHECKING:  # a type checker that saw it would accept any misspelt name
        __getattr__ = former_names.answering_to(FORMER_NAMES)

    _takes_roles: ClassVar[bool] = False  # whether it can play a `NormalForm`

    def __post_init__(self) -> None:
        name = type(self).__name__
        has_field = "game" in (field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]
        if self._game is not NO_GAME or self._own_space is None:
            if not has_field:
                raise InputError(
                    f"{name} has no field game; declare `game: rx.Game` first, or give a map or a "
                    "flow a `space`"
                )
            if not isinstance(self.game, Game):
                raise InputError(
                    f"game must be a Game, such as rx.games.PublicGoods(r=3); got {self.game!r}"
                )
        if self._coordinates.by_block and not self._takes_roles:
            raise InputError(
                f"{name} has one population and no other blocks; use a map or a flow, or for a "
                "NormalForm also Moran or PairwiseComparison"
            )
        _refuse_taken_names(type(self))
        super().__post_init__()
        self._complete_roles()
        if self._has_plain_game:
            self._check_game()

    def _check_game(self) -> None:
        """Refuse a game that is not defined for the groups that this population forms."""
        self.game.check_group_size(self.players)

    @property
    def strategies(self) -> tuple[str, ...]:
        """The game's strategy names. With a space, a label such as "users.C" for each number."""
        return self._coordinates.labels

    @property
    def _own_space(self) -> Space | None:
        """The space that its class declares. A field of that name may well be something else."""
        # Without asking the class first, an error inside a user's property would be swallowed.
        space = self.space if hasattr(type(self), "space") else vars(self).get("space")  # type: ignore[attr-defined]
        return space if isinstance(space, Space) else None

    @property
    def _coordinates(self) -> Coordinates:
        """How its states are laid out."""
        space = self._own_space or self._game._roles
        return _by_block(space) if space else Coordinates.of_strategies(tuple(self.game.strategies))

    @property
    def _chart(self) -> Chart:
        """How the values of a state become the entries that the kernels work on."""
        return Chart(self._coordinates)

    @property
    def _has_plain_game(self) -> bool:
        """Whether it has a game that is played within one population."""
        return self._game is not NO_GAME and self._game._roles is None

    @property
    def _plays_its_game(self) -> bool:
        """Whether its state is that of its game, and nothing more."""
        return self._own_space is None or self._own_space == self._game._roles

    @property
    def _table_size(self) -> int:
        """Roughly the number of payoffs that a step reads."""
        if self._has_plain_game:
            return self._mates().size
        roles = Coordinates(self._game._roles).columns.values() if self._game._roles else ()
        return max(len(roles) * math.prod(map(len, roles)), len(self.strategies))

    def _shown(self, state: Any) -> Any:
        """A kernel's state as this population's own methods take it."""
        return self._chart.state(state)

    @property
    def players(self) -> int:
        """The size of the groups that this population forms."""
        return len(self._game._roles) if self._game._roles else self.game.group_size

    @property
    def _dynamics(self) -> Dynamics:
        """What the analyses run: this population's own methods, or a tuned short cut for them."""
        raise InputError(
            f"{type(self).__name__} has no dynamics; make it a subclass of rx.MapPopulation, "
            "rx.FlowPopulation or rx.StochasticPopulation"
        )

    def _ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect in this population, or None if it has one."""
        if isinstance(values := self.value(name), dict):
            return f"each role has its own, such as {name}[{next(iter(values))}]"
        return None

    def _mates(self) -> np.ndarray:
        """Every composition of one player's group mates, one a row."""
        return compositions.enumerate_all(self.players - 1, len(self.game.strategies))

    @property
    def _site_dims(self) -> tuple[str, ...]:
        """If a state holds one strategy number an individual, the names of its axes."""
        return ()

    @property
    def _has_loops(self) -> bool:
        """Whether a CPU runs it in loops that Numba compiles, in place of JAX's kernels."""
        return False

    @property
    def _is_drawn_afresh(self) -> bool:
        """Whether each replicate has a population of its own, as on a random graph."""
        return False

    def for_run(self, seed: int, replicate: int) -> Self:
        """The population of one replicate."""
        return self

    def _fingerprint(self, seed: int, replicates: int) -> str:
        """Text that identifies what its results depend on but its parameters do not show.

        A graph, for one, has only a label on an axis, and two graphs may have the same label.
        """
        return ""

    @property
    def _has_own_code(self) -> bool:
        """Whether a user has written any of the dynamics."""
        return not user_code.is_built_in(type(self))

    def _exercise(self, unknown: jax.Array) -> object:
        """Call all of the dynamics that a user has written, so that tracing shows their code."""
        return None if user_code.is_built_in(type(self)) else self._dynamics.exercise(unknown)

    def _identified(self) -> Self:
        """A copy that carries a hash of what the user's code in it computes just now.

        Compiled kernels and stores are looked up by that hash. So a function that reads a changed
        global never gets an old result, and an unchanged one is never compiled twice.
        """
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, Game))
        games = [part for part in parts if isinstance(part, Game)]
        built_in = not self._has_own_code and all(user_code.is_built_in(type(it)) for it in games)
        if self._digest or built_in:
            return self
        copy = self._unchecked()
        vars(copy)["_digest"] = user_code.digest(_run_users_code, self)
        return copy

    def _on_host(self, dtype: DTypeLike) -> Self:
        """An `_identified` copy whose leaves are NumPy arrays of `dtype`, ready for a kernel."""
        if checks.is_traced(self):
            raise InputError(
                "this analysis cannot run under jit, vmap or grad; step, fixed_point, "
                "fixation_probabilities, rare_mutation_distribution, stationary_distribution and "
                "an exact waiting_time can, without a grid"
            )
        return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self._identified())


_by_block = functools.cache(Coordinates)  # one for each space, so that its tables are made once


def _run_users_code(population: Population) -> object:
    """Call each method that a user may have written, on inputs that stay unknown when traced."""
    game = population._game
    unknown = jax.lax.optimization_barrier(jnp.ones(population._chart.flat.size))
    of_game: object = game._arrays(unknown.dtype) if game._roles else ()
    if population._has_plain_game:
        counts = unknown
        if not population._plays_its_game:
            counts = jax.lax.optimization_barrier(jnp.ones(len(game.strategies)))
        of_game = checked_payoffs(game, counts), game.mutation_matrix(counts[0])
    return (of_game, population._exercise(unknown)) if population._has_own_code else of_game


def _refuse_taken_names(cls: type) -> None:
    """A parameter must not hide a method that the analyses call."""
    base = user_code.built_in_base(cls)
    for field in dataclasses.fields(cls):
        taken = getattr(base, field.name, None)
        if callable(taken) or isinstance(taken, property):
            raise InputError(
                f"{field.name} is a method of every {base.__name__}, so {cls.__name__} cannot "
                "have a parameter of that name; rename the parameter"
            )


def require(population: object, kinds: type | tuple[type, ...], caller: str) -> None:
    """Refuse a population that `caller` makes no sense for."""
    if not isinstance(population, kinds):
        classes = kinds if isinstance(kinds, tuple) else (kinds,)
        wanted = [cls._in_words for cls in classes]  # type: ignore[attr-defined]
        hint = "; wrap it, as in rx.Replicator(game)" if isinstance(population, Game) else ""
        raise InputError(
            f"{caller} takes {', or '.join(wanted)}, not a {type(population).__name__}{hint}"
        )


def require_one_population(population: Population, caller: str, remedy: str) -> None:
    """Refuse a population with several blocks."""
    if population._coordinates.by_block:
        blocks = ", ".join(population._coordinates.space)
        raise InputError(f"{caller} takes one population, not the blocks {blocks}; {remedy}")
