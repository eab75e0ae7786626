"""Games on graphs: speed against C and EGTtools, large graphs, and the slow reference values."""

import ctypes
import functools

import harness
import networkx as nx
import numpy as np
from harness import report

import replijax as rx

FERMI = {"neighborhood": "von_neumann", "nu": 0, "rule": "fermi", "schedule": "sequential"}
SIDE, STEPS = 400, 500


def weak_dilemma(b):
    return rx.games.Matrix([[1, 0], [b, 0]], strategies=["C", "D"])


def lattice_and_c(in_pairs):
    """A lattice in its mixed steady state, and the same run in C."""
    game, value, beta = (
        (weak_dilemma(1.02), 1.02, 10) if in_pairs else (rx.games.PublicGoods(4), 4, 2)
    )
    lattice = rx.Lattice(game, SIDE, beta=beta, **FERMI)
    start = rx.simulate(lattice, 500, record_every=500, progress=False).final_state.values

    def in_c():
        sites = start.copy()
        numbers = map(ctypes.c_double, (value, beta))
        address = ctypes.c_void_p(sites.ctypes.data)
        harness.c_library("sequential.c").run(address, SIDE, STEPS, in_pairs, *numbers)
        return 1 - sites.mean()

    def sweep(runs):
        return rx.sweep(lattice, {}, steps=STEPS, start=start, replicates=runs, progress=False)

    np.testing.assert_allclose(sweep(1).frequency[0, 0], in_c(), atol=0.03)
    return sweep, in_c


def fermi_rates(in_pairs, runs):
    sweep, in_c = lattice_and_c(in_pairs)
    attempts = STEPS * SIDE**2
    return harness.race({"ours": (lambda: sweep(runs), runs * attempts), "C": (in_c, attempts)}, 3)


def egttools_rate():
    from egttools.games import NormalFormNetworkGame
    from egttools.numerical.structure import Network

    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(100, 100, periodic=True))
    game = NormalFormNetworkGame(1, np.array([[1, 0], [1.02, 0]]))
    network = Network(2, 10.0, 0.0, {node: list(graph[node]) for node in graph}, game, 1000)
    network.initialize()
    return 10**5 / harness.seconds(lambda: [network.update_population() for _ in range(10**5)])


def synchronous_rates():
    def run(lattice):
        return rx.simulate(lattice, 500, record_every=500, progress=False)

    paper = rx.Lattice(rx.games.PunishingInstitutions(r=4, rho=2))
    rules = ("proportional", "death_birth", "fermi", "linear", "best")
    lattices = {rule: paper.replace(rule=rule) for rule in rules}
    lattices["best, in pairs"] = rx.Lattice(weak_dilemma(1.9), rule="best", self_interaction=True)
    return harness.race({name: (functools.partial(run, it), 1) for name, it in lattices.items()}, 3)


def scale_free(nodes, schedule):
    """The seconds to make the graph, and for a step of the paper's game."""
    game = rx.games.PunishingInstitutions()
    made = []
    rx.sweep(rx.Network(game, "scale-free:100:2", "fermi", schedule), {}, steps=1)
    making = harness.seconds(
        lambda: made.append(rx.Network(game, f"scale-free:{nodes}:2").graph.matrix())
    )
    network = rx.Network(game, made.pop(), "fermi", schedule)
    return making, harness.seconds(lambda: rx.sweep(network, {}, steps=10, progress=False)) / 10


def share(lattice, steps, **settings):
    swept = rx.sweep(
        lattice, {}, steps=steps, average_last=steps // 4, replicates=2, progress=False, **settings
    )
    return swept.frequency[:, 0].mean().item()


def reference_values():
    best = functools.partial(rx.Lattice, nu=0, rule="best")
    mostly = {"start": [0.9, 0.1], "steps": 2000}
    rows = [
        ("Nowak-May, b = 1.9", best(weak_dilemma(1.9), self_interaction=True), mostly, 0.315),
        ("the same without self-interaction, b = 1.62", best(weak_dilemma(1.62)), mostly, 0.30),
    ]
    for b, expected in [(1.4, 0.52), (1.83, "some"), (1.87, 0)]:
        lattice = rx.Lattice(weak_dilemma(b), beta=10, self_interaction=True, **FERMI)
        rows.append((f"Szabó-Tőke, b = {b}", lattice, {}, expected))
    for r, expected in [
        (3.7, 0),
        (3.78, "some"),
        (4, 0.511),
        (4.5, 0.749),
        (5, 0.930),  # as sequential.c gives; 0.92 is reached after some 500 steps
        (5.4, "some"),
        (5.55, 1),
    ]:
        lattice = rx.Lattice(rx.games.PublicGoods(r), beta=2, **FERMI)
        rows.append((f"public goods, r = {r}", lattice, {}, expected))
    # The first and the last are still on their way to 1 and 0 at that time, in plain C too.
    for x, expected in [(0.2, 0.96), (0.5, 0.342), (0.7, 0.01)]:
        snowdrift = rx.games.Matrix([[1, 1 - x], [1 + x, 0]])
        lattice = rx.Lattice(snowdrift, 100, **FERMI | {"rule": "linear"})
        rows.append((f"Hauert-Doebeli, x = {x}", lattice, {"steps": 2000}, expected))
    for name, lattice, settings, expected in rows:
        # A run that is to fix stops once it has, so it can be given far longer.
        found = share(lattice, **{"steps": 80_000 if expected in (0, 1) else 8000} | settings)
        report(f"{name}: cooperators", found, f"expected {expected}")
        slack = 0 if expected in (0, 1) else 0.012
        assert 0 < found < 1 if expected == "some" else abs(found - expected) <= slack


def main():
    for in_pairs, name in enumerate(("groups", "pairs")):
        one = harness.in_fresh_process(fermi_rates, in_pairs, 1, cores=1)[0]
        two = harness.in_fresh_process(fermi_rates, in_pairs, 4, cores=2)[0]
        report(f"sequential Fermi, {name}, one core", one["ours"] / 1e6, "M attempts/s")
        report("  against C", one["ours"] / one["C"], "times", at_least=2)
        report("  a sweep on two cores against C", two["ours"] / two["C"], "times", at_least=3.6)
    report("  one core against EGTtools", one["ours"] / egttools_rate(), "times")
    rates = harness.in_fresh_process(synchronous_rates, cores=1)[0]
    for name, rate in list(rates.items())[1:]:
        report(
            f"synchronous {name}: time against the paper's rule",
            rates["proportional"] / rate,
            "times",
            at_most=2,
        )
    for schedule in ("synchronous", "sequential"):
        for nodes in (10**5, 10**6):
            (making, step), peak = harness.in_fresh_process(scale_free, nodes, schedule)
            report(f"scale-free, {nodes:,} nodes, {schedule}: a step", step, "s")
            report("  making the graph", making, "s")
            report("  peak memory", peak, "GB", at_most=1)
    seconds = harness.seconds(lambda: rx.critical_ratio("scale-free:1000:2"))
    report("critical_ratio, 1,000 nodes", seconds, "s", at_most=60)
    for schedule in ("sequential", "synchronous"):
        network = rx.Network(weak_dilemma(1.2), "scale-free:16:2", "fermi", schedule)
        seconds = harness.seconds(functools.partial(rx.fixation_probabilities, network))
        report(f"exact fixation, 16 nodes, {schedule}", seconds, "s")
    reference_values()


if __name__ == "__main__":
    harness.run(globals())
