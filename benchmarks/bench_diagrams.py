"""The cells that refining saves, and the runs that a threshold's search saves."""

import harness
import numpy as np
from harness import report
from scipy import optimize, special

import replijax as rx
from replijax.populations.structured import lattice

MIXED = rx.Replicator(rx.games.PunishingInstitutions())
SIZE, STEPS, SPAN, SEARCHES, RUNS = 100, 30_000, (-1, 1), 200, 400


def refined_planes():
    for name, ends in (("rho", (1, 8)), ("alpha", (0, 1))):
        grid = {"r": np.linspace(1, 11, 400), name: np.linspace(*ends, 400)}

        def plane(refine, grid=grid):
            return rx.sweep(MIXED, grid, refine=refine, progress=False)

        refined, full = plane(4), plane(None)
        computed = float((refined.status != "inferred").mean())
        report(f"400 x 400 in r and {name}: computed", 100 * computed, "%", at_most=12)
        same = float((refined.phase == full.phase).mean())
        report("  with the full sweep's phase", 100 * same, "%", at_least=99.9)
        rates = harness.race({it: (lambda it=it: plane(it), 1) for it in (4, None)}, rounds=2)
        report("  speed against the full sweep", rates[4] / rates[None], "times")


def uniform_patches():
    def run(population, fewest):
        lattice.FEWEST_FOR_PATCHES, before = fewest, lattice.FEWEST_FOR_PATCHES
        rx.simulate(population, 1000, record_every=1000)
        lattice.FEWEST_FOR_PATCHES = before

    for r, rho, phase in ((2, 2, "D"), (4, 3.47, "C and PC"), (4, 2, "C among D")):
        population = rx.Lattice(MIXED.game.replace(r=r, rho=rho))
        rivals = {it: (lambda it=it, p=population: run(p, it), 4e7) for it in (0, 10**6)}
        skipping, stencil = harness.race(rivals, rounds=3).values()
        report(f"a lattice of {phase}, skipping uniform patches", skipping / 1e6, "M sites/s")
        report("  against the stencil", skipping / stencil, "times")


def exact_survival(sucker):
    """The chance that C is left in the Moran process after STEPS, from half of the population."""
    chain, c = np.eye(SIZE + 1), np.arange(1, SIZE)
    d = SIZE - c
    fit_c = c * np.exp((c - 1 + d * sucker) / (SIZE - 1))
    born_c = fit_c / (fit_c + d * np.exp(c / (SIZE - 1)))
    chain[c, c + 1], chain[c, c - 1] = born_c * d / SIZE, (1 - born_c) * c / SIZE
    chain[c, c] -= chain[c, c + 1] + chain[c, c - 1]
    return 1 - np.linalg.matrix_power(chain, STEPS)[SIZE // 2, 0]


def grid_error(exact, replicates):
    """The error of a logistic curve that is fitted to a grid of 41 values."""
    values, random = np.linspace(*SPAN, 41), np.random.default_rng(0)
    chances, errors = [exact_survival(it) for it in values], []
    for hits in random.binomial(replicates, chances, (SEARCHES, len(values))):

        def surprise(fit, hits=hits):
            odds = fit[1] * (values - fit[0])
            return -hits @ odds - replicates * special.log_expit(-odds).sum()

        errors.append(optimize.minimize(surprise, [0, 10]).x[0] - exact)
    return np.sqrt(np.mean(np.square(errors)))


def thresholds():
    exact = optimize.brentq(lambda it: exact_survival(it) - 0.5, *SPAN)
    moran = rx.Moran(rx.games.SocialDilemma(T=1), size=SIZE, nu=0)
    settings = {"survives": "C", "steps": STEPS, "runs": RUNS, "progress": False}
    found = rx.threshold(
        moran, "S", SPAN, grid={"beta": 1 + 1e-12 * np.arange(SEARCHES)}, **settings
    )
    covered = float(((found.low < exact) & (exact < found.high)).mean())
    report(f"of {SEARCHES} intervals, those that hold the exact threshold", 100 * covered, "%")
    error = float(np.sqrt(((found.estimate - exact) ** 2).mean()))
    needed = 41 * 50 * (grid_error(exact, 50) / error) ** 2
    report(f"runs of a grid as precise as a search of {RUNS}", needed)
    report("  against the search", needed / RUNS, "times")


def main():
    refined_planes()
    uniform_patches()
    thresholds()


if __name__ == "__main__":
    harness.run(globals())
