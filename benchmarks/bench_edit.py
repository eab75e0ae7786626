"""The wait after a game is edited, and in a second process, against importing the libraries."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import harness
import numpy as np
from harness import report

import replijax as rx

GRID = {"r": np.linspace(2, 4, 5), "sigma": np.linspace(0.2, 1, 5)}
ANALYSES = {
    "simulate": lambda it: rx.simulate(it, 100, progress=False),
    "sweep": lambda it: rx.sweep(it, GRID, progress=False),
    "equilibria": rx.equilibria,
    "basins": lambda it: rx.basins(it, starts=32, progress=False),
    "continuation": lambda it: rx.continuation(it, "r", (1.5, 4)),
}
EDITS = itertools.count(1)


def seconds_after_an_edit(kind, analysis):
    bonus = 1e-5 * next(EDITS)

    @dataclass(frozen=True)
    class Edited(rx.games.OptionalPublicGoods):
        def payoffs(self, counts):
            cooperator, defector, loner = super().payoffs(counts)
            return [cooperator + bonus * counts[0], defector, loner]

    population = getattr(rx, kind)(Edited(), nu=1e-3)
    return harness.seconds(functools.partial(ANALYSES[analysis], population))


def first_call(kind, analysis):
    """As in a new notebook, once the libraries are imported."""
    import matplotlib.pyplot  # noqa: F401
    import xarray  # noqa: F401

    return seconds_after_an_edit(kind, analysis)


def importing():
    command = [sys.executable, "-c", "import jax, xarray, matplotlib.pyplot"]
    return harness.seconds(lambda: subprocess.check_call(command))


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.environ["REPLIJAX_CACHE"] = folder
        for kind, analysis in itertools.product(("Replicator", "ContinuousReplicator"), ANALYSES):
            cold = seconds_after_an_edit(kind, analysis)
            edited = min(seconds_after_an_edit(kind, analysis) for _ in range(2))
            second, _ = harness.in_fresh_process(first_call, kind, analysis)
            imports = importing()
            print(f"{kind}, {analysis}: first {cold:.1f} s, with imports of {imports:.1f} s")
            report("  after an edit", edited / imports, "imports", at_most=0.5)
            report("  edited, in a second process", second / imports, "imports", at_most=0.5)


if __name__ == "__main__":
    harness.run(globals())
