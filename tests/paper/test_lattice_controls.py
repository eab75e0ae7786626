"""Each criterion for the lattice must pass where its claim is true, and not on its control.

The real runs take hours. So the results here are those of an invented model, which is made to
behave as the paper says that its lattice does.
"""

import numpy as np
import pytest
import xarray as xr

import replijax as rx
from replijax.paper import claims_lattice
from replijax.paper.experiments import Experiments
from replijax.paper.verdicts import HOLDS

STRATEGIES = ["PC", "C", "PD", "D"]


def invented_shares(population, r, rho, alpha, wasteful):
    """Punishers win above a threshold in rho. Below it, C rises smoothly from an onset in r."""
    if isinstance(population, rx.Replicator):
        onset = 9
        threshold = 3.5 if wasteful else 2.6
    else:
        onset = 3.5 if isinstance(population.game, rx.games.PublicGoods) else 2.7
        near, far = (3, 4.5) if wasteful else (0, 2)
        threshold = xr.where(abs(r - onset) < 0.45, near, far)
    punished = (rho > threshold) & ((alpha > 0.2) | (not wasteful))
    antisocial = r < 2.8 - 0.25 * rho
    cooperators = xr.where(r > onset, np.minimum(0.1 + (r - onset) / 2, 1), 0)
    return [
        punished * (1 - antisocial),
        (1 - punished) * cooperators,
        punished * antisocial,
        (1 - punished) * (1 - cooperators),
    ]


def invented_sweep(run):
    axes = dict(run.arguments["grid"])
    if "replicates" in run.arguments:
        axes["replicate"] = np.arange(run.arguments["replicates"])
    values = {"rho": 0, "alpha": 0, "wasteful": True} | run.population.parameters
    values |= {name: xr.DataArray(axis, {name: axis}) for name, axis in axes.items()}
    model = [values[name] for name in ("r", "rho", "alpha", "wasteful")]
    shares = invented_shares(run.population, *model)
    if "replicate" in axes and np.min(values["rho"]) > 3:
        # Beside a discontinuous transition, each replicate ends in one strategy or another.
        shares = [values["replicate"] % 4 == number for number in range(4)]
    cells = xr.DataArray(np.zeros([len(axis) for axis in axes.values()]), axes)
    frequency = xr.concat([cells + share for share in shares], "strategy")
    frequency = frequency.assign_coords(strategy=STRATEGIES).transpose(..., "strategy")
    return rx.label_phases(xr.Dataset({"frequency": frequency}), run.arguments.get("survival"))


def invented_growth(run):
    """Whichever strategy is looked at rises: in ten jumps if r is near a transition."""
    ramp = np.linspace(0, 1, 201)
    share = np.floor(10 * ramp) / 10 if run.population.game.r < 2 else ramp
    axes = {"time": np.arange(len(share)), "strategy": STRATEGIES}
    return xr.Dataset({"frequency": xr.DataArray(np.tile(share[:, None], 4), axes)})


def invented_results(runs):
    makers = {"sweep": invented_sweep, "simulate": invented_growth}
    return {label: makers[run.driver](run) for label, run in runs.items()}


@pytest.mark.parametrize("claim", claims_lattice.CLAIMS, ids=lambda claim: claim.statement)
def test_a_criterion_passes_on_a_true_claim_and_not_on_its_control(claim):
    experiments = Experiments("quick")
    results = invented_results(claim.runs(experiments))
    of_control = invented_results(claim.control_runs(experiments))
    (verdict, measured), control = claim.verdicts(results, of_control)
    assert control != HOLDS
    assert verdict == HOLDS, measured
