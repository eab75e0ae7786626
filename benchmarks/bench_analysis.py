"""Basins against the sweep, and continuation against pycont-lite and SciPy."""

from dataclasses import dataclass

import harness
import jax.numpy as jnp
import numpy as np
import pycont
from harness import report
from scipy import optimize

import replijax as rx
from tests import oracle

MIXED = rx.Replicator(rx.games.PunishingInstitutions(rho=1.8))
FOLDS = [8.9815295, 8.9812757]


def plane(side):
    return {"r": np.linspace(1, 11, side), "rho": np.linspace(1, 8, side)}


def basins():
    return rx.basins(MIXED, plane(64), starts=256, progress=False)


def basins_alone():
    return int(basins().attractors.max())


def branch():
    return [it.parameters["r"] for it in rx.continuation(MIXED, "r", (8.9, 9.1), "D").bifurcations]


def residual(three, r):
    state = np.append(three, 1 - three.sum())
    return (oracle.iterate(1, state, r=r, rho=1.8) - state)[:3]


def scipy_branch(step=0.02):
    """Secant pseudo-arclength with `fsolve`; each turn in r is refined by Brent's method."""

    def correct(guess, direction):
        return optimize.fsolve(
            lambda u: [*residual(u[:3], u[3]), direction @ (u - guess)], guess, xtol=1e-10
        )

    points = [correct(np.array([0, 0.1, 0, r]), np.eye(4)[3]) for r in (8.9, 8.901)]
    folds = []
    while points[-1][3] < 9.1:
        direction = (points[-1] - points[-2]) / np.linalg.norm(points[-1] - points[-2])
        points.append(correct(points[-1] + step * direction, direction))
        if direction[3] * (points[-1][3] - points[-2][3]) < 0:
            sign, middle = -np.sign(direction[3]), points[-2]
            turn = optimize.minimize_scalar(
                lambda s, m=middle, d=direction, k=sign: k * correct(m + s * d, d)[3],
                bounds=(-step, step),
            )
            folds.append(sign * turn.fun)
    return folds


def pycont_branch():
    start = optimize.fsolve(residual, [0, 0.1, 0], args=(8.9,), xtol=1e-12)
    settings = {
        "param_min": 8.9,
        "param_max": 9.1,
        "initial_directions": "increase_p",
        "tolerance": 1e-11,
    }
    result = pycont.arclengthContinuation(
        residual, start, 8.9, 1e-6, 0.02, 0.01, 500, settings, verbosity="off"
    )
    return [event.p for event in result.events if event.kind == "LP"]


@dataclass(frozen=True)
class Dilemma(rx.Game):
    T: float = 1.5
    S: float = -0.5
    strategies, group_size = ("C", "D"), 2

    def payoffs(self, counts):
        return [jnp.where(counts[0] == 2, 1.0, self.S), jnp.where(counts[0] == 1, self.T, 0.0)]


def creeping_flows():
    """Along T = 1 and S = 0, a flow nears its end only as a power of time."""

    def plane(shift):
        grid = {"T": np.linspace(0, 2, 41) + shift, "S": np.linspace(-1, 1, 41) + shift}
        flow = rx.ContinuousReplicator(Dilemma())
        assert (
            rx.sweep(flow, grid, start=[0.51, 0.49], progress=False).status == "converged"
        ).all()

    on, off = harness.race({it: (lambda it=it: plane(it), 1) for it in (0, 0.0137)}, 3).values()
    report("a 41 x 41 plane of flows through T = 1 and S = 0", 1 / on, "s")
    report("  against the plane shifted off those lines", off / on, "times", at_most=3)


def main():
    creeping_flows()

    def sweep():
        return rx.sweep(MIXED, plane(1024), progress=False)

    steps = {basins: int(basins().attrs["steps"]), sweep: int(sweep().steps.sum())}
    rates = harness.race({it.__name__: (it, count) for it, count in steps.items()}, rounds=2)
    for name, rate in rates.items():
        report(f"{name}, 2**20 points to convergence", rate / 1e6, "M steps/s")
    report("basins / sweep", rates["basins"] / rates["sweep"], "times", at_least=1)
    report("basins, peak memory", harness.in_fresh_process(basins_alone)[1], "GB", at_most=1)

    rivals = {"replijax": branch, "SciPy": scipy_branch, "pycont-lite": pycont_branch}
    rates = harness.race({name: (rival, 1) for name, rival in rivals.items()}, rounds=3)
    report("a branch with two folds, warm", 1 / rates["replijax"], "s", at_most=1)
    for name, rival in rivals.items():
        found = rival()
        error = np.abs(np.subtract(found, FOLDS)).max() if len(found) == 2 else np.inf
        report(f"  {name}: error of the folds ({len(found)} found)", error)
        if name != "replijax":
            report(
                f"  {name}: time against replijax",
                rates["replijax"] / rates[name],
                "times",
                at_least=None if name == "SciPy" else 10,
            )


if __name__ == "__main__":
    harness.run(globals())
