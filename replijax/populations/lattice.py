"""Individuals on a periodic square lattice, updated all at once."""

from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, threefry
from replijax._core.aliases import Numbers, Start
from replijax._core.backend import Form, matmul
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game
from replijax.populations._individuals import Individuals, Stepper
from replijax.populations._kernels.stencils import HALO, Stencil
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.structure.square import NEIGHBORHOODS

MAX_SIDE = 20_000
MAX_STRATEGIES = 127  # a site is one signed byte


@dataclass(frozen=True)
class Lattice(Individuals):
    """Individuals on a periodic square lattice, who all choose a parent at once.

    A site and its neighbours form a group, so each site plays in its own group and in those of
    its neighbours. Its `payoff` is the sum over them. It then copies a site j of its own group,
    itself included, and mutates:

        P(j) = exp(beta * payoff_j) / sum over k in the group of exp(beta * payoff_k)

    The state is an array that holds each site's strategy number.

    Args:
        game: The game that it plays, in groups of 9 or 5 whatever its `group_size`.
        side: The number of sites along one side.
        neighborhood: "moore" for 8 neighbours, or "von_neumann" for 4.
        nu: The mutation probability, from which the game makes its mutation matrix.
        beta: The strength of selection.
        precision: The dtype of the payoffs, "float32" or "float64".
        mutation: The mutation matrix itself, one row a parent, in place of `nu`.

    Example:
        >>> import replijax as rx
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=8)
        >>> rx.simulate(lattice, 10).final_state.shape
        (8, 8)
    """

    game: Game
    side: int = parameter(200, low=3, high=MAX_SIDE, doc="sites along one side")
    neighborhood: str = parameter("moore", choices=tuple(NEIGHBORHOODS), doc="a site's group")
    nu: float = mutation_rate()
    beta: float = selection_strength()
    precision: str = parameter("float32", choices=("float32", "float64"), doc="dtype of payoffs")
    mutation: Numbers | None = own_mutation()

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("the number of strategies", len(self.strategies), 2, MAX_STRATEGIES)

    @property
    def players(self) -> int:
        """The size of a group: a site and its neighbours."""
        return len(NEIGHBORHOODS[self.neighborhood])

    @property
    def individuals(self) -> int:
        """The number of sites."""
        return self.side**2

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of a state: rows by columns."""
        return (self.side, self.side)

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        return 10_000 + 5 * self.individuals

    def ignores(self, name: str) -> str | None:
        """Why the parameter `name` has no effect: the game's `group_size` has none here."""
        return (
            "on a lattice the neighborhood is the group"
            if self.spec(name).name == "group_size"
            else super().ignores(name)
        )

    def payoffs(self, state: Numbers) -> Array:
        """Compute what each site earns in all its groups together. Pure JAX.

        Args:
            state: A square array of strategy numbers or names.

        Returns:
            An array of the same shape.
        """
        sites = jnp.asarray(state if checks.is_traced(state) else self.checked_state(state))
        stencil = self._stencil(Form(on_cpu=False))
        flat = stencil.payoffs(jnp.pad(sites, HALO, mode="wrap").ravel())
        # One ring of the halo is left, and the flat array starts at its corner.
        return stencil.to_rows(stencil.shifted(flat), self.side)

    def checked_state(self, state: Numbers) -> np.ndarray:
        """A square array of strategy numbers or names."""
        try:
            sites = np.asarray(state)
        except ValueError:
            raise InputError("the rows of the start array differ in length") from None
        if sites.shape != self.state_shape:
            raise InputError(
                f"the array of sites has shape {sites.shape}, but side {self.side} needs "
                f"{self.state_shape}"
            )
        named = sites.dtype.kind in "UT" or isinstance(sites.flat[0], str)
        labels = self.strategies if named else range(len(self.strategies))
        numbers = np.full(sites.shape, -1, np.int8)
        for number, label in enumerate(labels):
            numbers[sites == label] = number
        if (numbers < 0).any():
            known = ", ".join(f"{i} or {name!r}" for i, name in enumerate(self.strategies))
            raise InputError(
                f"unknown strategy {sites[numbers < 0][:1].tolist()[0]!r} at site "
                f"{tuple(np.argwhere(numbers < 0)[0].tolist())}; use {known}"
            )
        return numbers

    def checked_start(self, start: Start) -> np.ndarray | None:
        """An array of sites, or frequencies with which each site is drawn independently."""
        if start is None:
            return None
        if checks.has_rows(start):
            return self.checked_state(cast(Numbers, start))
        return checks.frequencies(start, self.strategies)

    def draw_state(self, key: Array, frequencies: Array) -> Array:
        """Give each site a strategy at random, independently of the others."""
        edges = jnp.cumsum(frequencies)
        darts = threefry.uniform(key, self.individuals, frequencies.dtype) * edges[-1]
        sites = sum(((darts > edge).astype(jnp.int8) for edge in edges[:-1]), jnp.int8(0))
        return sites.reshape(self.state_shape)

    def counts(self, state: Array) -> Array:
        """The number of sites of each strategy."""
        numbers = range(len(self.strategies))
        # As a product, the column sums run several times faster than as a reduction.
        ones = jnp.ones(self.side, jnp.float32)
        columns = [matmul(ones, (state == number).astype(jnp.float32)) for number in numbers]
        return jnp.stack(columns).astype(jnp.int32).sum(axis=1, dtype=jnp.int32)

    def stepper(self, dtype: DTypeLike, form: Form) -> Stepper:
        """`step(key, state)`. Payoffs are in the lattice's own `precision`, not in `dtype`."""
        return self._stencil(form).step

    def _stencil(self, form: Form) -> Stencil:
        if jnp.result_type(float) == np.float32 and self.precision == "float64":
            raise InputError("precision float64 needs 64-bit mode; run it under jax.enable_x64()")
        cast = self.astype(self.precision)
        offsets = NEIGHBORHOODS[self.neighborhood]
        mutation = self.mutation_matrix(self.precision)
        return Stencil(cast.game, jnp.asarray(cast.beta), mutation, self.side, offsets, form)
