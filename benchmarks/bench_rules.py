"""Update rules: a user's against C and the built-in ones, and the built-in ones among hubs."""

import ctypes
import functools
from dataclasses import dataclass

import harness
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from bench_networks import weak_dilemma
from harness import report

import replijax as rx

SIDE, STEPS = 200, 400
NODES = 10_000
RULES_IN_C = ("fermi", "death_birth", "best")  # in the order of graph.c


@dataclass(frozen=True)
class Hopeful(rx.Rule):
    """Fermi's rule, in which a neighbour must also beat the node's aspiration."""

    habit: float = 0.1

    def initial_memory(self, key):
        return {"hope": 0.0}

    def odds(self, view):
        lead = view.payoffs - jnp.maximum(view.payoff, view.memory["hope"])
        copies = view.weights * jax.nn.sigmoid(view.beta * lead)
        return view.tally(copies) + view.own * (view.weights - copies).sum()

    def remember(self, view, choice):
        return {"hope": (1 - self.habit) * view.memory["hope"] + self.habit * view.payoff}


@dataclass(frozen=True)
class Rewarded(rx.Lattice):
    def payoffs(self, state):
        return super().payoffs(state) + 0.01 * state["hope"]


def plain_fermi(view):
    copies = view.weights * jax.nn.sigmoid(view.beta * (view.payoffs - view.payoff))
    return view.tally(copies) + view.own * (view.weights - copies).sum()


def contender(population, steps=STEPS, start=None):
    run = functools.partial(
        rx.simulate, population, steps, start=start, record_every=steps, progress=False
    )
    return run, steps * population.individuals


def game_for(in_pairs):
    """A game with a mixed steady state on the square lattice, its parameter, and beta."""
    return (weak_dilemma(1.02), 1.02, 10) if in_pairs else (rx.games.PublicGoods(4), 4, 2)


def sequential_rates(in_pairs):
    game, value, beta = game_for(in_pairs)
    options = {"nu": 0, "beta": beta, "schedule": "sequential"}
    lattice = rx.Lattice(game, SIDE, "von_neumann", rule="fermi", **options)
    start = rx.simulate(lattice, 500, record_every=500, progress=False).final_state.values

    def in_c():
        sites = start.copy()
        numbers = map(ctypes.c_double, (value, beta))
        address = ctypes.c_void_p(sites.ctypes.data)
        harness.c_library("sequential.c").run(address, SIDE, STEPS, in_pairs, *numbers)

    populations = {
        "a user's rule with a memory": lattice.replace(rule=Hopeful()),
        "  on a random regular graph": rx.Network(
            game, f"random-regular:{SIDE**2}:4", Hopeful(), **options
        ).for_run(0, 0),
        "  with a subclass's payoffs": Rewarded(
            game, SIDE, "von_neumann", rule=Hopeful(), **options
        ),
        "a user's function": lattice.replace(rule=plain_fermi),
        **{
            it: lattice.replace(rule=it)
            for it in ("aspiration", "logit", "q_learning", "reputation")
        },
    }
    contenders = {
        name: contender(it, start=start if isinstance(it, rx.Lattice) else None)
        for name, it in populations.items()
    }
    return harness.race({"C": (in_c, STEPS * SIDE**2), **contenders}, 3)


def synchronous_rates(structure, in_pairs):
    game, _, beta = game_for(in_pairs)
    if structure in ("moore", "von_neumann"):
        fermi = rx.Lattice(game, SIDE, structure, rule="fermi", beta=beta)
    else:
        fermi = rx.Network(game, structure, "fermi", beta=beta, accounting="mean").for_run(0, 0)
    rules = {"fermi": "fermi", "a user's rule with a memory": Hopeful()}
    rules |= {it: it for it in ("aspiration", "logit", "q_learning", "reputation")}
    return harness.race(
        {name: contender(fermi.replace(rule=it), 1000) for name, it in rules.items()}, 3
    )


def among_hubs(rule, in_pairs):
    """Mutation keeps both strategies common, so that neither program can skip much."""
    game, value = (weak_dilemma(1.02), 1.02) if in_pairs else (rx.games.PublicGoods(5), 5)
    options = {"beta": 2, "nu": 0.02, "accounting": "mean"}
    network = rx.Network(game, f"scale-free:{NODES}:2", rule, "sequential", **options).for_run(0, 0)
    start = rx.simulate(network, 200, progress=False).final_state.values
    matrix = network.graph.matrix()

    def in_c(keeps_counts):
        arrays = start.copy(), matrix.indptr, matrix.indices
        addresses = (ctypes.c_void_p(it.ctypes.data) for it in arrays)
        numbers = map(ctypes.c_double, (value, network.beta, network.nu))
        settings = (NODES, 1500, RULES_IN_C.index(rule), in_pairs, keeps_counts)
        harness.c_library("graph.c").run(*addresses, *settings, *numbers)
        return 1 - arrays[0].mean()

    ours, work = contender(network, 1500, start)
    np.testing.assert_allclose(ours().frequency[-1, 0], [in_c(0), in_c(1)], atol=0.1)
    rivals = {"textbook C": (lambda: in_c(0), work), "C that keeps counts": (lambda: in_c(1), work)}
    return harness.race({"ours": (ours, work), **rivals}, 2)


def on_stars(rule, in_pairs):
    """Updates a second on a small star and on one ten times as large."""
    options = {"nu": 0.1, "beta": 0.1, "accounting": "mean"}
    stars = {
        str(leaves): rx.Network(
            game_for(in_pairs)[0], nx.star_graph(leaves), rule, "sequential", **options
        )
        for leaves in (2000, 20_000)
    }
    return harness.race({name: contender(it, 50) for name, it in stars.items()}, 2)


def main():
    measure = functools.partial(harness.in_fresh_process, cores=1)
    for in_pairs, played in enumerate(("groups", "pairs")):
        rates = measure(sequential_rates, in_pairs)[0]
        in_c = rates.pop("C")
        report(f"sequential, {played}: Fermi's rule in C", in_c / 1e6, "M updates/s")
        for number, (name, rate) in enumerate(rates.items()):
            report(f"  {name}", rate / in_c, "of the C", at_least=0.2 if number < 2 else None)
        for structure in ("moore", "von_neumann", f"scale-free:{NODES}:2"):
            rates = measure(synchronous_rates, structure, in_pairs)[0]
            fermi = rates.pop("fermi")
            report(f"synchronous, {played}, {structure}: fermi", fermi / 1e6, "M updates/s")
            for name, rate in rates.items():
                report(f"  {name}", fermi / rate, "times as long", at_most=3)
        for rule in RULES_IN_C:
            rates = measure(among_hubs, rule, in_pairs)[0]
            report(f"scale-free, {played}, sequential {rule}", rates["ours"] / 1e6, "M updates/s")
            for rival in list(rates)[1:]:
                report(f"  against {rival}", rates["ours"] / rates[rival], "times", at_least=1)
        for rule in (*RULES_IN_C, "reputation", "birth_death"):
            small, large = measure(on_stars, rule, in_pairs)[0].values()
            what = f"{played}, {rule}: a step on 10 times the star"
            report(what, 10 * small / large, "times as long", at_most=15)


if __name__ == "__main__":
    harness.run(globals())
