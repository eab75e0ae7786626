"""The paper's claims about the lattice."""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

import replijax as rx
from replijax.paper import claims_mixed
from replijax.paper.claims_mixed import GROUP_SIZE, punishment_threshold
from replijax.paper.draw_lattice import pooled_transitions
from replijax.paper.experiments import SCENES, SURVIVAL, Experiments, Runs
from replijax.paper.runs import Results
from replijax.paper.verdicts import FAILS, HOLDS, OPEN, Claim, Finding, beyond, together, whether


def _labelled(result: xr.Dataset) -> xr.Dataset:
    return rx.label_phases(result, SURVIVAL)


def _step(axis: xr.DataArray) -> float:
    return float(axis[1] - axis[0])


def _onset(result: xr.Dataset) -> tuple[float, float]:
    """The mean r from which C survives, and its uncertainty: two errors, and half a grid step."""
    dead = (_labelled(result).phase != "C").sum("r").values
    onsets = float(result.r[0]) + (dead - 0.5) * _step(result.r)
    error = 2 * onsets.std(ddof=1) / np.sqrt(len(onsets))
    return onsets.mean(), float(np.hypot(error, _step(result.r) / 2))


def four_phases(results: Results) -> Finding:
    """As for the map, with C labelled by survival."""
    return claims_mixed.four_phases({"map rho": _labelled(results["rho"])})


def onset_below(limit: float, results: Results) -> Finding:
    """Whether C survives at some r up to `limit`."""
    (onset, error), phase = _onset(results["with"]), _labelled(results["with"]).phase
    share = float(((phase == "C") & (phase.r <= limit)).any("r").mean())
    measured = f"{share:.0%} of seeds; the onset is r = {onset:.2f} ± {error:.2f} at rho = 1.4"
    return beyond(share - 0.5, 0.25), measured


def punishers_help(results: Results) -> Finding:
    """The onset of C, against a game with no punishers."""
    (helped, error), (alone, other) = _onset(results["with"]), _onset(results["without"])
    measured = f"r = {helped:.2f} ± {error:.2f} with punishers, {alone:.2f} ± {other:.2f} without"
    return beyond(alone - helped, np.hypot(error, other)), measured


def _lattice_and_map(experiments: Experiments) -> Runs:
    return {
        "lattice": experiments.lattice_planes()["rho"],
        "map": experiments.mixed_planes()["map rho"],
    }


def structure_hinders(results: Results) -> Finding:
    """The threshold of punishment at both ends of the range of r, against the map's."""
    lattice = punishment_threshold(_labelled(results["lattice"])).isel(r=[0, -1])
    mixed = punishment_threshold(results["map"]).interp(r=lattice.r)
    step = _step(results["lattice"].rho)
    rows = list(zip(lattice.r.values, lattice.values, mixed.values, strict=True))
    measured = "; ".join(
        f"r = {r:g}: rho = {ours:.2f} against {theirs:.2f}" for r, ours, theirs in rows
    )
    return together(
        beyond(ours - theirs, step / 2) for _, ours, theirs in rows
    ), f"{measured} (± {step / 2:.2f})"


def _all_alphas(experiments: Experiments) -> Runs:
    return experiments.other_alphas() | {"0.5": experiments.lattice_planes()["rho"]}


def easier_near_the_transition(results: Results) -> Finding:
    """The threshold of punishment beside the onset of C, against that far on both sides."""
    verdicts, measured = [], []
    for alpha, plane in sorted(results.items()):
        plane = _labelled(plane)
        # Where punishers never lead, the threshold is at least the top of the range.
        threshold = punishment_threshold(plane).fillna(float(plane.rho[-1]))
        onset = plane.r.where(plane.phase.isel(rho=0) == "C").min()
        near = float(threshold.where(abs(plane.r - onset) < 0.7).min())
        far = [
            float(it.mean())
            for it in (threshold.sel(r=slice(None, 1.7)), threshold.sel(r=slice(4.5, 6)))
        ]
        verdicts.append(beyond(min(far) - near, _step(plane.rho) / 2))
        measured.append(f"alpha = {alpha}: {near:.2f} against {far[0]:.2f} and {far[1]:.2f}")
    return together(verdicts), "; ".join(measured)


def _all_transitions(experiments: Experiments) -> Runs:
    return experiments.transitions_to_pc() | experiments.transitions_from_pd()


def discontinuous(transition: str, results: Results) -> Finding:
    """Whether runs with the same parameters end in either phase, and seldom between."""
    name = transition.split("-")[1]
    share = pooled_transitions(results)[transition].frequency.sel(strategy=name)
    low, high = (it.sum("replicate").values for it in (share < 0.1, share > 0.9))
    between = share.sizes["replicate"] - low - high
    split = ((low > 0) & (high > 0)).any()
    # Runs in between may only be unfinished, so they refute nothing unless all are.
    verdict = (
        HOLDS
        if split and between.sum() <= 0.2 * share.size
        else FAILS
        if between.sum() == share.size
        else OPEN
    )
    axis = share[share.dims[0]]
    rows = zip(axis.values, low, between, high, strict=True)
    return verdict, "; ".join(
        f"{axis.name} = {at:g}: {a} without {name}, {b} between, {c} with" for at, a, b, c in rows
    )


def continuous_onset(results: Results) -> Finding:
    """Whether C holds small stationary densities on the large lattice."""
    share = results["large"].frequency.sel(strategy="C")
    small = ((share > 0.02) & (share < 0.2)).any("r").all()
    rows = (
        f"rho = {rho:g}: {', '.join(f'{it:.3f}' for it in row)}"
        for rho, row in zip(share.rho.values, share.values, strict=True)
    )
    return (
        HOLDS if small else OPEN,
        f"C at r = {', '.join(f'{r:g}' for r in share.r.values)}; " + "; ".join(rows),
    )


def burst_share(share: np.ndarray) -> float:
    """The part of a strategy's rise that falls in the fastest fifth of its time. NaN if none."""
    coarse = share[1:]  # the first record is the random start
    rise = coarse.max() - coarse[0]
    gains = np.sort(np.diff(coarse[: np.argmax(coarse >= coarse[0] + 0.98 * rise) + 1]))
    return (
        gains[-(len(gains) // 5) :].sum() / gains.sum()
        if rise > 0.2 and len(gains) >= 10
        else np.nan
    )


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


def _without_waste(experiments: Experiments) -> Runs:
    return {
        "lattice": experiments.non_wasteful_lattice()["rho"],
        "map": experiments.mixed_planes(wasteful=False)["map rho"],
    }


def structure_helps(results: Results) -> Finding:
    """The threshold of punishment against the map's, averaged over r."""
    lattice = punishment_threshold(_labelled(results["lattice"]))
    ours = float(lattice.mean())
    theirs = float(punishment_threshold(results["map"]).interp(r=lattice.r).mean())
    error = _step(results["lattice"].rho) / 2
    return beyond(theirs - ours, error), f"rho = {ours:.2f} ± {error:.2f} against {theirs:.2f}"


def d_c_transition_lost(at: Callable[[Iterable[bool]], bool], results: Results) -> Finding:
    """Whether D never gives way directly to C as r grows, at `all` or `any` rho that has both."""
    phases = _labelled(results["onset"]).phase
    orders = {
        rho: [phase for phase, _ in itertools.groupby(row)]
        for rho, row in zip(phases.rho.values, phases.values, strict=True)
    }
    lost = [
        ("D", "C") not in itertools.pairwise(it) for it in orders.values() if {"D", "C"} <= {*it}
    ]
    measured = "; ".join(f"rho = {rho:g}: {' → '.join(order)}" for rho, order in orders.items())
    return whether(at(lost)) if lost else OPEN, measured


def as_described(name: str, endings: xr.Dataset) -> list[Finding]:
    """For each r: in how many seeds the described strategy prevails (C: survives) at the end."""
    winner = SCENES[name].winner
    findings = []
    for shares in endings.frequency.sel(strategy=winner).values:
        count = int((shares > SURVIVAL.get(winner, 0.5)).sum())
        measured = f"{count} of {len(shares)}, mean {winner} {shares.mean():.2f}"
        findings.append((beyond(count / len(shares) - 0.5, 0.25), measured))
    return findings


CLAIMS = [
    Claim(
        "The lattice has the same four phases.",
        "Each occurs in the r-rho plane.",
        Experiments.lattice_planes,
        four_phases,
    ),
    Claim(
        "The D-C transition moves to a lower r.",
        "In three quarters of the seeds, C survives at some r up to g = 9.",
        Experiments.onset_of_cooperation,
        functools.partial(onset_below, GROUP_SIZE),
    ),
    Claim(
        "It lies below r = 3.",
        "The same, up to r = 3.",
        Experiments.onset_of_cooperation,
        functools.partial(onset_below, 3),
    ),
    Claim(
        "It lies lower than in a model with no punishers.",
        "The same onset in the plain public goods game.",
        Experiments.onset_of_cooperation,
        punishers_help,
    ),
    Claim(
        "It is continuous.",
        "At each rho, some stationary density of C is between 0.02 and 0.2.",
        Experiments.lattice_c_d,
        continuous_onset,
    ),
    Claim(
        "Away from it, structure hinders punishment.",
        "Punishers need a higher rho than in the map, at both ends of the range of r.",
        _lattice_and_map,
        structure_hinders,
    ),
    Claim(
        "Punishment is easier near the C-D transition.",
        "The least rho that punishers need within 0.7 of it, against the mean "
        "for r up to 1.7 and for r from 4.5 to 6.",
        _all_alphas,
        easier_near_the_transition,
    ),
    *(
        Claim(
            f"The {it} transition is discontinuous.",
            "Equal runs end in both phases, and at most a fifth in between.",
            _all_transitions,
            functools.partial(discontinuous, it),
        )
        for it in ("C-PC", "D-PC", "D-PD", "PD-PC")
    ),
    Claim(
        "Beside these transitions, growth is a staircase.",
        "Over 60% of the rise falls in the fastest fifth of the time; steady growth gives 20%. "
        "PC is run at 9/8 of the quoted r.",
        Experiments.staircases,
        staircase,
    ),
    Claim(
        "Non-wasteful punishment takes over at a lower rho.",
        "Its threshold is lower at every r.",
        _both_variants,
        lambda results: claims_mixed.lower_threshold(
            {k: _labelled(it) for k, it in results.items()}
        ),
    ),
    Claim(
        "Non-wasteful punishment evolves even at alpha = 0.",
        "Punishers lead at most values of r there.",
        Experiments.non_wasteful_lattice,
        lambda results: claims_mixed.punishment_without_alpha(_labelled(results["alpha"])),
    ),
    Claim(
        "Without waste, structure helps punishment.",
        "Averaged over r, punishers need a lower rho than in the map.",
        _without_waste,
        structure_helps,
    ),
    *(
        Claim(
            f"Without waste, the D-C transition is lost at {which} small rho.",
            "As r grows, D never gives way directly to C, though both occur. The paper does not "
            "say how small, so both readings are tested.",
            Experiments.non_wasteful_onset,
            functools.partial(d_c_transition_lost, at),
        )
        for which, at in (("some", any), ("every", all))
    ),
]
