"""Scans against one continuation and AUTO-07p, and an orbit diagram against batched NumPy."""

import math
import shutil
import tempfile
import warnings

import harness
import numpy as np
from harness import report

import replijax as rx
from tests.differential import auto

MIXED = rx.Replicator(rx.games.PunishingInstitutions(rho=1.8))
CROWDED = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
CYCLIC = rx.ContinuousReplicator(rx.games.Matrix([[0, -1.9, 1], [1, 0, -1.9], [-1.9, 1, 0]]))
BETAS = np.linspace(2, 5, 2000)
LEAD_IN, STEPS, KEPT = 512, 2048, 64


def numpy_orbits(fitness_of):
    """The last states and the exponent at every beta, by the same steps for all of them."""
    mates, nu = np.arange(20), CROWDED.nu
    payoffs = np.array([19 - mates, 3 * mates]) / 19
    seatings = np.array([math.comb(19, k) for k in mates])
    table = seatings[:, None] * np.exp(payoffs[..., None] * BETAS)
    fitness = fitness_of(table)
    x, total, kept = np.full(len(BETAS), 0.4), np.zeros(len(BETAS)), []
    for step in range(LEAD_IN + STEPS):
        (own, other), slopes = fitness(x, with_slopes=step >= LEAD_IN)
        first, second = x * own, (1 - x) * other
        if slopes is not None:
            rising = (own + x * slopes[0]) * second - first * ((1 - x) * slopes[1] - other)
            total += np.log(np.abs((1 - 2 * nu) * rising / (first + second) ** 2))
        x = nu + (1 - 2 * nu) * first / (first + second)
        kept = [*kept[1 - KEPT :], x]
    return np.array(kept), total / STEPS


def by_formula(table):
    """The sum over compositions, as it stands for any game."""
    k = np.arange(20)[:, None]

    def fitness(x, with_slopes):
        terms = table * (x**k * (1 - x) ** (19 - k))
        slopes = (terms * (k / x - (19 - k) / (1 - x))).sum(axis=1) if with_slopes else None
        return terms.sum(axis=1), slopes

    return fitness


def by_horner(table):
    """Tuned for two strategies: Horner's rule in the odds, in place. A common factor cancels."""
    rows = np.ascontiguousarray(table.swapaxes(0, 1))

    def fitness(x, with_slopes):
        odds, value, slope = x / (1 - x), rows[-1].copy(), np.zeros_like(rows[0])
        for row in rows[-2::-1]:
            if with_slopes:
                slope *= odds
                slope += value
            value *= odds
            value += row
        return value, slope / (1 - x) ** 2 if with_slopes else None

    return fitness


def orbits(**settings):
    return rx.orbit_diagram(CROWDED, "beta", BETAS, starts=[[0.4, 0.6]], progress=False, **settings)


def scans():
    def scan(population, name, span):
        return lambda: rx.bifurcation_scan(population, name, span, progress=False)

    span = (0.01, 0.2)
    [hopf] = rx.continuation(CYCLIC, "nu", span[::-1]).bifurcations
    rivals = {
        "one continue_cycle": lambda: rx.continue_cycle(CYCLIC, "nu", span, hopf),
        "one continuation": lambda: rx.continuation(MIXED, "r", (8.9, 9.1), "D"),
        "the paper's game": scan(MIXED, "r", (1, 11)),
        "the cascade": scan(CROWDED, "beta", (2, 5)),
        "rock-paper-scissors": scan(CYCLIC, "nu", span),
        "the same as a map, with a torus": scan(rx.Replicator(CYCLIC.game), "nu", span),
    }
    cold = {name: harness.seconds(it) for name, it in rivals.items()}
    rates = harness.race({name: (it, 1) for name, it in rivals.items()}, rounds=2)
    for name, rate in rates.items():
        report(f"{name}, warm (first call {cold[name]:.0f} s)", 1 / rate, "s")
        if name in ("the paper's game", "the cascade"):
            report("  against one continuation", rates["one continuation"] / rate, at_most=100)
        if name == "rock-paper-scissors":
            report("  against one continue_cycle", rates["one continue_cycle"] / rate, at_most=8)
            if shutil.which("gfortran") and auto.LIBRARY.exists():
                report("  against AUTO-07p's branches alone, compiled", auto_rate(span) / rate)


def auto_rate(span):
    with tempfile.TemporaryDirectory() as folder:
        program = auto.Auto(folder)

        def branches():
            [hopf] = program.branch(CYCLIC.game.matrix, False, np.full(3, 1 / 3), span)
            program.cycles(2, hopf, span, [0.05])

        return harness.race({"AUTO": (branches, 1)}, rounds=2)["AUTO"]


def orbit_diagram():
    ours, exponents = orbits().exponent.values[:, 0], numpy_orbits(by_horner)[1]
    report("exponents, median difference from NumPy's", np.nanmedian(np.abs(ours - exponents)))
    rivals = {
        "replijax": orbits,
        "NumPy, the formula": lambda: numpy_orbits(by_formula),
        "NumPy, tuned for two strategies": lambda: numpy_orbits(by_horner),
        "the bare steps of a sweep": lambda: rx.sweep(
            CROWDED, {"beta": BETAS}, steps=LEAD_IN + STEPS, start=[0.4, 0.6]
        ),
    }
    rates = harness.race({name: (it, 1) for name, it in rivals.items()}, rounds=3)
    for name, rate in rates.items():
        report(f"2,000 orbits: {name}", 1 / rate, "s")
        if name.startswith("NumPy"):
            report("  replijax against it", rates["replijax"] / rate, "times", at_least=20)


def main():
    warnings.simplefilter("error", rx.ConvergenceWarning)
    orbit_diagram()
    scans()


if __name__ == "__main__":
    harness.run(globals())
