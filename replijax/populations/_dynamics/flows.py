"""The dynamics of a population that is given by its `velocity`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.profile import HOST, DeviceProfile
from replijax._core.quick_math import quick_exp
from replijax._solvers.linear import steepness
from replijax._solvers.stepping.dormand_prince import ExplicitFlow
from replijax._solvers.stepping.log_model import LogModel
from replijax._solvers.stepping.loop import LastStep, TunedKernel, repeated
from replijax._solvers.stepping.rosenbrock import StiffFlow
from replijax._solvers.stepping.stepper import advance_by
from replijax.games.base import all_payoffs
from replijax.populations._dynamics import whole_steps
from replijax.populations._dynamics.base import TimedStep
from replijax.populations._dynamics.deterministic import Deterministic, rounding_slack
from replijax.populations._dynamics.payoff_scales import usual_spread
from replijax.populations._dynamics.stand_ins import measured_noise, shown_to_user, stand_in_log
from replijax.spaces import logs as lg

DEFAULT_RTOL = 1e-9
THOROUGH_SAMPLES = 24  # on a line of fixed points, a rate is often exactly 0 at several states
RATE_SAMPLES = 32  # the states at which a user's flow is searched for its fastest rate
# A velocity's sum is compared with its size, or with this if that is less. Near a fixed point all
# of the velocity may be rounding.
SMALLEST_SCALE = 1e-3


class FlowDynamics(Deterministic):
    """Time is continuous, and a whole step integrates over the time `dt`."""

    is_flow = True
    has_tuned_kernel = True
    neutral_eigenvalue = 0
    oscillation_onset = "hopf"

    def rate_of_change(self, dtype: DTypeLike) -> Map:
        """The user's velocity."""
        return self.definition

    def velocity_of_states(self, dtype: DTypeLike, profile: DeviceProfile | None) -> Map:
        """The velocity at several states (strategy, lane). `profile` asks for the fastest code."""
        return jax.jit(jax.vmap(self.definition, 1, 1))  # traced once for all of a solver's calls

    def velocity_of_block(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """The same, for a population that is a block: each lane has its own parameters."""
        return jax.jit(self.in_each_lane(FlowDynamics.definition, 1))

    def log_rates_of_block(self, dtype: DTypeLike, profile: DeviceProfile) -> Map:
        """The rates of a block's logarithms, for as long as no very rare strategy is fed.

        They are the growth of a stand-in. A lane in which one gains from others gets NaN.
        """
        velocity = self.velocity_of_block(dtype, profile)
        floor = stand_in_log(dtype)

        def rates(logs: Array) -> Array:
            # Within a step the logarithms may be far from centred, and must not overflow.
            shown = jnp.where(lg.is_present(logs), quick_exp(logs.clip(floor, -floor / 2)), 0)
            shown = self.space.rescaled(shown)
            change = velocity(shown)
            # Inflow does not shrink with the strategy that gets it.
            is_fed = (logs < floor) & (change > math.exp(floor / 2))
            return jnp.where(is_fed, jnp.nan, jnp.where(shown > 0, change / shown, 0))

        return rates

    def step_function(self, dtype: DTypeLike, both_modes: bool = False) -> Map:
        """It has derivatives in reverse mode, and at some cost in `both_modes`."""
        integrate = self._integrator(dtype, None, "both" if both_modes else "reverse")
        return lambda state: integrate(state[:, None], jnp.ones(1, dtype))[:, 0]

    def log_step_function(self, dtype: DTypeLike) -> Map:
        """Integrate over `dt` in logarithms: slow, but safe at any depth or stiffness."""
        stepper = StiffFlow(self.log_model(dtype), self._rtol(dtype))
        duration = jnp.asarray(self.step_duration, dtype)
        return lambda logs: advance_by(stepper, logs, duration)

    def log_stepper(self, model: LogModel, tolerance: float) -> StiffFlow:
        """The implicit method."""
        return StiffFlow(model, tolerance)

    def plain_stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> ExplicitFlow:
        """The explicit method."""
        velocity = self.velocity_of_block(dtype, profile)
        return ExplicitFlow(self.space, velocity, rounding_slack(dtype))

    def timed_stepper(self, key: Array, dtype: DTypeLike, profile: DeviceProfile) -> TimedStep:
        """Many starts are one system on plain frequencies. Where that is unsafe, they use logs."""
        plain_step = self._guarded_step(dtype, profile)
        log_step = jax.vmap(self.log_step_function(dtype), 1, 1)

        def step(time: Array, state: Array) -> Array:
            logs = jnp.atleast_2d(state).T
            after = lg.log_of(plain_step(jnp.exp(logs), lg.is_present(logs)))
            if profile.fallbacks:
                failed = jnp.isnan(after)
                redone = lax.cond(failed.any(), log_step, lambda logs: logs, logs)
                after = jnp.where(failed, redone, after)
            return after.T.reshape(state.shape)

        return step

    def tuned_kernel(self, dtype: DTypeLike, profile: DeviceProfile) -> TunedKernel:
        """Each lane is integrated apart, so that no cell of a sweep depends on its neighbours."""

        def advance_lane(dynamics: FlowDynamics, state: Array, steps: Array) -> LastStep:
            plain_step = dynamics._guarded_step(dtype, None)

            def step(state: Array) -> Array:
                return plain_step(state[:, None], state[:, None] != 0)[:, 0]

            return repeated(step, HOST)(state, steps)

        advance = self.in_each_lane(advance_lane, 1, None)
        return TunedKernel(lambda state: advance(state, jnp.int32(1)).after, advance, profile)

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The user's velocity, with the growth of a very rare strategy read off a stand-in."""
        space = self.space
        fastest = self.fastest_rate(dtype)
        eps = jnp.finfo(dtype).eps
        slack = rounding_slack(dtype) * fastest
        definition = jax.jit(self.definition)

        @jax.jit  # traced once, however often the solvers call it
        def rates(logs: Array) -> Array:
            shown = shown_to_user(space.centred(logs))
            velocity = definition(shown.frequencies)
            goes_negative = (shown.frequencies < eps**0.75) & (velocity < -slack)
            leaves = goes_negative.any() | (jnp.abs(space.totals(velocity)) > slack).any()
            # The derivative of a quotient would square the tiny frequency, and overflow.
            growth = jnp.where(shown.frequencies > 0, velocity * jnp.exp(-shown.logs), 0)
            return jnp.where(leaves, jnp.nan, growth)

        def inflow(logs: Array) -> Array:
            shown = shown_to_user(logs)
            velocity = definition(shown.frequencies)
            # A stand-in's own growth is no inflow, and is far too small to be taken for one.
            is_own_growth = shown.is_stand_in & (velocity <= jnp.sqrt(shown.frequencies))
            return lg.log_of(jnp.where(is_own_growth, 0, velocity))

        def thorough_noise(logs: Array) -> Array:
            # Rates that cancel exactly at these states were rounded all the same.
            state = jnp.exp(space.centred(logs))
            nearby = steepness.towards_each_entry(space, definition, state).max()
            size = jnp.minimum(jnp.nan_to_num(nearby), self.rate_unit(dtype))
            # An unbounded entry gets none of this, since far out its true rate may be smaller.
            hidden = jnp.where(space.is_share, 4 * eps * size, 0)
            return measured_noise(rates, THOROUGH_SAMPLES)(logs) + hidden

        return LogModel(
            space,
            rates,
            measured_noise(rates),
            inflow=inflow,
            fastest_rate=fastest,
            thorough_noise=thorough_noise,
        )

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """The fastest rate, less the part of it that is due to a few extreme payoffs."""
        if not self.population._plays_its_game:
            return self.fastest_rate(dtype)
        payoffs = lax.stop_gradient(all_payoffs(self.population.game, dtype))
        usual = usual_spread(payoffs)
        return self.fastest_rate(dtype) * jnp.where(usual > 0, usual / jnp.ptp(payoffs), 1)

    def least_inflow(self, dtype: DTypeLike) -> Array:
        """A rate at which every strategy is sure to gain from the others."""
        return jnp.zeros((), dtype)

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """The largest norm of the velocity's Jacobian at a sample of states; 1 if nothing moves."""
        states = self.space.sample(np.random.default_rng(0), RATE_SAMPLES).astype(dtype)
        row_sums = jnp.abs(jax.vmap(jax.jacfwd(self.definition))(states)).sum(axis=-1)
        fastest = lax.stop_gradient(jnp.max(row_sums, where=jnp.isfinite(row_sums), initial=0))
        return jnp.where(fastest > 0, fastest, 1)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The real parts."""
        return eigenvalues.real

    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """A velocity must keep the sum of each simplex, and lead no entry below 0."""
        allowed = rounding_slack(outcome.dtype) * max(np.abs(outcome).max(), SMALLEST_SCALE)
        totals = self.space.totals(outcome) + np.zeros_like(outcome)
        chart = self.population._chart
        at = f"at {self.in_words(state)} it gives"
        rates = chart.coordinates.in_words(chart.change_of_values(state, outcome))
        for entry in np.flatnonzero(np.abs(totals) > allowed).tolist():
            return (
                f"{self.leaving(entry)}: {at} {rates} (sum {totals[entry]:.9g}). It must return "
                "rates of change that sum to 0"
            )
        is_leaving = (state < np.finfo(float).eps ** 0.75) & (outcome < -allowed)
        for entry in np.flatnonzero(is_leaving & chart.coordinates.by_block).tolist():
            return f"{self.leaving(entry)}: {at} {rates}. At a bound it must not point outwards"
        return None

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            f"{self.name} left {self.space_in_words}, or is not finite; it must sum to 0, and "
            "never take a frequency below 0. Otherwise dt may be too long for rates this large, so "
            "lower it"
        )

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes: some dozens of evaluations of the velocity."""
        return 30 * super().step_cost

    def projected(self, state: Array) -> Array:
        """The state at the end of a whole step, put back into the space."""
        return self.without_rounding(state)

    def _rtol(self, dtype: DTypeLike) -> Array:
        asked = jnp.asarray(getattr(self.population, "rtol", DEFAULT_RTOL), dtype)
        return jnp.maximum(asked, 20 * jnp.finfo(dtype).eps)

    def _integrator(
        self, dtype: DTypeLike, profile: DeviceProfile | None, derivatives: whole_steps.Derivatives
    ) -> Callable[[Array, Array], Array]:
        velocity = self.velocity_of_states(dtype, profile)
        duration = jnp.asarray(self.step_duration, dtype)
        rtol = self._rtol(dtype)
        return whole_steps.integrator(velocity, duration, rtol, self.projected, derivatives)

    def _guarded_step(
        self, dtype: DTypeLike, profile: DeviceProfile | None
    ) -> Callable[[Array, Array], Array]:
        """`step(states, present)` on plain frequencies, with NaN where a strategy could be lost."""
        # A driver takes no gradient, and Diffrax's checkpoints for one would slow it.
        integrate = self._integrator(dtype, profile, "forward")
        fastest = self.fastest_rate(dtype)
        # Above this, the absolute tolerance is far below the relative one.
        floor = whole_steps.absolute_tolerance(dtype) / self._rtol(dtype)
        # Unless inflow holds a strategy up, it must start so high that it cannot fall to the floor.
        is_held_up = self.least_inflow(dtype) > floor * fastest
        high_enough = floor * jnp.exp(fastest * jnp.asarray(self.step_duration, dtype))
        lowest_start = jnp.where(is_held_up, floor, high_enough)

        def step(states: Array, present: Array) -> Array:
            is_safe = (~present | (states > lowest_start)).all(axis=0)
            # Given NaN, the solver would try its most steps before it gave up. So an unsafe lane
            # stands still at the centre instead.
            is_safe &= jnp.isfinite(states).all(axis=0)
            centre = self.space.centre().astype(dtype)[:, None]
            after = integrate(jnp.where(is_safe[None], states, centre), is_safe.astype(dtype))
            is_safe &= (~present | (after > floor)).all(axis=0)
            return jnp.where(is_safe[None], after, jnp.nan)

        return step
