"""Small results of every kind, and small sweeps, which each release computes as it is recorded.

Add entries freely. A changed entry of `SWEEPS` would not fit the stores that are recorded.
"""

from dataclasses import dataclass

import replijax as rx


@dataclass(frozen=True)
class Ruled(rx.Game):
    """A user's game, with fields that are named like options of a lattice."""

    rule: float = 2.0
    schedule: str = "weekly"
    group_size: int = 5
    strategies = ("a", "b")

    def payoffs(self, counts):
        return [self.rule * counts[0] / 5, 1.0]


GOODS = rx.games.PublicGoods(r=1.5, group_size=2)
PAIRS = rx.Replicator(GOODS)
STAG_HUNT = rx.Replicator(rx.games.Matrix([[3, 0], [2, 2]], strategies=["stag", "hare"]), nu=0.01)
INSTITUTIONS = rx.Replicator(rx.games.PunishingInstitutions(rho=2))
MORAN = rx.Moran(GOODS, size=4, nu=0.1)
CYCLING = rx.ContinuousReplicator(
    rx.games.Matrix([[0, -1.9, 1], [1, 0, -1.9], [-1.9, 1, 0]]), nu=0.05
)
FLIPPING = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20), beta=3)
R = {"r": [1.0, 1.5, 3.0, 4.0]}
RUNS = {"steps": 6, "average_last": 3, "seed": 7}


def _branch():
    return rx.continuation(INSTITUTIONS, "r", (8, 10), start="D", max_step=1)


def _fold_curve():
    return rx.continue_fold(INSTITUTIONS, _branch().bifurcations[0], "rho", (1.9, 2.1), max_step=1)


def _network():
    return rx.Network(GOODS, "scale-free:12:2", rule="fermi", beta=0.1)


RESULTS = {
    "sweep": lambda: rx.sweep(PAIRS, R),
    "sweep-of-runs": lambda: rx.sweep(MORAN, R, replicates=2, **RUNS),
    "sweep-of-limits": lambda: rx.sweep(MORAN, R),
    "relabelled": lambda: rx.label_phases(rx.sweep(PAIRS, R), {"C": 0.05}),
    "pooled": lambda: rx.pool_replicates(rx.sweep(MORAN, R, replicates=2, **RUNS)),
    "trajectory": lambda: rx.simulate(PAIRS, 3),
    "lattice-run": lambda: rx.simulate(rx.Lattice(Ruled(), side=4), 2, snapshots=[0, 2]),
    "network-run": lambda: rx.simulate(_network(), 2, observe="mean_payoff"),
    "threshold": lambda: rx.threshold(MORAN, "r", (0, 9), survives="C", steps=20),
    "basins": lambda: rx.basins(STAG_HUNT, starts=16),
    "fixed-point": lambda: rx.fixed_point(PAIRS),
    "equilibria": lambda: rx.equilibria(STAG_HUNT),
    "exponents": lambda: rx.lyapunov_exponents(PAIRS),
    "hysteresis": lambda: rx.hysteresis(PAIRS, "r", [1, 3]),
    "boundaries": lambda: rx.phase_boundaries(PAIRS, {"r": (1, 3), "c": (1, 2)}, tolerance=0.1),
    "sensitivity": lambda: rx.sensitivity(PAIRS),
    "optimum": lambda: rx.optimize(PAIRS, lambda state: state[0], "r", steps=2),
    "branch": _branch,
    "branch-as-dataset": lambda: _branch().to_dataset(),
    "fold-curve": _fold_curve,
    "orbit": lambda: rx.periodic_orbit(FLIPPING, [0.3, 0.7]),
    "cycles": lambda: rx.continue_cycle(CYCLING, "nu", (0.049, 0.051), [0.5, 0.3, 0.2]),
    "orbit-diagram": lambda: rx.orbit_diagram(STAG_HUNT, "beta", [1, 2], starts=2),
    "scan": lambda: rx.bifurcation_scan(PAIRS, "r", (1, 1.2), resolution=3, starts=2),
    "fixation": lambda: rx.fixation_probabilities(MORAN),
    "simulated-fixation": lambda: rx.fixation_probabilities(_network(), samples=20),
    "rare-mutation": lambda: rx.rare_mutation_distribution(MORAN),
    "stationary": lambda: rx.stationary_distribution(MORAN),
    "gradient": lambda: rx.selection_gradient(MORAN),
    "waiting-time": lambda: rx.waiting_time(MORAN, "C", "D", R),
    "fit": lambda: rx.fit(PAIRS, rx.simulate(PAIRS, 3), "r"),
}


def _sweep(population, grid, **settings):
    """A sweep into a store, in small chunks that finish in order."""
    return lambda store: rx.sweep(
        population(), grid, store=store, chunk_size=1, threads=1, progress=False, **settings
    )


SWEEPS = {
    "map": _sweep(lambda: PAIRS, R),
    "map-for-some-steps": _sweep(lambda: PAIRS, R, steps=6, average_last=3),
    "flow": _sweep(lambda: rx.ContinuousReplicator(GOODS), R),
    "limits": _sweep(lambda: MORAN, R),
    "moran": _sweep(lambda: MORAN, R, replicates=2, **RUNS),
    "wright-fisher": _sweep(lambda: rx.WrightFisher(GOODS, size=20), R, **RUNS),
    "lattice": _sweep(lambda: rx.Lattice(Ruled(), side=5), {"beta": [0.1, 0.2, 0.5, 1]}, **RUNS),
    "lattice-along-rule": _sweep(lambda: rx.Lattice(Ruled(), side=5), {"rule": R["r"]}, **RUNS),
    "lattice-along-game.rule": _sweep(
        lambda: rx.Lattice(Ruled(), side=5), {"game.rule": R["r"]}, **RUNS
    ),
    "random-graphs": _sweep(_network, R, replicates=2, observe="mean_payoff", **RUNS),
    "refined": _sweep(lambda: PAIRS, {"r": [1 + it / 4 for it in range(9)]}, refine=2, steps=6),
}
