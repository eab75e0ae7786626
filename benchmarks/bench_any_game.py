"""Finite populations and the replicator equation, against EGTtools."""

import egttools
import harness
import numpy as np
from harness import report
from scipy.integrate import odeint

import replijax as rx
from replijax._core import compositions
from tests import oracle

GROUPS = compositions.enumerate_all(9, 4)
# EGTtools spreads mutation evenly, and is right only under weak selection, so this follows it.
IMITATION = rx.PairwiseComparison(
    rx.games.PunishingInstitutions(), 100, beta=0.01, mutation=np.full((4, 4), 0.25)
)
GRID = {"r": np.linspace(1, 11, 100), "rho": np.linspace(1, 8, 100)}


def egttools_limit(r, rho):
    mates = [np.maximum(GROUPS - np.eye(4)[i], 0).T for i in range(4)]
    table = np.array([oracle.payoffs(mates[i], r, rho)[i] for i in range(4)])
    game = egttools.games.MatrixNPlayerGameHolder(4, 9, table)
    chain = egttools.analytical.PairwiseComparison(100, game)
    transitions, _ = chain.calculate_transition_and_fixation_matrix_sml(0.01)
    return egttools.utils.calculate_stationary_distribution(transitions.T)


def rare_mutation():
    def ours():
        return rx.sweep(IMITATION, GRID, progress=False)

    def theirs():
        return [
            egttools_limit(r, rho)
            for r, rho in zip(*(it[::20] for it in GRID.values()), strict=True)
        ]

    np.testing.assert_allclose(
        ours().frequency.values[range(0, 100, 20), range(0, 100, 20)], theirs(), atol=1e-6
    )
    rates = harness.race({"replijax": (ours, 100**2), "EGTtools": (theirs, 5)}, rounds=3)
    for name, rate in rates.items():
        report(f"rare-mutation limit: {name}", rate, "cells/s")
    report("  replijax / EGTtools", rates["replijax"] / rates["EGTtools"], "times", at_least=50)


def trajectories(name, game, field, sample):
    starts, times = np.random.default_rng(0).dirichlet([1] * 3, 1000), np.arange(21.0)

    def ours():
        flow = rx.ContinuousReplicator(game, rtol=1e-7)
        return rx.simulate(flow, 20, start=starts, progress=False).frequency.values

    def theirs(tolerance=1e-8):
        runs = [
            odeint(lambda x, _: field(x), it, times, rtol=tolerance, atol=tolerance / 100)
            for it in starts[:sample]
        ]
        return np.stack(runs, axis=1)

    truth = theirs(1e-12)
    rates = harness.race({"replijax": (ours, 1000), "EGTtools": (theirs, sample)}, rounds=3)
    for (who, rate), result in zip(rates.items(), (ours(), theirs()), strict=True):
        report(f"{name}: {who}", rate, "paths/s")
        report("  largest error", np.abs(result[:, :sample] - truth).max())
    report("  replijax / EGTtools", rates["replijax"] / rates["EGTtools"], "times", at_least=50)


def full_chain():
    population = rx.PairwiseComparison(rx.games.PeerPunishment(), 100)
    return harness.seconds(lambda: rx.stationary_distribution(population))


def main():
    rare_mutation()
    optional = rx.games.OptionalPublicGoods()
    table = np.array(
        [optional.payoffs(it) for it in compositions.enumerate_all(5, 3)], float
    ).T.copy()
    equations = egttools.analytical
    trajectories(
        "groups of 5",
        rx.games.Table(table, 5),
        lambda x: equations.replicator_equation_n_player(x, table, 5),
        10,
    )
    matrix = np.array([[0, -1, 1.5], [1.5, 0, -1], [-1, 1.5, 0]])
    trajectories(
        "two players",
        rx.games.Matrix(matrix),
        lambda x: equations.replicator_equation(x, matrix),
        100,
    )
    taken, peak = harness.in_fresh_process(full_chain)
    report("stationary distribution of 176,851 states", taken, "s")
    report("  peak memory", peak, "GB", at_most=4)


if __name__ == "__main__":
    harness.run(globals())
