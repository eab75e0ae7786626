"""The lattice against scalar C and plain JAX, and Wright-Fisher against shuffling in NumPy."""

import ctypes
import functools

import harness
import jax
import jax.numpy as jnp
import numpy as np
from harness import report

import replijax as rx
from tests import oracle

R, RHO, NU = 4.0, 2.0, 1e-3
GAME = rx.games.PunishingInstitutions(r=R, rho=RHO)
MOORE = [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)]


def c_lattice(steps):
    sites = np.random.default_rng(0).integers(4, size=(200, 200), dtype=np.int8)
    numbers = map(ctypes.c_float, (R, RHO, 0.5, NU))
    harness.c_library("lattice.c").run(ctypes.c_void_p(sites.ctypes.data), 200, steps, *numbers)
    return sites


@jax.jit
def rolled_lattice():
    def around(array):
        return jnp.stack([jnp.roll(array, offset, (0, 1)) for offset in MOORE], axis=-1)

    def step(sites, key):
        keys, own = jax.random.split(key), jax.nn.one_hot(sites, 4)
        in_group = jnp.stack(GAME.payoffs(jnp.moveaxis(around(own).sum(-1), -1, 0)), axis=-1)
        parent = jax.random.categorical(keys[0], around((around(in_group).sum(-1) * own).sum(-1)))
        child = jnp.take_along_axis(around(sites), parent[..., None], axis=-1)[..., 0]
        flips = jax.random.bernoulli(keys[1], NU, (2, *sites.shape))
        return child ^ flips[0] ^ (2 * flips[1]), None

    key = jax.random.key(0)
    return jax.lax.scan(step, jax.random.randint(key, (200, 200), 0, 4), jax.random.split(key, 30))[
        0
    ]


def run(population, steps, record_every=None):
    return rx.simulate(population, steps, record_every=record_every or steps, progress=False)


def lattice_rates():
    sizes = {200: 1000, 800: 80, 2000: 20}
    contenders = {
        f"replijax, side {side}": (
            functools.partial(run, rx.Lattice(GAME, side), steps),
            side**2 * steps,
        )
        for side, steps in sizes.items()
    }
    recorded = functools.partial(run, rx.Lattice(GAME), 1000, 1)
    contenders["replijax, side 200, recording every step"] = (recorded, 200**2 * 1000)
    contenders["scalar C"] = (lambda: c_lattice(150), 200**2 * 150)
    contenders["roll and categorical in JAX"] = (rolled_lattice, 200**2 * 30)
    return harness.race(contenders)


def numpy_generations(size, count, beta):
    """Shuffle, tally the groups' compositions as decimal digits, and look their fitness up."""
    members, digits = oracle.groups(9)[0].T, 10 ** np.arange(4)
    mates = [np.maximum(members - np.eye(4)[i][:, None], 0) for i in range(4)]
    fitness = members * np.exp([beta * oracle.payoffs(mates[i], R, RHO)[i] for i in range(4)])
    random, counts, mutation = np.random.default_rng(0), np.full(4, size // 4), oracle.mutation(NU)
    for _ in range(count):
        people = np.repeat(digits, counts)
        random.shuffle(people)
        groups = people[: size // 9 * 9].reshape(9, -1).sum(axis=0)
        weights = fitness @ np.bincount(groups, minlength=10**4)[digits @ members]
        counts = random.multinomial(size, weights / weights.sum() @ mutation)


def wright_fisher_rates(size, count):
    # Weak selection keeps all four strategies common, which is the slowest case for replijax.
    population, people = rx.WrightFisher(GAME, size, beta=1e-4), np.arange(size)
    shuffle = np.random.default_rng(0).shuffle
    contenders = {
        "replijax": (lambda: run(population, 500, 1), 500),
        "replijax, the paper's beta = 1": (lambda: run(population.replace(beta=1), 500, 1), 500),
        "NumPy, a whole generation": (lambda: numpy_generations(size, count, 1e-4), count),
        "NumPy, the shuffle alone": (lambda: [shuffle(people) for _ in range(count)], count),
    }
    return harness.race(contenders)


def long_run(steps):
    run(rx.Lattice(GAME, 100), steps)


def main():
    shares = np.bincount(c_lattice(1000).ravel()) / 200**2
    np.testing.assert_allclose(shares, run(rx.Lattice(GAME), 1000).frequency[-1], atol=0.03)
    rates, _ = harness.in_fresh_process(lattice_rates, cores=1)
    for name, rate in rates.items():
        report(f"one core: {name}", rate / 1e6, "M sites/s")
    ours, middle, large, _, c_loop, rolled = rates.values()
    report("replijax / scalar C", ours / c_loop, "times")
    report("replijax / roll and categorical", ours / rolled, "times")
    report("side 200 / side 800", ours / middle, "times", at_most=2)
    report("side 200 / side 2000", ours / large, "times", at_most=2)
    grid = {"r": np.linspace(3.9, 4.1, 8)}
    swept, c_loop = harness.race(
        {
            "sweep": (lambda: rx.sweep(rx.Lattice(GAME), grid, steps=1000, progress=False), 8000),
            "C": (lambda: c_lattice(150), 150),
        }
    ).values()
    report("sweep on all cores / scalar C", swept / c_loop, "times")
    short, long = (harness.in_fresh_process(long_run, steps)[1] for steps in (500, 50_000))
    report("memory for 50,000 steps less that for 500", long - short, "GB")

    for size, count, target in ((10_000, 200, 2), (1_000_000, 4, 10)):
        rates, _ = harness.in_fresh_process(wright_fisher_rates, size, count, cores=1)
        for name, rate in rates.items():
            report(f"N = {size:,}, one core: {name}", 1e3 / rate, "ms")
        ours, usual, whole, _ = rates.values()
        report("  replijax / NumPy's generation", ours / whole, "times", at_least=target)
        report("  the same at beta = 1", usual / whole, "times", at_least=target)
    paper = rx.WrightFisher(GAME.replace(r=8.98), 80_000)
    report(
        "N = 80,000 for 150,000 generations",
        harness.seconds(lambda: run(paper, 150_000, 1)),
        "s",
        at_most=120,
    )


if __name__ == "__main__":
    harness.run(globals())
