"""The dynamics of a population that is given by its `step`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from replijax._core.aliases import Map
from replijax._solvers.linear.frames import Factor, Linearisation, Passage
from replijax._solvers.stepping import logs as lg
from replijax._solvers.stepping.logs import LogModel
from replijax.populations._dynamics.deterministic import (
    Deterministic,
    in_words,
    kept_on_simplex,
    measured_noise,
    rounding_slack,
    shown_to_user,
)


class MapDynamics(Deterministic):
    """Time passes in whole steps."""

    is_flow = False
    neutral_eigenvalue = 1
    oscillation_onset = "neimark_sacker"

    def stepper(self, dtype: DTypeLike) -> Map:
        """The user's step, which gives NaN if it leaves the simplex."""
        return lambda state: kept_on_simplex(self.definition(state))

    def log_stepper(self, dtype: DTypeLike) -> Map:
        """The step of the `log_model`."""
        step = self.log_model(dtype).step
        assert step is not None
        return step

    def log_model(self, dtype: DTypeLike) -> LogModel:
        """The user's step, with the growth of a very rare strategy read off a stand-in."""
        plain, precision = jax.jit(self.stepper(dtype)), jnp.finfo(dtype)

        @jax.jit  # traced once, however often the solvers call it
        def outcome(logs: Array) -> tuple[Array, Array]:
            logs = lg.centred(logs)
            shown, raised, hidden = shown_to_user(logs)
            after = plain(shown)
            # What a strategy gets even when it is absent is inflow, and not growth.
            fed = plain(lax.stop_gradient(jnp.where(hidden, 0, shown))) > 0
            scaled = hidden & ~fed
            reached = jnp.log(jnp.maximum(after, precision.tiny))
            growth = jnp.where(shown > 0, reached - raised, 0)
            rates = jnp.where(scaled, growth, reached - logs)
            following = jnp.where(scaled, logs + growth, reached)
            # If the user's arithmetic underflows, the depth is unknown, and so is the time of any
            # comeback. Nor is a stand-in any good once it is large enough to affect the others.
            following = jnp.where(after > 0, following, jnp.minimum(logs, lg.lost(dtype)))
            unknown = ((logs <= lg.lost(dtype)) & (growth > 0)) | (after > precision.eps)
            unsound = (scaled & lg.is_present(logs) & unknown).any() | jnp.isnan(after).any()
            return rates, jnp.where(unsound, jnp.nan, lg.normalised(following))

        def rates(logs: Array) -> Array:
            return outcome(logs)[0]

        def noise(logs: Array) -> Array:
            digits = 4 * precision.eps * (1 + jnp.minimum(jnp.abs(logs), 1e3))
            return measured_noise(rates)(logs) + digits

        return LogModel(rates, noise, lambda logs: outcome(logs)[1])

    def linearisation(self, dtype: DTypeLike) -> Linearisation:
        """From the slopes of the user's step, whose rounding shows in those at a state close by."""
        definition = jax.jit(self.definition)

        def slopes(shown: Array, lasts: Array) -> Array:
            after, changes = lg.with_slopes(
                lambda shares: definition(shown * (1 + shares)), jnp.zeros_like(shown)
            )
            # The leader's own slopes are differences of numbers near 1, so the others' give them.
            is_leader = jnp.arange(len(shown)) == jnp.where(lasts, after, -1).argmax()
            of_leader = -((lasts & ~is_leader)[:, None] * changes).sum(axis=0) / after.max()
            relative = changes / jnp.where(after > 0, after, 1)[:, None] - of_leader[None]
            relative = jnp.where(is_leader[:, None], 0, relative)
            return jnp.where(lasts[:, None], relative, changes / shown[:, None])

        def linearise(logs: Array, groups: Array) -> Passage:
            shown = shown_to_user(logs)[0]
            lasts = groups == 0
            nudges = 64 * jnp.finfo(dtype).eps * np.random.default_rng(0).normal(size=len(logs))
            here, nearby = jax.vmap(slopes, (0, None))(
                jnp.stack([shown, shown + shown * nudges]), lasts
            )
            is_together = groups[:, None] == groups[None]
            matrix = jnp.where(is_together, here, 0)
            error = jnp.where(is_together, 4 * jnp.abs(here - nearby), 0)
            sizes = jnp.maximum(jnp.abs(matrix), error).max(axis=0)
            sizes = jnp.where(sizes > 0, sizes, 1)
            scaled = Factor(jnp.zeros_like(logs), matrix / sizes[None], error / sizes[None])
            return Passage([Factor.diagonal(jnp.log(sizes)), scaled], jnp.abs(here) > lg.NO_FEEDING)

        return linearise

    def drifter(self, dtype: DTypeLike) -> Map:
        """The change in one step. It is not guarded, as Newton's method may look outside."""
        return lambda state: self.definition(state) - state

    def rate_unit(self, dtype: DTypeLike) -> Array:
        """No frequency can change by more than 1 in a step."""
        return jnp.ones((), dtype)

    def growth_rates(self, of_drift: np.ndarray) -> np.ndarray:
        """How far outside the unit circle the step's eigenvalues, 1 more than these, lie."""
        small = np.where(np.abs(of_drift) < 1, of_drift, 0)  # for these, subtracting 1 costs digits
        near = (2 * small.real + np.abs(small) ** 2) / (1 + np.abs(1 + small))
        return np.where(small == of_drift, near, np.abs(1 + of_drift) - 1)

    def complaint(self, state: np.ndarray, outcome: np.ndarray) -> str | None:
        """A step must give frequencies."""
        slack = rounding_slack(outcome.dtype)
        if outcome.min() < -slack or abs(outcome.sum() - 1) > slack:
            return (
                f"{self.name} leaves the simplex: from {in_words(state)} it gives "
                f"{in_words(outcome)} (sum {outcome.sum():.9g}). It must return frequencies that "
                "are not negative and sum to 1"
            )
        return None

    @property
    def failure(self) -> str:
        """What it means when a run stops giving frequencies, and the remedy."""
        return (
            f"{self.name} left the simplex, or a number in it underflowed or is not finite; "
            "it must return frequencies that are not negative and sum to 1"
        )
