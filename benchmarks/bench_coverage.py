"""How often the intervals of `fit` and the errors of `waiting_time` hold the true value."""

import warnings

import harness
import numpy as np
from harness import report

import replijax as rx
from tests import chain_oracle
from tests.analysis.inference.test_fit import SETTINGS, fits_and_truth

REPEATS = 200
STAG = rx.games.Matrix([[3, 0], [0, 2]], strategies=("A", "B"))
AHEAD = rx.games.Matrix([[1, 1], [0, 0]], strategies=("A", "B"))


def fits():
    for setting in SETTINGS:
        found, truth = fits_and_truth(setting, REPEATS)
        for name, value in truth.items():
            low, high = np.array([it.intervals[name] for it in found]).T
            held = ((low <= value) & (value <= high)).mean()
            report(f"fit, {setting}: intervals that hold {name}", held, at_least=0.9)


def waiting_times():
    small = rx.PairwiseComparison(STAG, 20, beta=2, nu=0.05)
    cases = {
        "pairwise comparison, plain runs": (small.replace(beta=0.2), 0.1),
        "pairwise comparison, splitting": (small, 0.15),
        "Wright-Fisher, splitting": (rx.WrightFisher(AHEAD, 40, 0.03, 0.4), 0.15),
    }
    for name, (population, precision) in cases.items():
        if isinstance(population, rx.WrightFisher):
            exact = chain_oracle.wright_fisher_wait(40, 0.4, 0.03)
        else:
            exact = rx.waiting_time(population, "A", "A<0.5").time.item()
        # The cells are equal but for their random numbers.
        grid = {"matrix[1,0]": np.zeros(REPEATS)}
        method = "splitting" if "splitting" in name else "direct"
        settings = {"method": method, "precision": precision, "progress": False}
        found = rx.waiting_time(population, "A", "A<0.5", grid, **settings)
        held = (abs(found.time - exact) < 2 * found.standard_error).mean().item()
        report(f"{name}, {exact:.2g} steps: held of {REPEATS}", held, at_least=0.9)
        report("  the mean estimate over the exact time", found.time.mean().item() / exact)
        report("  those that are estimated", (found.status == "estimated").mean().item())


def main():
    warnings.simplefilter("ignore", rx.ConvergenceWarning)
    fits()
    waiting_times()


if __name__ == "__main__":
    harness.run(globals())
