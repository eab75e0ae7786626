"""Individuals on a periodic lattice."""

import functools
from dataclasses import dataclass
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, compositions
from replijax._core.aliases import Numbers
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel, matmul
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game
from replijax.populations._dynamics.base import State
from replijax.populations._individuals import Stepper
from replijax.populations._mutating import mutation_rate, own_mutation, selection_strength
from replijax.populations.structured import _options as options
from replijax.populations.structured import _states as states
from replijax.populations.structured._base import STEP_COST, Structured
from replijax.populations.structured._kernels import rule_stencil
from replijax.populations.structured._kernels.runs import Runs
from replijax.populations.structured._kernels.stencils import HALO, Stencil, Tables
from replijax.populations.structured._views import Nodes
from replijax.populations.structured.graphs.graph import MAX_ENDS, Graph
from replijax.populations.structured.graphs.lattices import GEOMETRIES, lattice_graph
from replijax.populations.structured.rules.names import RuleLike

MAX_SITES = 20_000**2
MOST_PACKED = 4  # the strategies that a row of `patch_loop` holds
FEWEST_FOR_PATCHES = 64  # a smaller side would not repay the cost of a call for each run
BYTES_A_SITE, BYTES_A_NEIGHBOUR = 80, 8  # where it runs as a graph
STENCIL_SITE_COST = 5  # roughly, in nanoseconds


@dataclass(frozen=True)
class Lattice(Structured):
    """Individuals on a periodic lattice, who play and copy their neighbours.

    By default, a site and its neighbours form a group, so each site plays in its own group and in
    those of its neighbours. Its `payoff` is the sum over them. All sites at once then copy a site j
    of their own group, themselves included, and mutate:

        P(j) = exp(beta * payoff_j) / sum over k in the group of exp(beta * payoff_k)

    The state is an array that holds each site's strategy number. `Network` explains the other
    rules, and the state of a rule that has a memory.

    Args:
        game: The game that it plays. The lattice sets the size of a group.
        side: The number of sites along one side.
        neighborhood: "moore" (8 neighbours) or "von_neumann" (4) on the square lattice, or the
            lattice "triangular" (6), "honeycomb" (3), "ring" (2) or "cubic" (6).
        nu: The mutation probability, from which the game makes its mutation matrix.
        beta: The strength of selection.
        precision: The dtype of the payoffs, at least: "float32" or "float64".
        mutation: The mutation matrix itself, one row a parent, in place of `nu`.
        rule: The name of an update rule, as `Network` lists them; an `rx.Rule`; or a function.
        schedule: "synchronous" or "sequential".
        interaction: "groups" or "pairs". By default groups, unless the game is only for two.
        accounting: The "sum" or the "mean" of a site's games.
        self_interaction: In pairs, whether each site also plays itself once.

    Example:
        >>> import replijax as rx
        >>> lattice = rx.Lattice(rx.games.PublicGoods(), side=8)
        >>> rx.simulate(lattice, 10).final_state.shape
        (8, 8)
    """

    game: Game
    side: int = parameter(200, low=3, high=MAX_SITES, doc="sites along one side")
    neighborhood: str = parameter("moore", choices=tuple(GEOMETRIES), doc="the lattice")
    nu: float = mutation_rate()
    beta: float = selection_strength()
    precision: str = parameter("float32", choices=("float32", "float64"), doc="dtype of payoffs")
    mutation: Numbers | None = own_mutation()
    rule: RuleLike = options.update_rule()
    schedule: str = options.update_schedule()
    interaction: str | None = options.interaction_kind()
    accounting: str = options.payoff_accounting()
    self_interaction: bool = options.playing_oneself()

    def __post_init__(self) -> None:
        super().__post_init__()
        longest = int(MAX_SITES ** (1 / len(self._site_dims)))
        checks.whole("side", self.side, 3, longest)
        if GEOMETRIES[self.neighborhood].alternates and self.side % 2:
            raise InputError(f"a honeycomb of side {self.side} does not close; make side even")
        if not self._has_stencil:
            ends = self.individuals * int(self.degrees[0])
            size = BYTES_A_SITE * self.individuals + BYTES_A_NEIGHBOUR * ends
            checks.fits_in_memory(f"a lattice of side {self.side:,}", size, "lower side")
            checks.whole("twice the number of edges", ends, high=MAX_ENDS)

    @classmethod
    def _later_fields(cls) -> frozenset[str]:
        return options.fields_of(cast(type, cls))

    @property
    def _topology(self) -> Graph:
        """The lattice as a graph, whose nodes are its sites row by row."""
        return lattice_graph(self.neighborhood, self.side)

    @property
    def degrees(self) -> np.ndarray:
        """The number of neighbours that every site has."""
        return np.array([len(GEOMETRIES[self.neighborhood].offsets)])

    @property
    def _site_dims(self) -> tuple[str, ...]:
        """The names of the state's axes."""
        return GEOMETRIES[self.neighborhood].dims

    @property
    def _state_shape(self) -> tuple[int, ...]:
        """The shape of a state: `side` along each axis."""
        return (self.side,) * len(self._site_dims)

    @property
    def _extent(self) -> str:
        return f"side {self.side}"

    @property
    def _has_stencil(self) -> bool:
        """Whether a step is a few passes over shifted copies of the state."""
        return (
            self._options.schedule == "synchronous"
            and self._options.update_rule._stencil_form() is not None
            and "payoffs" not in self._own_methods
            and GEOMETRIES[self.neighborhood].is_stencil
        )

    @property
    def _has_loops(self) -> bool:
        """Whether a CPU runs it outside JAX: for want of a stencil, or to skip uniform patches."""
        return self._skips_patches if self._has_stencil else self._has_built_in_rule

    @property
    def _skips_patches(self) -> bool:
        form = self._options.update_rule._stencil_form()
        return (
            form is not None
            and form.has_patch_loop
            and not self._own_methods
            and self.precision == "float32"
            and not self._scoring.in_pairs
            and len(self.strategies) <= MOST_PACKED
            and self.side >= FEWEST_FOR_PATCHES
        )

    def _quickest_loops(self) -> Runs:
        """What runs it if it `_has_loops`."""
        form = self._options.update_rule._stencil_form()
        if form is None or not self._has_stencil:
            return self._loops()
        # This imports Numba, which is slow.
        from replijax.populations.structured._kernels.patch_runs import PatchRuns

        groups = compositions.enumerate_all(self.players, len(self.strategies))
        with backend.exact_arithmetic():
            tables = _tables_kernel(self, groups.T.astype(np.float32))
        offsets = GEOMETRIES[self.neighborhood].offsets
        return PatchRuns(self.side, offsets, form.includes_self, groups, tables)

    @property
    def _step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes, for cutting work into pieces."""
        if self._has_stencil:
            return STEP_COST + STENCIL_SITE_COST * self.individuals
        return super()._step_cost

    def _game_earnings(self, sites: Array) -> Array:
        """What each site earns in its games."""
        if not GEOMETRIES[self.neighborhood].is_stencil:
            return super()._game_earnings(sites)
        stencil = self._stencil(DeviceProfile(on_cpu=False))
        flat = stencil.payoffs(jnp.pad(sites, HALO, mode="wrap").ravel())
        # One ring of the halo is left, and the flat array starts at its corner.
        return stencil.to_rows(stencil.shifted(flat), self.side)

    def counts(self, state: State) -> Array:
        """The number of sites of each strategy."""
        sites = states.sites_of(state)
        if sites.ndim != 2:
            return super().counts(sites)
        numbers = range(len(self.strategies))
        # As a product, the column sums run several times faster than as a reduction.
        ones = jnp.ones(self.side, jnp.float32)
        columns = [matmul(ones, (sites == number).astype(jnp.float32)) for number in numbers]
        return jnp.stack(columns).astype(jnp.int32).sum(axis=1, dtype=jnp.int32)

    def stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> Stepper:
        """`step(key, state)`. Payoffs are in the lattice's own `precision`, not in `dtype`."""
        if self._has_stencil:
            return self._stencil(profile).step
        if self._has_rule_stencil:
            self._check_alternatives()
            return functools.partial(self._by_rule_stencil, profile)
        return super().stepper(self._dtype(), profile)

    @property
    def _has_rule_stencil(self) -> bool:
        """Whether `rule_stencil` runs it, which writes out each number that a site keeps."""
        return (
            self._options.schedule == "synchronous"
            and not self._options.update_rule._draws_by_key
            and GEOMETRIES[self.neighborhood].is_stencil
            and self._checked_rule().is_small
        )

    def _by_rule_stencil(self, profile: DeviceProfile, key: Array, state: State) -> State:
        sites = states.sites_of(state)
        memory = states.memory_of(state)
        own_payoffs = None
        if "payoffs" in self._own_methods:
            stencil = self._stencil(profile)
            earnings = stencil.by_strips(lambda it, _: stencil.shifted(stencil.payoffs(it)), sites)
            flat = states.reshaped((sites, memory), sites.shape, (self.individuals,))
            own_payoffs = self._own_payoffs(self._dtype(), Nodes(*flat), earnings)
            own_payoffs = own_payoffs.reshape(sites.shape)
        arguments = (self._stencil(profile), self._checked_rule(), key, sites, memory, own_payoffs)
        return states.joined(*rule_stencil.step(*arguments))

    def _dtype(self) -> str:
        if jnp.result_type(float) == np.float32 and self.precision == "float64":
            raise InputError("precision float64 needs 64-bit mode; run it under jax.enable_x64()")
        return self.precision

    def _stencil(self, profile: DeviceProfile) -> Stencil:
        """Its step as passes over shifted copies of the state."""
        return Stencil(
            game=self._astype(self._dtype()).game,
            beta=self._finite_beta(self.precision),
            mutation=self.mutation_matrix(self.precision),
            side=self.side,
            offsets=GEOMETRIES[self.neighborhood].offsets,
            scoring=self._scoring,
            rule=self._options.update_rule._stencil_form(),
            profile=profile,
        )


@Kernel.tuned
def _tables_kernel(lattice: Lattice, groups: Array) -> Tables:
    return lattice._stencil(HOST).tables(groups)
