"""The paper's claims about the lattice."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats

import replijax as rx
from replijax.paper import claims_mixed
from replijax.paper.claims_mixed import SWAPPED_MODELS, punishment_threshold
from replijax.paper.draw_lattice import pooled_transitions
from replijax.paper.experiments import SCENES, SURVIVAL, Experiments, Runs
from replijax.paper.runs import Results
from replijax.paper.verdicts import (
    FAILS,
    HOLDS,
    OPEN,
    Claim,
    Control,
    Finding,
    beyond,
    swapped,
    together,
    whether,
)

NEAR, FAR = 0.5, 1.0  # distances in r from the onset of C
JUMP = 0.5  # the least difference in density between two phases at a discontinuous transition
BESIDE = 0.1  # a run that ends within this of a phase's density is in that phase
COARSER = 16  # the test of continuity compares steps in r with steps this many times as long


def _labelled(result: xr.Dataset) -> xr.Dataset:
    return rx.label_phases(result, SURVIVAL)


def _step(axis: xr.DataArray) -> float:
    return float(axis[1] - axis[0])


def _onset(result: xr.Dataset) -> tuple[float, float]:
    """The mean r from which C survives; and two standard errors, combined with half a grid step."""
    dead = (_labelled(result).phase != "C").sum("r").values
    onsets = float(result.r[0]) + (dead - 0.5) * _step(result.r)
    error = 2 * onsets.std(ddof=1) / np.sqrt(len(onsets))
    return onsets.mean(), float(np.hypot(error, _step(result.r) / 2))


def onset_below(limit: float, results: Results) -> Finding:
    """Whether C survives at some r up to `limit`."""
    onset, error = _onset(results["with"])
    phase = _labelled(results["with"]).phase
    share = float(((phase == "C") & (phase.r <= limit)).any("r").mean())
    measured = f"{share:.0%} of seeds; the onset is r = {onset:.2f} ± {error:.2f} at rho = 1.4"
    return beyond(share - 0.5, 0.25), measured


def below_the_maps(results: Results) -> Finding:
    """The onset of C in the lowest row of each plane."""
    ours, theirs = (_onset_in(results[it]) for it in ("lattice", "map"))
    error = max(_step(it.r) for it in results.values())
    return beyond(theirs - ours, error), f"r = {ours:.2f} against {theirs:.2f} (± {error:.2f})"


def _onset_in(plane: xr.Dataset) -> float:
    """Where C takes over in the lowest row of rho, in which punishers matter least."""
    return float(plane.r[0]) + _step(plane.r) * (int((plane.phase.isel(rho=0) != "C").sum()) - 0.5)


def punishers_help(results: Results) -> Finding:
    """The onset of C, against a game with no punishers."""
    helped, error = _onset(results["with"])
    alone, other = _onset(results["without"])
    measured = f"r = {helped:.2f} ± {error:.2f} with punishers, {alone:.2f} ± {other:.2f} without"
    return beyond(alone - helped, np.hypot(error, other)), measured


def _lattice_and_map(wasteful: bool) -> Callable[[Experiments], Runs]:
    return lambda it: {
        "lattice": (it.lattice_planes() if wasteful else it.non_wasteful_lattice())["rho"],
        "map": it.mixed_planes(wasteful)["map rho"],
    }


def structure_shifts(sign: int, away: float, results: Results) -> Finding:
    """Whether the threshold of punishment moves by `sign` at each r `away` from the onset."""
    plane = results["lattice"]
    lattice = punishment_threshold(plane).sel(r=abs(plane.r - _onset_in(plane)) >= away)
    shift = lattice - punishment_threshold(results["map"]).interp(r=lattice.r)
    return beyond(float((sign * shift).min()), _step(plane.rho)), (
        f"the lattice's rho less the map's is {shift.min():.2f} to {shift.max():.2f}, over "
        f"{shift.size} values of r (± {_step(plane.rho):.2f})"
    )


def _all_alphas(experiments: Experiments) -> Runs:
    return experiments.other_alphas() | {"0.5": experiments.lattice_planes()["rho"]}


def _map_on_the_lattices_range(results: Results) -> Results:
    """The map's plane, cut so that the lattice's onset of C is where it is looked for."""
    lattice = results["lattice"]
    plane = results["map"].reindex(r=lattice.r, method="nearest").copy(deep=True)
    plane.phase[{"rho": 0}] = lattice.phase.isel(rho=0).values
    return {"0.5": plane}


def easier_near_the_transition(results: Results) -> Finding:
    """The mean threshold of punishment beside the onset of C, against that far on each side."""
    verdicts, measured = [], []
    for alpha, plane in sorted(results.items()):
        threshold = punishment_threshold(plane)
        beside = plane.r - _onset_in(plane)
        near, *far = (
            float(threshold.where(it).mean())
            for it in (abs(beside) < NEAR, beside < -FAR, beside > FAR)
        )
        verdicts.append(beyond(min(far) - near, _step(plane.rho)))
        measured.append(f"alpha = {alpha}: {near:.2f} against {far[0]:.2f} and {far[1]:.2f}")
    return together(verdicts), "; ".join(measured)


def pd_pc_line_falls(results: Results) -> Finding:
    """The slope of the PD-PC line, in the rows of the plane that hold nothing else."""
    phase = results["rho"].phase
    rows = phase.isel(rho=phase.isin(["PD", "PC"]).all("r") & (phase == "PD").any("r"))
    if rows.sizes["rho"] < 4:
        return OPEN, "there is no such line"
    line = float(phase.r[0]) + _step(phase.r) * ((rows == "PD").sum("r") - 0.5)
    fit = stats.linregress(line.rho, line)
    return beyond(-fit.slope, 2 * fit.stderr), (
        f"r changes by {fit.slope:+.4f} ± {2 * fit.stderr:.4f} for a unit of rho, from rho = "
        f"{line.rho[0]:.2f} to {line.rho[-1]:.2f}"
    )


def _rows_shuffled(results: Results) -> Results:
    plane = results["rho"]
    order = np.random.default_rng(0).permutation(plane.sizes["rho"])
    return {"rho": plane.isel(rho=order).assign_coords(rho=plane.rho)}


def _all_transitions(experiments: Experiments) -> Runs:
    return experiments.transitions_to_pc() | experiments.transitions_from_pd()


def _only(transition: str) -> Callable[[Results], Results]:
    return lambda results: {transition: pooled_transitions(results)[transition]}


def discontinuous(results: Results) -> Finding:
    """Whether runs with the same parameters end in two phases far apart, and seldom between."""
    [(transition, result)] = results.items()
    name = transition.split("-")[1]
    share = result.frequency.sel(strategy=name)
    least, most = float(share.min()), float(share.max())
    low, high = (
        it.sum("replicate").values for it in (share < least + BESIDE, share > most - BESIDE)
    )
    between = (share >= least + BESIDE) & (share <= most - BESIDE)
    if most - least < BESIDE:
        verdict = OPEN  # all the runs are on one side of the transition
    elif most - least < JUMP or between.mean() > 0.2:
        verdict = FAILS
    else:
        verdict = HOLDS if ((low > 0) & (high > 0)).any() else OPEN
    axis = share[share.dims[0]]
    rows = zip(axis.values, low, between.sum("replicate").values, high, strict=True)
    return verdict, f"{name} from {least:.2f} to {most:.2f}; " + "; ".join(
        f"{axis.name} = {at:g}: {a} low, {b} between, {c} high" for at, a, b, c in rows
    )


def _largest_change(values: np.ndarray, apart: int) -> float:
    return float(np.abs(values[apart:] - values[:-apart]).max())


def continuous(results: Results) -> Finding:
    """Whether the largest step in the rising strategy's density shrinks with the spacing of r."""
    scan = results["dense"]
    verdicts, measured = [], []
    for rho in scan.rho.values:
        row = scan.sel(rho=rho)
        rising = (row.frequency[-1] - row.frequency[0]).idxmax("strategy").item()
        # A cell that a third strategy has taken belongs to other transitions.
        share = row.frequency.sel(strategy=rising).where(row.phase.isin(["D", rising]), drop=True)
        fine = _largest_change(share.values, 1)
        coarse = _largest_change(share.values, COARSER)
        verdicts.append(whether(fine < coarse / 2))
        measured.append(f"rho = {rho:g}: {fine:.2f} against {coarse:.2f}")
    return together(verdicts), "; ".join(measured)


def burst_share(share: np.ndarray) -> float:
    """The part of a strategy's rise that falls in the fastest fifth of its time. NaN if none."""
    share = share[1:]  # the first record is the random start
    rise = share.max() - share[0]
    end_of_rise = np.argmax(share >= share[0] + 0.98 * rise)
    gains = np.sort(np.diff(share[: end_of_rise + 1]))
    if not (rise > 0.2 and len(gains) >= 10):
        return np.nan
    return gains[-(len(gains) // 5) :].sum() / gains.sum()


def staircase(results: Results) -> Finding:
    """Whether growth comes in bursts, over the seeds in which the described strategy does grow."""
    verdicts, measured = [], []
    for name in dict.fromkeys(label.split("|")[0] for label in results):
        winner = SCENES[name].winner
        runs = [it for key, it in results.items() if key.startswith(name)]
        shares = np.array([burst_share(run.frequency.sel(strategy=winner).values) for run in runs])
        rising = shares[~np.isnan(shares)]
        median = float(np.median(rising)) if len(rising) else np.nan
        verdicts.append(beyond(median - 0.5, 0.1))
        measured.append(
            f"{winner} rises in {len(rising)} of {len(runs)} seeds"
            + (f", median {median:.0%}" if len(rising) else "")
        )
    return together(verdicts), "; ".join(measured)


def _both_variants(experiments: Experiments) -> Runs:
    return {
        "True": experiments.lattice_planes()["rho"],
        "False": experiments.non_wasteful_lattice()["rho"],
    }


def punishment_at_every_alpha(results: Results) -> Finding:
    """The share of cells with punishers, in the row that has fewest."""
    shares = results["alpha"].phase.isin(["PC", "PD"]).mean("r")
    worst = shares.isel(alpha=int(shares.argmin("alpha")))
    measured = f"at worst at {worst:.0%} of the values of r, for alpha = {worst.alpha:.2f}"
    return whether(worst > 0.5), measured


def d_c_transition_lost(results: Results) -> Finding:
    """Whether D never gives way directly to C as r grows, in the rows that have both."""
    phase = results["rho"].phase.transpose("rho", "r")
    rows = phase.isel(rho=(phase == "D").any("r") & (phase == "C").any("r"))
    # Noise makes single cells of D beside C. The transition is lost only if PC lies between.
    direct = [rho for rho, row in zip(rows.rho.values, rows.values, strict=True) if "PC" not in row]
    measured = f"no PC between them at {len(direct)} of the {len(rows)} values of rho"
    measured += f", from {direct[0]:.2f} to {direct[-1]:.2f}" if direct else ""
    return whether(not direct) if len(rows) else OPEN, measured


def as_described(name: str, endings: xr.Dataset) -> list[Finding]:
    """For each r: in how many seeds the described strategy prevails (C: survives) at the end."""
    winner = SCENES[name].winner
    findings = []
    for shares in endings.frequency.sel(strategy=winner).values:
        count = int((shares > SURVIVAL.get(winner, 0.5)).sum())
        measured = f"{count} of {len(shares)}, mean {winner} {shares.mean():.2f}"
        findings.append((beyond(count / len(shares) - 0.5, 0.25), measured))
    return findings


WASTEFUL = Control("the wasteful model", Experiments.lattice_planes)

CLAIMS = [
    Claim(
        "The lattice has the same four phases.",
        "Each takes at least 0.1% of each plane.",
        Experiments.lattice_planes,
        claims_mixed.four_phases,
        claims_mixed.NO_PUNISHERS,
    ),
    Claim(
        "The D-C transition moves to a lower r.",
        "Its place at the lowest rho, against the map's.",
        _lattice_and_map(wasteful=True),
        below_the_maps,
        Control("lattice and map swapped", view=swapped),
    ),
    Claim(
        "It lies below r = 3.",
        "In three quarters of the seeds, C survives at some r up to 3.",
        Experiments.onset_of_cooperation,
        functools.partial(onset_below, 3),
        Control("the game with no punishers", view=swapped),
    ),
    Claim(
        "It lies lower than in a model with no punishers.",
        "The same onset in the plain public goods game.",
        Experiments.onset_of_cooperation,
        punishers_help,
        Control("the two games swapped", view=swapped),
    ),
    Claim(
        "It is continuous.",
        f"At each rho, the largest step of C between neighbouring r is under half of that between "
        f"values {COARSER} times as far apart, at side 200. A jump would not shrink.",
        lambda it: {"dense": it.lattice_c_d()["dense"]},
        continuous,
        Control("the D-PC transition", Experiments.dense_d_pc),
    ),
    Claim(
        "Away from it, structure hinders punishment.",
        f"Punishers need a higher rho than in the map, at every r at least {FAR:g} from it.",
        _lattice_and_map(wasteful=True),
        functools.partial(structure_shifts, 1, FAR),
        Control("the model without waste", _lattice_and_map(wasteful=False)),
    ),
    Claim(
        "Punishment is easier near the C-D transition.",
        f"At each alpha, the mean rho that punishers need within {NEAR:g} of it, against the means "
        f"more than {FAR:g} below and above.",
        _all_alphas,
        easier_near_the_transition,
        Control("the map at those r", _lattice_and_map(wasteful=True), _map_on_the_lattices_range),
    ),
    Claim(
        "The PD-PC line moves to lower r as rho grows.",
        "Its fitted slope is more than two standard errors below 0.",
        Experiments.lattice_planes,
        pd_pc_line_falls,
        Control("the rows shuffled", view=_rows_shuffled),
    ),
    *(
        Claim(
            f"The {it} transition is discontinuous.",
            f"Equal runs end at densities over {JUMP:g} apart, and at most a fifth of all runs "
            f"further than {BESIDE:g} from both.",
            _all_transitions,
            discontinuous,
            Control("the D-C transition", Experiments.d_c_endings),
            _only(it),
        )
        for it in ("C-PC", "D-PC", "D-PD", "PD-PC")
    ),
    Claim(
        "Beside these transitions, growth is a staircase.",
        "Over 60% of the rise falls in the fastest fifth of the time; steady growth gives 20%. "
        "PC is run at 9/8 of the quoted r.",
        Experiments.staircases,
        staircase,
        Control("PC's growth at r = 2.6", Experiments.steady_growth),
    ),
    Claim(
        "Non-wasteful punishment takes over at a lower rho.",
        "Its threshold is lower at every r.",
        _both_variants,
        claims_mixed.lower_threshold,
        SWAPPED_MODELS,
    ),
    Claim(
        "Non-wasteful punishment evolves at every alpha.",
        "At each, punishers lead at most values of r.",
        Experiments.non_wasteful_lattice,
        punishment_at_every_alpha,
        WASTEFUL,
    ),
    Claim(
        "Without waste, structure helps punishment.",
        "Punishers need a lower rho than in the map, at every r.",
        _lattice_and_map(wasteful=False),
        functools.partial(structure_shifts, -1, 0),
        Control("the wasteful model", _lattice_and_map(wasteful=True)),
    ),
    Claim(
        "Without waste, the D-C transition is lost.",
        "At every rho of the plane that has both D and C, PC lies between them.",
        Experiments.non_wasteful_lattice,
        d_c_transition_lost,
        WASTEFUL,
    ),
]
