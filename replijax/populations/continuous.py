"""The replicator(-mutator) equation of an infinite, well-mixed population."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core import checks, compositions
from replijax._core.backend import Form, unrolled_sum
from replijax._core.parameters import parameter
from replijax.games.base import Game, payoff_table
from replijax.populations._kernels import polynomials
from replijax.populations._kernels.polynomials import Polynomial
from replijax.populations.base import Stepper, mutation_rate, own_mutation, selection_strength
from replijax.populations.deterministic import DeterministicPopulation, Map

MAX_SOLVER_STEPS = 4096  # within one `dt`


@dataclass(frozen=True)
class ContinuousReplicator(DeterministicPopulation):
    """`dx_i/dt = x_i (f_i - mean f) + sum_j x_j M_ji - x_i`, with `f = beta * E[payoff]`.

    With `mutate_at_birth` it is `sum_j x_j f_j M_ji - x_i mean f` instead, which needs payoffs
    that are not negative. A step integrates over the time `dt`, with Diffrax.
    """

    game: Game
    nu: float = mutation_rate(0.0)
    beta: float = selection_strength()
    dt: float = parameter(1.0, low=0, doc="the time that one step covers")
    rtol: float = parameter(1e-9, low=1e-14, high=0.1, doc="relative tolerance of the integrator")
    mutate_at_birth: bool = parameter(False, doc="whether mutants arise in proportion to fitness")
    mutation: Any = own_mutation()

    neutral_eigenvalue = 0
    oscillation_onset = "hopf"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.dt):
            checks.positive("dt", self.dt)

    def field(self, frequencies: Any) -> Array:
        """The right-hand side of the equation. Pure JAX."""
        state = self.as_state(frequencies)
        return self.drifter(state.dtype)(state)

    def drifter(self, dtype: Any) -> Map:
        """The field with its table built once."""
        field = self._field_in_lanes(dtype, polynomials.all_terms_at_once)
        return lambda state: field(state[:, None])[:, 0]

    def stepper(self, dtype: Any) -> Map:
        """Adaptive Tsit5 over `dt`. The result is NaN if the solver gives up."""
        integrate = self._integrator(dtype, polynomials.all_terms_at_once)
        return lambda state: integrate(state[:, None])[:, 0]

    def timed_stepper(self, key: Array, dtype: Any, form: Form) -> Stepper:
        """Many starts are one system, whose steps are short enough for each of them."""
        import diffrax

        polynomial = polynomials.fastest(self.mates(), form)
        # A driver takes no gradient, and Diffrax's checkpoints for one would slow it.
        integrate = self._integrator(dtype, polynomial, adjoint=diffrax.ForwardMode())
        return lambda time, state: integrate(jnp.atleast_2d(state).T).T.reshape(state.shape)

    def relaxer(self, dtype: Any) -> Map:
        """One Tsit5 step of a fixed length, short against the fastest rate that the game allows.

        An adaptive solver never quite comes to rest, and is not smooth in its start.
        """
        import diffrax

        field, span = self.drifter(dtype), 0.5 / self.fastest_rate(dtype)
        term, solver = diffrax.ODETerm(lambda time, state, _: span * field(state)), diffrax.Tsit5()
        begin, end = np.array([0, 1], dtype)

        def relax(state: Array) -> Array:
            state /= state.sum()
            memory = solver.init(term, begin, end, state, None)
            return _normalised(solver.step(term, begin, end, state, None, memory, False)[0])

        return relax

    def fastest_rate(self, dtype: Any) -> Array:
        """Set by the widest gap between two payoffs, and by mutation; 1 if nothing moves."""
        selection = jnp.ptp(self._fitness_table(dtype)) * math.sqrt(self.game.group_size)
        fastest = selection + 2 * self._mutation_rate(dtype)
        return jnp.where(fastest > 0, fastest, 1)

    def unrest(self, dtype: Any) -> Map:
        """The field, from 0 to 1, against the gaps in payoff among the strategies present.

        A huge payoff that nobody earns makes the relaxer's steps so short that rounding can stop
        them anywhere, and this tells such a place from a rest point.
        """
        field, mates, fitness = self.drifter(dtype), self.mates(), self._fitness_table(dtype)

        def unrest(state: Array) -> Array:
            present = state > 0
            earned = present[:, None] & ((mates == 0) | present[None]).all(axis=1)[None]
            high = jnp.max(fitness, where=earned, initial=-jnp.inf)
            low = jnp.min(fitness, where=earned, initial=jnp.inf)
            rounding = 16 * jnp.finfo(dtype).eps * (abs(high) + abs(low) + abs(fitness[0, 0]))
            motion = jnp.abs(field(state)) - rounding - 2 * self._mutation_rate(dtype)
            return jnp.where(motion > 0, motion / (motion + high - low), 0)

        return unrest

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The real parts."""
        return eigenvalues.real

    def clock(self, steps: np.ndarray) -> np.ndarray:
        """Each step takes `dt`."""
        return steps * self.dt

    @property
    def step_cost(self) -> int:
        """Some dozens of evaluations of the field."""
        return 30 * super().step_cost

    def _field_in_lanes(self, dtype: Any, polynomial: Polynomial) -> Map:
        """The field at states of shape (strategy, lane)."""
        mates, mutation = self.mates(), self.mutation_matrix(dtype)
        fitness = self._fitness_table(dtype)
        if self.mutate_at_birth:
            fitness = jnp.where(fitness >= 0, fitness, jnp.nan)
        else:
            fitness -= fitness[0, 0]  # an offset cancels, and would only cost digits
        table = fitness * jnp.asarray(np.exp(compositions.log_multinomial(mates)), dtype)[None]
        leaving = jnp.where(np.eye(len(table), dtype=bool), 0, mutation)
        transfers = (leaving - jnp.diag(leaving.sum(axis=1)))[..., None]

        def field(state: Array) -> Array:
            births = state * polynomial(table[..., None], mates, state)
            parents = births if self.mutate_at_birth else state
            mutants = unrolled_sum(transfers * parents[:, None])
            return births - state * (unrolled_sum(births) / unrolled_sum(state))[None] + mutants

        return jax.jit(field)  # traced once, however often a solver calls it

    def _integrator(self, dtype: Any, polynomial: Polynomial, **options: Any) -> Map:
        """The states of shape (strategy, lane) after `dt`."""
        import diffrax  # slow to import, and no other population needs it

        field, limits = self._field_in_lanes(dtype, polynomial), jnp.finfo(dtype)
        span = jnp.asarray(self.dt, dtype)
        # The error is relative, because a rare strategy may later decide the outcome.
        rtol = jnp.maximum(jnp.asarray(self.rtol, dtype), 20 * limits.eps)
        solve = functools.partial(
            diffrax.diffeqsolve,
            diffrax.ODETerm(lambda time, state, _: span * field(state)),
            diffrax.Tsit5(),
            *(0.0, 1.0, 1.0),  # as plain floats, these are checked without a host callback
            stepsize_controller=diffrax.PIDController(
                rtol, math.sqrt(limits.tiny), norm=_worst_lane
            ),
            max_steps=MAX_SOLVER_STEPS,
            throw=False,
            **options,
        )

        def integrate(state: Array) -> Array:
            solution = solve(state)
            end = _normalised(solution.ys[0]).astype(dtype)
            return jnp.where(diffrax.is_okay(solution.result), end, jnp.nan)

        return integrate

    def _mutation_rate(self, dtype: Any) -> Array:
        births = self._fitness_table(dtype).max() if self.mutate_at_birth else 1
        return births * (1 - jnp.diagonal(self.mutation_matrix(dtype))).max()

    def _fitness_table(self, dtype: Any) -> Array:
        return jnp.asarray(self.beta, dtype) * payoff_table(self.game, dtype)


def _worst_lane(errors: Array) -> Array:
    """The largest root mean square of any lane. Step sizes carry no derivative."""
    return jnp.sqrt(unrolled_sum(lax.stop_gradient(errors) ** 2).max() / len(errors))


def _normalised(state: Array) -> Array:
    state = jnp.where(state < 0, 0, state)
    return state / state.sum(axis=0, keepdims=True)
