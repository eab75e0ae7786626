"""The dynamics of a population that is given by its `velocity`."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.backend import Form, unrolled_sum
from replijax.populations._dynamics.base import TimedStep
from replijax.populations._dynamics.deterministic import (
    Deterministic,
    in_words,
    kept_on_simplex,
    rounding_slack,
)

if TYPE_CHECKING:
    import diffrax

MAX_SOLVER_STEPS = 4096  # within one `dt`
DEFAULT_RTOL = 1e-9


class FlowDynamics(Deterministic):
    """Time is continuous, and a step integrates over the time `dt`."""

    is_flow = True
    neutral_eigenvalue = 0
    oscillation_onset = "hopf"

    def drifter(self, dtype: DTypeLike) -> Map:
        """The user's velocity."""
        return self.definition

    def field_in_lanes(self, dtype: DTypeLike, form: Form | None) -> Map:
        """The velocity at states of shape (strategy, lane). `form` asks for the fastest code."""
        return jax.jit(jax.vmap(self.definition, 1, 1))  # traced once for all of a solver's calls

    def absolute_tolerance(self, dtype: DTypeLike) -> float:
        """The error that the integrator allows in a frequency, however small that is."""
        return float(jnp.finfo(dtype).eps)

    def stepper(self, dtype: DTypeLike) -> Map:
        """Adaptive Tsit5 over `dt`. The result is NaN if the solver gives up."""
        integrate = self._integrator(self.field_in_lanes(dtype, None), dtype)
        return lambda state: integrate(state[:, None])[:, 0]

    def timed_stepper(self, key: Array, dtype: DTypeLike, form: Form) -> TimedStep:
        """Many starts are one system, whose steps are short enough for each of them."""
        import diffrax

        # A driver takes no gradient, and Diffrax's checkpoints for one would slow it.
        integrate = self._integrator(self.field_in_lanes(dtype, form), dtype, diffrax.ForwardMode())
        return lambda time, state: integrate(jnp.atleast_2d(state).T).T.reshape(state.shape)

    def relaxer(self, dtype: DTypeLike) -> Map:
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
            return kept_on_simplex(solver.step(term, begin, end, state, None, memory, False)[0])

        return relax

    def fastest_rate(self, dtype: DTypeLike) -> Array:
        """The steepest slope of the velocity at a sample of states; 1 if nothing moves."""
        n = len(self.population.strategies)
        states = np.random.default_rng(0).dirichlet(np.ones(n), 32).astype(dtype)
        slopes = jnp.abs(jax.vmap(jax.jacfwd(self.definition))(states)).sum(axis=-1)
        fastest = lax.stop_gradient(jnp.max(slopes, where=jnp.isfinite(slopes), initial=0))
        return jnp.where(fastest > 0, fastest, 1)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """The real parts."""
        return eigenvalues.real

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
            f"dt may be too long for rates this large, so lower it. Otherwise {self.name} left the "
            "simplex, or is not finite; it must sum to 0, and never take a frequency below 0"
        )

    @property
    def step_cost(self) -> int:
        """Roughly the nanoseconds that a step takes: some dozens of evaluations of the velocity."""
        return 30 * super().step_cost

    def _integrator(
        self, field: Map, dtype: DTypeLike, adjoint: "diffrax.AbstractAdjoint | None" = None
    ) -> Map:
        """The states of shape (strategy, lane) after `dt`."""
        import diffrax  # slow to import, and only a flow needs it

        span = jnp.asarray(self.population.step_duration, dtype)
        # The error is relative, because a rare strategy may later decide the outcome.
        asked = jnp.asarray(getattr(self.population, "rtol", DEFAULT_RTOL), dtype)
        rtol = jnp.maximum(asked, 20 * jnp.finfo(dtype).eps)
        solve = functools.partial(
            diffrax.diffeqsolve,
            diffrax.ODETerm(lambda time, state, _: span * field(state)),
            diffrax.Tsit5(),
            *(0.0, 1.0, 1.0),  # as plain floats, these are checked without a host callback
            stepsize_controller=diffrax.PIDController(
                rtol, self.absolute_tolerance(dtype), norm=_worst_lane
            ),
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
            max_steps=MAX_SOLVER_STEPS,
            throw=False,
        )

        def integrate(state: Array) -> Array:
            solution = solve(state)
            end = self.projected(solution.ys[0]).astype(dtype)
            return jnp.where(diffrax.is_okay(solution.result), end, jnp.nan)

        return integrate

    def projected(self, state: Array) -> Array:
        """The integrator's state as frequencies."""
        return kept_on_simplex(state)


def _worst_lane(errors: Array) -> Array:
    """The largest root mean square of any lane. Step sizes carry no derivative."""
    return jnp.sqrt(unrolled_sum(lax.stop_gradient(errors) ** 2).max() / len(errors))
