"""The dynamics of a population that is given by its `step`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._core.devices.profile import DeviceProfile
from replijax._solvers.linear.frames import Factor, Linearisation, TangentMap
from replijax._solvers.stepping.log_model import (
    NO_FEEDING,
    LogModel,
    rounding_scale,
    with_jacobian,
)
from replijax._solvers.stepping.maps import LogMap, PlainMap
from replijax.populations._dynamics.deterministic import Deterministic, rounding_slack
from replijax.populations._dynamics.stand_ins import measured_noise, shown_to_user, stand_in_log
from replijax.spaces import logs as lg

# The error of a Jacobian is read off that at a state this many roundings away.
NUDGE_ROUNDINGS = 64


class MapDynamics(Deterministic):
    """Time passes in whole steps."""

    is_flow = False
    neutral_eigenvalue = 1
    oscillation_onset = "neimark_sacker"

    def step_function(self, dtype: DTypeLike) -> Map:
        """The user's step, which gives NaN if it leaves its space."""
        return lambda state: self.without_rounding(self.definition(state))

    def log_step_function(self, dtype: DTypeLike) -> Map:
        """The step of the `log_model`."""
        step = self.log_model(dtype).step
        assert step is not None
        return step

    def log_stepper(self, model: LogModel, tolerance: float) -> LogMap:
        """A map's steps are exact, so they need no tolerance."""
        return LogMap(model)

    def plain_stepper(self, dtype: DTypeLike, profile: DeviceProfile) -> PlainMap:
        """The tuned kernel, or else the user's step for as long as that needs no stand-in."""
        if self.has_tuned_kernel:
            return PlainMap(self.space, self.tuned_kernel(dtype, profile).step)
        rarest = math.exp(stand_in_log(dtype))

        def guarded_step(dynamics: MapDynamics, state: Array) -> Array:
            after = dynamics.step_function(dtype)(state)
            is_too_rare = (state > 0) & (jnp.minimum(state, after) < rarest)
            return jnp.where(is_too_rare, jnp.nan, after)

        return PlainMap(self.space, jax.jit(self.in_each_lane(guarded_step, 1)))

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The user's step, with the growth of a very rare strategy read off a stand-in."""
        plain_step = jax.jit(self.step_function(dtype))
        precision = jnp.finfo(dtype)

        @jax.jit  # traced once, however often the solvers call it
        def rates_and_step(logs: Array) -> tuple[Array, Array]:
            logs = self.space.centred(logs)
            shown = shown_to_user(logs)
            after = plain_step(shown.frequencies)
            log_after = jnp.log(jnp.maximum(after, precision.tiny))
            growth = jnp.where(shown.frequencies > 0, log_after - shown.logs, 0)
            # What a strategy gets even when it is absent is inflow, and does not depend on how rare
            # it is. Any other stand-in passes its growth on to the true logarithm.
            without_stand_ins = jnp.where(shown.is_stand_in, 0, shown.frequencies)
            is_fed = plain_step(lax.stop_gradient(without_stand_ins)) > 0
            passes_on = shown.is_stand_in & ~is_fed
            rates = jnp.where(passes_on, growth, log_after - logs)
            following = jnp.where(passes_on, logs + growth, log_after)
            # If the user's arithmetic underflows, the logarithm is lost, and so is the time of any
            # comeback. Nor is a stand-in any good once it is large enough to affect the others.
            following = jnp.where(after > 0, following, jnp.minimum(logs, lg.lost(dtype)))
            is_unknown = ((logs <= lg.lost(dtype)) & (growth > 0)) | (after > precision.eps)
            fails = (passes_on & lg.is_present(logs) & is_unknown).any() | jnp.isnan(after).any()
            return rates, jnp.where(fails, jnp.nan, self.space.normalised(following))

        def rates(logs: Array) -> Array:
            return rates_and_step(logs)[0]

        def noise(logs: Array) -> Array:
            # A rate is a difference of two logarithms, and has the rounding error of those too.
            return measured_noise(rates)(logs) + 4 * precision.eps * rounding_scale(logs)

        return LogModel(self.space, rates, noise, step=lambda logs: rates_and_step(logs)[1])

    def linearisation(self, dtype: DTypeLike) -> Linearisation:
        """From the Jacobian of the user's step, whose rounding shows in that at a nearby state."""
        definition = jax.jit(self.definition)

        def jacobian_at(state: Array, lasts: Array) -> Array:
            """Of the logarithms of the strategies that last, and of the others' frequencies."""
            after, changes = with_jacobian(
                lambda gains: definition(state * (1 + gains)), jnp.zeros_like(state)
            )
            # A reference's own derivatives are differences of numbers near 1, so they are found
            # from those of the others.
            references = self.space.references(jnp.where(lasts, after, -1))
            gains = changes / jnp.where(after > 0, after, 1)[:, None]
            gains = jnp.where((lasts & ~references.mask)[:, None], gains, 0)
            gains = jax.vmap(references.balanced, (None, 1), 1)(after, gains)
            return jnp.where(lasts[:, None], references.relative(gains), changes / state[:, None])

        def linearise(logs: Array, groups: Array) -> TangentMap:
            state = shown_to_user(logs).frequencies
            directions = np.random.default_rng(0).normal(size=len(logs))
            nudged = state + state * (NUDGE_ROUNDINGS * jnp.finfo(dtype).eps * directions)
            here, nearby = jax.vmap(jacobian_at, (0, None))(jnp.stack([state, nudged]), groups == 0)
            is_together = groups[:, None] == groups[None]
            matrix = jnp.where(is_together, here, 0)
            error = jnp.where(is_together, 4 * jnp.abs(here - nearby), 0)
            # Each column's scale goes into a factor of its own.
            sizes = jnp.maximum(jnp.abs(matrix), error).max(axis=0)
            sizes = jnp.where(sizes > 0, sizes, 1)
            scaled = Factor(jnp.zeros_like(logs), matrix / sizes[None], error / sizes[None])
            return TangentMap([Factor.diagonal(jnp.log(sizes)), scaled], jnp.abs(here) > NO_FEEDING)

        return linearise

    def rate_of_change(self, dtype: DTypeLike) -> Map:
        """The change in one step. It is not guarded, as Newton's method may look outside."""
        return lambda state: self.definition(state) - state

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """No frequency can change by more than 1 in a step."""
        return jnp.ones((), dtype)

    def growth_rates(self, eigenvalues: np.ndarray) -> np.ndarray:
        """How far outside the unit circle the step's eigenvalues, 1 more than these, lie."""
        # For a small one, `abs(1 + z) - 1` would cancel, so it is multiplied out.
        is_small = np.abs(eigenvalues) < 1
        small = np.where(is_small, eigenvalues, 0)
        multiplied_out = (2 * small.real + np.abs(small) ** 2) / (1 + np.abs(1 + small))
        return np.where(is_small, multiplied_out, np.abs(1 + eigenvalues) - 1)

    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """A step must give frequencies. One that is not finite gets a status instead."""
        slack = rounding_slack(outcome.dtype)
        if np.isnan(outcome).any() or self.space.contains(outcome, slack):
            return None
        excess = self.space.excess(outcome) + np.zeros_like(outcome)
        entry = int(np.maximum(-outcome, np.abs(excess)).argmax())
        chart = self.population._chart
        step = f"from {self.in_words(state)} it gives {self.in_words(outcome)}"
        if chart.coordinates.block_of(chart.column_of_entry[entry]) in chart.coordinates.intervals:
            return f"{self.leaving(entry)}: {step}. It must stay between the bounds"
        return (
            f"{self.leaving(entry)}: {step} (sum {1 + excess[entry]:.9g}). It must return "
            "frequencies that are not negative and sum to 1"
        )

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            f"{self.name} left {self.space_in_words}, or a number in it underflowed or is not "
            "finite; it must return frequencies that are not negative and sum to 1"
        )
