"""Birth-death processes against plain C, and waiting times against their exact chains."""

import ctypes
import time

import harness
import numpy as np
from harness import report

import replijax as rx
from replijax._core.devices import backend
from replijax.games.base import payoff_table
from tests import chain_oracle

PAPER = rx.games.PunishingInstitutions(r=4, rho=2)
HAWK_DOVE = rx.games.Matrix([[-1, 4], [0, 2]])
RANDOM = rx.games.Matrix(np.random.default_rng(0).normal(size=(8, 8)))
# Mutation and weak selection keep these moving, so that neither program can skip much.
MODELS = {
    "two strategies, 100": (HAWK_DOVE, 100, 10**7),
    "two strategies, 10,000": (HAWK_DOVE, 10_000, 10**7),
    "eight strategies, 1,000": (RANDOM, 1000, 10**6),
    "the paper's game, 100": (PAPER, 100, 10**6),
    "the paper's game, 10,000": (PAPER, 10_000, 10**6),
}
AHEAD = rx.games.Matrix([[1, 1], [0, 0]], strategies=("A", "B"))


def rates(name, is_moran):
    game, size, steps = MODELS[name]
    population = (rx.Moran if is_moran else rx.PairwiseComparison)(game, size, beta=0.1, nu=0.05)
    n = len(game.strategies)
    with backend.exact_arithmetic():
        table = np.array(payoff_table(game, np.float64), order="C")
        mutation = np.array(population.mutation_matrix(np.float64))
    mates = population._mates().astype(np.int32)

    def in_c():
        arrays = np.full(n, size / n), np.zeros(n), table, mutation, mates
        addresses = (ctypes.c_void_p(it.ctypes.data) for it in arrays)
        settings = (n, len(mates), game.group_size, is_moran, steps, ctypes.c_double(0.1))
        harness.c_library("birth_death.c").run(*addresses, *settings)
        return arrays[1] / arrays[1].sum()

    def ours():
        run = rx.simulate(population, steps, start=[1 / n] * n, record_every=100, progress=False)
        return run.frequency.values.mean(axis=0)

    np.testing.assert_allclose(ours(), in_c(), atol=0.08)
    return harness.race({"ours": (ours, steps), "C": (in_c, steps)}, 3)


def all_rates():
    return [(name, it, *rates(name, it).values()) for name in MODELS for it in (1, 0)]


def rare_event():
    began = time.perf_counter()
    population = rx.WrightFisher(AHEAD, 320, nu=0.01, beta=0.1)
    found = rx.waiting_time(population, "A", "A<0.5", progress=False)
    return found.time.item(), found.standard_error.item(), time.perf_counter() - began


def main():
    for name, is_moran, ours, in_c in harness.in_fresh_process(all_rates, cores=1)[0]:
        report(f"{'Moran' if is_moran else 'pairwise'}, {name}", ours / 1e6, "M steps/s")
        report("  against C", ours / in_c, "times", at_least=0.5)
    exact = chain_oracle.wright_fisher_wait(320, 0.1, 0.01)
    found, error, seconds = harness.in_fresh_process(rare_event)[0]
    report("Wright-Fisher's exact wait", exact, "generations", at_least=1e9)
    report("  the estimate over it", found / exact, "times")
    report("  its relative standard error", error / found, at_most=0.2)
    report("  the time, with compiling", seconds, "s", at_most=60)


if __name__ == "__main__":
    harness.run(globals())
