"""The stability of a fixed point at which a flow has no Jacobian.

Under Smith's dynamics and the like, a rate switches on where two payoffs tie, as they all do at a
mixed equilibrium. Near it the flow is only linear piece by piece, and no one matrix says whether it
attracts. But it is still homogeneous, so a small perturbation grows or shrinks at a mean rate that
does not depend on its size. That rate is measured here, by following some.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from replijax._core.devices.backend import Kernel
from replijax.games.base import all_payoffs
from replijax.populations.deterministic import DeterministicPopulation

PERTURBATION = 1e-7  # so small that curvature adds nothing, and so large that rounding does not
DIRECTIONS = 6
STEPS = 1500  # of the classical Runge-Kutta method; the first third is left out of the mean
STEP_SIZE = 0.3  # in the time of the fastest rate among the best replies
NEUTRAL = 3e-3  # a growth below this share of that rate is within the error of the measurement
TIE = 1e-7  # a best reply earns within this share of the game's range of the best


def with_measured_stability(labels: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """The labels that the eigenvalues gave, put right by the results of `growth_kernel`."""
    repelling = np.where(labels == "source", labels, "saddle")
    measured = np.select(
        [growth > NEUTRAL, growth < -NEUTRAL], [repelling, "stable"], "nonhyperbolic"
    )
    return measured


@Kernel
def growth_kernel(
    population: DeterministicPopulation, columns: dict[str, Array], states: Array
) -> Array:
    """At each state the fastest growth, as a share of the fastest rate."""
    return jax.vmap(lambda values, it: _growth(population._unchecked(**values), it))(
        columns, states
    )


def _growth(population: DeterministicPopulation, state: Array) -> Array:
    space = population._space
    coordinates = population._coordinates
    earned: Any = population.game.expected_payoffs(coordinates.state(state))
    payoffs = coordinates.joined(earned, jnp) if coordinates.by_block else earned
    # A strategy that earns less than the best dies out, whatever the others do.
    shortfall = -space.references(payoffs).relative(payoffs)
    is_best = shortfall <= TIE * jnp.ptp(all_payoffs(population.game, state.dtype))
    velocity = population._dynamics.rate_of_change(state.dtype)
    at_rest = velocity(state)

    def field(offset: Array) -> Array:
        return (velocity(state + PERTURBATION * offset) - at_rest) / PERTURBATION

    targets = space.sample(np.random.default_rng(0), DIRECTIONS) * is_best[None]
    offsets = space.rescaled(targets, axis=1) - state[None]
    offsets /= jnp.linalg.norm(offsets, axis=1, keepdims=True)
    fastest = jnp.linalg.norm(jax.vmap(field)(offsets), axis=1).max()
    size = STEP_SIZE / fastest

    def take_step(offset: Array, _: None) -> tuple[Array, Array]:
        def add_stage(slope: Array, share: Array) -> tuple[Array, Array]:
            slope = field(offset + share * size * slope)
            return slope, slope

        slopes = lax.scan(add_stage, 0 * offset, jnp.array([0, 0.5, 0.5, 1]))[1]
        after = offset + size * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        after = space.without_shift(after, is_best)  # or rounding would be left to dominate
        length = jnp.linalg.norm(after)
        return after / length, jnp.log(length)

    logs = jax.vmap(lambda offset: lax.scan(take_step, offset, length=STEPS)[1])(offsets)
    # With one best reply in each role the equilibrium is strict. That always attracts, but the
    # approach may be slower than exponential and measure as neutral, so it is given the rate -1.
    has_ties = is_best.sum() > len(space.blocks)
    return jnp.where(has_ties, logs[:, STEPS // 3 :].mean(axis=1).max() / STEP_SIZE, -1)
