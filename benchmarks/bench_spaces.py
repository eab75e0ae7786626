"""Planes of a game with an environment, and of one with three roles, against C and SciPy."""

import collections
import ctypes
import warnings
from dataclasses import dataclass

import harness
import jax.numpy as jnp
import numpy as np
from harness import report
from scipy.integrate import solve_ivp

import replijax as rx

SIDE = 100
DURATION = 4000  # for which the rivals run, as in `planes.py`
SCIPY_CELLS = 6  # on the diagonal


@dataclass(frozen=True)
class Commons(rx.FlowPopulation):
    """The feedback of Weitz and others (2016)."""

    reward: float = 1.5
    sucker: float = 1.5
    nu: float = 0.0
    space = rx.Space(users=rx.Simplex("C", "D"), resource=rx.Interval(0, 1))

    def velocity(self, state):
        x = state["users"]
        n = state["resource"]
        poor = jnp.array([[self.reward, self.sucker], [1, 1]])
        payoffs = ((1 - n) * poor + n * jnp.array([[3, 0], [5, 1]])) @ x
        change = x[0] * x[1] * (payoffs[0] - payoffs[1]) / 0.5 + self.nu * (x[1] - x[0])
        return {"users": jnp.array([change, -change]), "resource": n * (1 - n) * (2 * x[0] - x[1])}


def pollution_payoffs(fine, cost):
    """Of the government, the firm and the public, with one axis for each."""
    return {
        "government": [[[-2, -2], [fine - 1.5, fine - 1]], [[0, 0], [-2, 0]]],
        "firm": [[[1 - cost, 1 - cost], [-fine - 1, -fine]], [[-cost, -cost], [-1, 0]]],
        "public": [[[-0.3, 0], [0.7, 0]], [[-0.3, 0], [0.5, 0]]],
    }


@dataclass(frozen=True)
class Pollution(rx.games.NormalForm):
    fine: float = 4.0
    cost: float = 2.0
    strategies = {  # noqa: RUF012
        "government": ("inspect", "trust"),
        "firm": ("comply", "pollute"),
        "public": ("report", "ignore"),
    }

    def payoffs(self):
        return pollution_payoffs(self.fine, self.cost)


def gains(fine, cost):
    arrays = pollution_payoffs(fine, cost).values()
    return np.ravel([-np.diff(it, axis=role).squeeze() for role, it in enumerate(arrays)])


def commons_flow(numbers, state):
    reward, sucker, nu = numbers
    x, n = state
    gain = (1 - n) * (reward * x + sucker * (1 - x) - 1) + n * (-2 * x - (1 - x))
    return [x * (1 - x) * gain / 0.5 + nu * (1 - 2 * x), n * (1 - n) * (2 * x - (1 - x))]


def roles_flow(numbers, x):
    rates = []
    for role, (a, b) in enumerate([x[[1, 2]], x[[0, 2]], x[[0, 1]]]):
        gain = numbers[4 * role : 4 * role + 4] @ [
            a * b,
            a * (1 - b),
            (1 - a) * b,
            (1 - a) * (1 - b),
        ]
        rates.append(x[role] * (1 - x[role]) * gain + numbers[12] * (1 - 2 * x[role]))
    return rates


def plane(title, population, spans, start, model, numbers_of):
    grid = {name: np.linspace(*span, SIDE) for name, span in spans.items()}
    first, second = grid.values()
    numbers = np.array([numbers_of(a, b) for a in first for b in second])
    program = getattr(harness.c_library("oscillations.c"), f"{model.__name__}_plane")
    means = np.tile(list(start.values()), (SIDE**2, 1))
    c = harness.seconds(
        lambda: program(SIDE**2, numbers.ctypes, ctypes.c_double(DURATION), means.ctypes)
    )

    def sweep():
        return rx.sweep(population, grid, start=start, threads=1, progress=False)

    results = []
    cold = harness.seconds(lambda: results.append(sweep()))
    ours = harness.seconds(sweep)
    [result] = results
    statuses = dict(collections.Counter(result.status.values.ravel().tolist()))
    print(f"{title}, {SIDE} x {SIDE}: {statuses}")
    found = np.column_stack([result[name].values.reshape(SIDE**2, -1)[:, 0] for name in start])
    has_mean = result.status.isin(["converged", "cycle"]).values.ravel()
    agrees = np.abs(found - means).max(axis=1)[has_mean] < 1e-4
    report("  cells with a mean that is the C's to 1e-4", 100 * agrees.mean(), "%")
    scipy = 0
    for cell in numbers[np.linspace(0, SIDE - 1, SCIPY_CELLS).astype(int) * (SIDE + 1)]:
        arguments = (lambda _, x, cell=cell: model(cell, x), (0, DURATION), list(start.values()))
        scipy += harness.seconds(lambda it=arguments: solve_ivp(*it, rtol=1e-7, atol=1e-12))
    report("  the C", c, "s")
    report("  ours on one thread, compiled already", ours, "s")
    report("  ours with compiling", cold, "s")
    report(f"  SciPy, scaled up from {SCIPY_CELLS} cells", scipy * SIDE**2 / SCIPY_CELLS, "s")
    report("  our time over the C's", ours / c, "times", at_most=2)


def feedback(nu):
    spans = {"reward": (0, 4), "sucker": (0, 3)}
    start = {"users": 0.3, "resource": 0.7}
    title = f"feedback with nu = {nu}"
    plane(title, Commons(nu=nu), spans, start, commons_flow, lambda a, b: [a, b, nu])


def three_roles(nu):
    population = rx.ContinuousReplicator(Pollution(), nu=nu)
    spans = {"fine": (0, 6), "cost": (0.2, 4)}
    start = {"government": 0.3, "firm": 0.4, "public": 0.6}
    title = f"three roles with nu = {nu}"
    plane(title, population, spans, start, roles_flow, lambda a, b: [*gains(a, b), nu])


def main():
    warnings.simplefilter("ignore", rx.ConvergenceWarning)  # some cells are heteroclinic
    feedback(0.02)
    feedback(0)
    three_roles(0.01)


if __name__ == "__main__":
    harness.run(globals())
