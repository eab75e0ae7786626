"""The replicator map: the tuned sweep against plain JAX, batched NumPy and EGTtools."""

import egttools
import harness
import jax
import jax.numpy as jnp
import numpy as np
from harness import report

import replijax as rx
from tests import oracle

MIXED = rx.Replicator(rx.games.PunishingInstitutions())
STEPS = 200


def plane(side, other=None):
    return {"r": np.linspace(1, 11, side), "rho": np.linspace(1, 8, other or side)}


@jax.jit
@jax.vmap
def plain_jax(r, rho):
    counts, ways = oracle.groups(8)
    table = ways[:, None] * jnp.exp(jnp.stack(oracle.payoffs(counts.T, r, rho), axis=1))

    def step(state, _):
        offspring = state * (jnp.prod(state**counts, axis=1) @ table)
        return offspring / offspring.sum() @ oracle.mutation(1e-3), None

    return jax.lax.scan(step, jnp.full(4, 0.25), length=STEPS)[0]


def egttools_steps(count):
    """Its n-player replicator field on a table of the same size, one call a step."""
    table = np.random.default_rng(0).uniform(size=(4, egttools.calculate_nb_states(9, 4)))
    for _ in range(count):
        egttools.analytical.replicator_equation_n_player(np.full(4, 0.25), table, 9)


def cold_sweep(side, other, group_size=9):
    results = []
    population = MIXED.replace(group_size=group_size)
    taken = harness.seconds(
        lambda: results.append(rx.sweep(population, plane(side, other), progress=False))
    )
    return taken, results[0].nbytes / 1e9


def main():
    weak = MIXED.replace(beta=0.001)
    r, rho = np.random.default_rng(0).uniform([1, 1], [11, 8], (1024, 2)).T
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            plain_jax(r, rho), oracle.iterate(STEPS, r=r, rho=rho), atol=1e-9
        )
        rates = harness.race(
            {
                "replijax sweep, 256 x 256": (
                    lambda: rx.sweep(MIXED, plane(256), steps=STEPS, progress=False),
                    256**2 * STEPS,
                ),
                "  under weak selection, where no step can be skipped": (
                    lambda: rx.sweep(weak, plane(256), steps=STEPS, progress=False),
                    256**2 * STEPS,
                ),
                "plain vmap and scan": (lambda: plain_jax(r, rho), len(r) * STEPS),
                "batched NumPy": (lambda: oracle.iterate(STEPS, r=r, rho=rho), len(r) * STEPS),
                "EGTtools": (lambda: egttools_steps(50), 50),
            },
            rounds=4,
        )
    for name, rate in rates.items():
        report(name, rate / 1e6, "M steps/s")
    ours, unskipped, plain, numpy, egt = rates.values()
    report("sweep / plain vmap and scan", ours / plain, "times", at_least=150)
    report("  where no step can be skipped", unskipped / plain, "times", at_least=220)
    report("sweep / batched NumPy", ours / numpy, "times")
    report("sweep / EGTtools", ours / egt, "times")

    (taken, size), peak = min(harness.in_fresh_process(cold_sweep, 1000, 1000) for _ in range(3))
    report("converged 1000 x 1000, compile included", taken, "s")
    report("  against NumPy's 200 steps a point", 1e6 * STEPS / numpy / taken, "times", at_least=60)
    report("  peak memory", peak, "GB", at_most=1)
    (longer, larger), higher = harness.in_fresh_process(cold_sweep, 3163, 3163)
    report("ten times the points: time", longer / taken, "times", at_most=10)
    report("  growth in memory beyond the result", (higher - larger) - (peak - size), "GB")
    report(
        "groups of 30, 4 x 4, compile included",
        harness.in_fresh_process(cold_sweep, 4, 4, 30)[0][0],
        "s",
    )


if __name__ == "__main__":
    harness.run(globals())
