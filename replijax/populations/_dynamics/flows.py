"""The dynamics of a population that is given by its `velocity`."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.backend import unrolled_sum
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax._solvers.linear import steepness
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.logs import LogModel
from replijax._solvers.stepping.loop import Stride, Tuned, repeated
from replijax.games.base import payoff_table
from replijax.populations._dynamics.base import TimedStep
from replijax.populations._dynamics.deterministic import (
    Deterministic,
    in_words,
    kept_on_simplex,
    measured_noise,
    rounding_slack,
    shown_to_user,
    usual_gap,
)

if TYPE_CHECKING:
    import diffrax

    from replijax.populations.deterministic import DeterministicPopulation

MAX_SOLVER_STEPS = 4096  # of Tsit5, within one `dt`
DEFAULT_RTOL = 1e-9
THOROUGH_SAMPLES = 24  # on a line of fixed points, a rate is often exactly 0 at several states


class FlowDynamics(Deterministic):
    """Time is continuous, and a step integrates over the time `dt`."""

    is_flow = True
    has_tuned_kernel = True
    neutral_eigenvalue = 0
    oscillation_onset = "hopf"

    def drifter(self, dtype: DTypeLike) -> Map:
        """The user's velocity."""
        return self.definition

    def field_in_lanes(self, dtype: DTypeLike, profile: DeviceProfile | None) -> Map:
        """The velocity at states of shape (strategy, lane). `profile` asks for the fastest code."""
        return jax.jit(jax.vmap(self.definition, 1, 1))  # traced once for all of a solver's calls

    def stepper(self, dtype: DTypeLike, both_modes: bool = False) -> Map:
        """Adaptive Tsit5 over `dt`, on plain frequencies. The result is NaN if the solver gives up.

        It has derivatives in reverse mode, and at some cost in `both_modes`.
        """
        import diffrax  # slow to import, and only a flow needs it

        adjoint = diffrax.DirectAdjoint() if both_modes else diffrax.RecursiveCheckpointAdjoint()
        integrate = self._integrator(self.field_in_lanes(dtype, None), dtype, adjoint)
        return lambda state: integrate(state[:, None], jnp.ones(1, dtype))[:, 0]

    def log_stepper(self, dtype: DTypeLike) -> Map:
        """Integrate over `dt` in logarithms: slow, but safe at any depth or stiffness."""
        model, span = self.log_model(dtype), jnp.asarray(self.population._step_duration, dtype)
        return lambda logs: rosenbrock.integrate(model, logs, span, self._rtol(dtype))

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """Many starts are one system for Tsit5, and those that it is unsafe for use logarithms."""
        quick = self._quick_stepper(dtype, profile)
        careful = jax.vmap(self.log_stepper(dtype), 1, 1)

        def step(time: Array, state: Array) -> Array:
            logs = jnp.atleast_2d(state).T
            after = lg.log_of(quick(jnp.exp(logs), lg.is_present(logs)))
            if profile.fallbacks:
                failed = jnp.isnan(after)
                redone = lax.cond(failed.any(), careful, lambda logs: logs, logs)
                after = jnp.where(failed, redone, after)
            return after.T.reshape(state.shape)

        return step

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> Tuned:
        """Tsit5 for each lane apart, so that no cell of a sweep depends on its neighbours."""

        def one_lane(population: "DeterministicPopulation", state: Array, steps: Array) -> Stride:
            quick = type(self)(population, self.method)._quick_stepper(dtype, None)
            return repeated(lambda it: quick(it[:, None], it[:, None] != 0)[:, 0], HOST)(
                state, steps
            )

        lanes = jax.vmap(one_lane, (self.population._lane_axes(), 1, None), out_axes=1)
        advance = functools.partial(lanes, self.population)

        def of_lane(population: "DeterministicPopulation", state: Array) -> Array:
            field = type(self)(population, self.method).field_in_lanes(dtype, profile)
            return field(state[:, None])[:, 0]

        velocity = jax.vmap(of_lane, (self.population._lane_axes(), 1), 1)
        return Tuned(
            lambda state: advance(state, jnp.int32(1)).after,
            advance,
            profile,
            velocity=functools.partial(velocity, self.population),
        )

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The user's velocity, with the growth of a very rare strategy read off a stand-in."""
        fastest, precision = self.fastest_rate(dtype), jnp.finfo(dtype)
        slack, definition = rounding_slack(dtype) * fastest, jax.jit(self.definition)

        @jax.jit  # traced once, however often the solvers call it
        def rates(logs: Array) -> Array:
            shown, raised, _ = shown_to_user(lg.centred(logs))
            velocity = definition(shown)
            drained = (shown < precision.eps**0.75) & (velocity < -slack)
            leaves = drained.any() | (jnp.abs(velocity.sum()) > slack)
            # The derivative of a quotient would square the tiny frequency, and overflow.
            growth = jnp.where(shown > 0, velocity * jnp.exp(-raised), 0)
            return jnp.where(leaves, jnp.nan, growth)

        def inflow(logs: Array) -> Array:
            shown, _, hidden = shown_to_user(logs)
            velocity = definition(shown)
            # A stand-in's own growth is no inflow, and is far too small to be taken for one.
            return lg.log_of(jnp.where(hidden & (velocity <= jnp.sqrt(shown)), 0, velocity))

        def thorough_noise(logs: Array) -> Array:
            # Rates that cancel exactly at these states were rounded all the same.
            nearby = steepness.towards_each_vertex(definition, jnp.exp(lg.centred(logs))).max()
            size = jnp.minimum(jnp.nan_to_num(nearby), self.rate_unit(dtype))
            return measured_noise(rates, THOROUGH_SAMPLES)(logs) + 4 * precision.eps * size

        noise = measured_noise(rates)
        return LogModel(rates, noise, None, inflow, fastest, thorough_noise=thorough_noise)

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The fastest rate, less the part of it that is due to a few extreme payoffs."""
        payoffs = lax.stop_gradient(payoff_table(self.population.game, dtype))
        usual = usual_gap(payoffs)
        return self.fastest_rate(dtype) * jnp.where(usual > 0, usual / jnp.ptp(payoffs), 1)

    def least_inflow(self, dtype: DTypeLike) -> Array:
        """A rate at which every strategy is sure to gain from the others."""
        return jnp.zeros((), dtype)

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """The steepest slope of the velocity at a sample of states; 1 if nothing moves."""
        n = len(self.population.strategies)
        states = np.random.default_rng(0).dirichlet(np.ones(n), 32).astype(dtype)
        slopes = jnp.abs(jax.vmap(jax.jacfwd(self.definition))(states)).sum(axis=-1)
        fastest = lax.stop_gradient(jnp.max(slopes, where=jnp.isfinite(slopes), initial=0))
        return jnp.where(fastest > 0, fastest, 1)

    def growth_rates(self, of_drift: np.ndarray) -> np.ndarray:
        """The real parts."""
        return of_drift.real

    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """A velocity must keep the sum of the frequencies."""
        scale = max(np.abs(outcome).max(), 1e-3)  # near rest, all of it may be rounding
        if abs(outcome.sum()) > rounding_slack(outcome.dtype) * scale:
            return (
                f"{self.name} leaves the simplex: at {in_words(state)} it gives "
                f"{in_words(outcome)} (sum {outcome.sum():.9g}). It must return rates of change "
                "that sum to 0"
            )
        return None

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            f"{self.name} left the simplex, or is not finite; it must sum to 0, and never take a "
            "frequency below 0. Otherwise dt may be too long for rates this large, so lower it"
        )

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes: some dozens of evaluations of the velocity."""
        return 30 * super().step_cost

    def _rtol(self, dtype: DTypeLike) -> Array:
        asked = jnp.asarray(getattr(self.population, "rtol", DEFAULT_RTOL), dtype)
        return jnp.maximum(asked, 20 * jnp.finfo(dtype).eps)

    def _quick_stepper(
        self, dtype: DTypeLike, profile: DeviceProfile | None
    ) -> Callable[[Array, Array], Array]:
        """`step(states, present)` by Tsit5, with NaN in a lane where a strategy could be lost."""
        import diffrax

        # A driver takes no gradient, and Diffrax's checkpoints for one would slow it.
        integrate = self._integrator(
            self.field_in_lanes(dtype, profile), dtype, diffrax.ForwardMode()
        )
        fastest = self.fastest_rate(dtype)
        # Above this, the absolute tolerance is far below the relative one.
        floor = _absolute_tolerance(dtype) / self._rtol(dtype)
        held_up = self.least_inflow(dtype) > floor * fastest
        safe_start = floor * jnp.exp(fastest * jnp.asarray(self.population._step_duration, dtype))

        def step(states: Array, present: Array) -> Array:
            safe = (~present | (states > jnp.where(held_up, floor, safe_start))).all(axis=0)
            # Given NaN, the solver would try its most steps before it gave up.
            safe &= jnp.isfinite(states).all(axis=0)
            idle = jnp.ones_like(states) / len(states)
            after = integrate(jnp.where(safe[None], states, idle), safe.astype(dtype))
            safe &= (~present | (after > floor)).all(axis=0)
            return jnp.where(safe[None], after, jnp.nan)

        return step

    def _integrator(
        self, field: Map, dtype: DTypeLike, adjoint: "diffrax.AbstractAdjoint"
    ) -> Callable[[Array, Array], Array]:
        """`integrate(states, speeds)`: the states (strategy, lane) after `dt` times each speed."""
        import diffrax

        span = jnp.asarray(self.population._step_duration, dtype)
        solve = functools.partial(
            diffrax.diffeqsolve,
            diffrax.ODETerm(lambda time, state, speeds: (span * speeds)[None] * field(state)),
            diffrax.Tsit5(),
            *(0.0, 1.0, 1.0),  # as plain floats, these are checked without a host callback
            stepsize_controller=diffrax.PIDController(
                self._rtol(dtype), _absolute_tolerance(dtype), norm=_worst_lane
            ),
            adjoint=adjoint,
            max_steps=MAX_SOLVER_STEPS,
            throw=False,
        )

        def integrate(states: Array, speeds: Array) -> Array:
            solution = solve(states, speeds)
            end = self.projected(solution.ys[0]).astype(dtype)
            return jnp.where(diffrax.is_okay(solution.result), end, jnp.nan)

        return integrate

    def projected(self, state: Array) -> Array:
        """The integrator's state as frequencies."""
        return kept_on_simplex(state)


def _absolute_tolerance(dtype: DTypeLike) -> float:
    """Next to none. The error is relative, because a rare strategy may later decide the outcome."""
    return math.sqrt(jnp.finfo(dtype).tiny)


def _worst_lane(errors: Array) -> Array:
    """The largest root mean square of any lane. Step sizes carry no derivative."""
    return jnp.sqrt(unrolled_sum(lax.stop_gradient(errors) ** 2).max() / len(errors))
