"""The long run of planes that oscillate, against C and SciPy; and what logarithms cost."""

import collections
import functools
import warnings

import harness
import numpy as np
from harness import report
from planes import LOPSIDED, PLANES

import replijax as rx

SIDE = 40
SIDES = {"chaos, flow": 10}  # its cells take so long that a smaller plane tells as much


def plane(name):
    it = PLANES[name]
    side = SIDES.get(name, SIDE)
    in_c = it.in_c(side)
    result = it.sweep(side, threads=2)
    statuses = collections.Counter(result.status.values.ravel().tolist())
    print(f"{name}, {side} x {side}: {dict(statuses)}")
    means = []
    c = side**2 / harness.seconds(lambda: means.append(in_c()))
    gaps = np.abs(result.frequency.values - means[0]).max(axis=-1)
    report("  cells whose means are the C's to 1e-4", 100 * np.mean(gaps < 1e-4), "%")
    rivals = {threads: (functools.partial(it.sweep, side, threads), side**2) for threads in (1, 2)}
    one, two = harness.race(rivals, rounds=1).values()
    scipy = 1 / harness.seconds(it.in_scipy)
    report("  a cell in C", 1e3 / c, "ms")
    report("  our time over the C's, on one thread", c / one, "times", at_most=2)
    report("  two threads against one", two / one, "times", at_least=1.8)
    report("  SciPy's time over ours, on one thread", one / scipy, "times")


def logarithms():
    """Without mutation, each strategy in turn falls far below the range of a float."""

    def slowdown(kind, cells, **settings):
        grid = {"matrix[0,1]": np.linspace(-3, -2, cells)}

        def sweep(nu):
            population = kind(rx.games.Matrix(LOPSIDED), nu=nu)
            start = [0.5, 0.3, 0.2]
            return rx.sweep(population, grid, start=start, threads=1, progress=False, **settings)

        rivals = {nu: (functools.partial(sweep, nu), 1) for nu in (1e-3, 0)}
        plain, in_logs = harness.race(rivals, rounds=1).values()
        return plain / in_logs

    warnings.simplefilter("ignore", rx.ConvergenceWarning)  # these cells are heteroclinic
    for name, kind, settings in [
        ("20,000 steps of a map", rx.Replicator, {"cells": 1024, "steps": 20_000}),
        ("the long run of a map", rx.Replicator, {"cells": 64}),
        ("the long run of a flow", rx.ContinuousReplicator, {"cells": 64}),
    ]:
        report(f"in logarithms, {name}", slowdown(kind, **settings), "times", at_most=5)


def main():
    for name in PLANES:
        plane(name)
    logarithms()


if __name__ == "__main__":
    harness.run(globals())
