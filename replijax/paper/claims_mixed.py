"""The paper's claims about the well-mixed population."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats

from replijax.paper.draw_mixed import BURN_IN
from replijax.paper.experiments import Experiments, Runs
from replijax.paper.runs import Results
from replijax.paper.verdicts import (
    OPEN,
    Claim,
    Control,
    Finding,
    beyond,
    selected,
    swapped,
    together,
    whether,
)

GROUP_SIZE = 9
FEWEST_CROSSINGS = 6  # between low and high C, for a series to say anything of its distribution


def punishment_threshold(plane: xr.Dataset) -> xr.DataArray:
    """For each r, the lowest rho of the plane plus the length of all the cells without punishers.

    That is where they take over, and unlike the first cell with punishers, it averages out noise.
    """
    step = float(plane.rho[1] - plane.rho[0])
    return float(plane.rho[0]) + step * ((~plane.phase.isin(["PC", "PD"])).sum("rho") - 0.5)


def four_phases(results: Results) -> Finding:
    """Which strategies lead in at least a thousandth of each plane."""
    shares = {
        label: {it: float((plane.phase == it).mean()) for it in ("PC", "C", "PD", "D")}
        for label, plane in results.items()
    }
    measured = "; ".join(
        f"r-{label}: " + ", ".join(f"{name} {share:.1%}" for name, share in it.items())
        for label, it in shares.items()
    )
    return whether(all(min(it.values()) >= 1e-3 for it in shares.values())), measured


def _planes(kind: str, wasteful: bool = True) -> Callable[[Experiments], Runs]:
    """The "map", "lines" or "finite" runs of both planes, by their second parameter."""
    return lambda it: {key: it.mixed_planes(wasteful)[f"{kind} {key}"] for key in ("rho", "alpha")}


def _against_the_other_model(experiments: Experiments) -> Runs:
    others = _planes("finite", wasteful=False)(experiments)
    return _both_densities(experiments) | {f"finite {key}": run for key, run in others.items()}


def _both_densities(experiments: Experiments) -> Runs:
    return {
        f"{kind} {it}": run
        for it in ("rho", "alpha")
        for kind, run in experiments.mixed_densities(it).items()
    }


def simulation_agrees(results: Results) -> Finding:
    """The share of cells with the same phase."""
    pairs = ((results[f"map {it}"].phase, results[f"finite {it}"].phase) for it in ("rho", "alpha"))
    shares = [float((fine.reindex_like(it, method="nearest") == it).mean()) for fine, it in pairs]
    measured = f"{shares[0]:.1%} of the r-rho plane, {shares[1]:.1%} of r-alpha"
    return whether(min(shares) >= 0.95), measured


def optimal_alpha(results: Results) -> Finding:
    """The leftmost point of the PC phase."""
    curves = results["alpha"]
    edge = curves.isel(point=np.char.startswith(curves.between.values, "PC-"))
    best = edge.isel(point=int(edge.r.argmin("point")))
    inside = edge.alpha.min() + 0.02 < best.alpha < edge.alpha.max() - 0.02
    return whether(inside), (
        f"PC needs the least r, {best.r:.2f}, at alpha = {best.alpha:.2f}; "
        f"it occurs for alpha from {edge.alpha.min():.2f} to {edge.alpha.max():.2f}"
    )


def line_moves(sign: int, results: Results) -> Finding:
    """Whether r moves in the direction `sign` all along the longest PD-PC line."""
    [(along, curves)] = results.items()
    longest = np.bincount(curves.curve[curves.between == "PC-PD"]).argmax()
    line = curves.isel(point=curves.curve.values == longest).sortby(along)
    ends = line[along].values[[0, -1]]
    r = np.interp(np.linspace(ends[0], ends[1], 20), line[along], line.r)
    return whether((sign * np.diff(r) > 0).all()), (
        f"r = {r[0]:.2f} at {along} = {ends[0]:.2f}, {r[-1]:.2f} at {along} = {ends[1]:.2f}"
    )


def multistable(results: Results) -> Finding:
    """Whether each of three phases keeps a population that starts in it, in every cell."""
    verdicts, measured = [], []
    for second, plane in results.items():
        kept = plane.phase == plane.start
        shared = kept.all("start")
        verdicts.append(whether(shared.all()))
        words = [f"r-{second}: all three persist in {int(shared.sum())} of {shared.size} cells"]
        for name in plane.start.values[~kept.all(["r", second])]:
            lost = plane[second].where(~kept.sel(start=name))
            words.append(f"{name} is invaded at {second} from {lost.min():.2g} to {lost.max():.2g}")
        measured.append(", ".join(words))
    return together(verdicts), "; ".join(measured)


def _one(group: Callable[[Experiments], Runs], label: str) -> Callable[[Experiments], Runs]:
    return lambda it: {label: group(it)[label]}


def _branch_at(rho: float) -> Callable[[Experiments], Runs]:
    return _one(Experiments.c_d_branches, f"branch {rho}")


def _special(branch: xr.Dataset, kind: str) -> xr.Dataset:
    return branch.isel(point=branch.bifurcation.values == kind)


def crossover(results: Results) -> Finding:
    """No fold on the branch."""
    [branch] = results.values()
    folds = _special(branch, "fold").sizes["point"]
    return whether(folds == 0), f"{folds} folds"


def critical_point(results: Results) -> Finding:
    """A cusp between the two values of rho that the paper shows."""
    cusps = _special(results["folds"], "cusp")
    places = [
        f"cusp at r = {r:.6f}, rho = {rho:.5f}"
        for r, rho in zip(cusps.r.values, cusps.rho.values, strict=True)
    ]
    return whether(((cusps.rho > 1.6) & (cusps.rho < 1.8)).any()), "; ".join(places) or "no cusp"


def discontinuity(results: Results) -> Finding:
    """Two folds on the branch."""
    [branch] = results.values()
    folds = np.sort(_special(branch, "fold").r.values)
    return whether(len(folds) == 2), "folds at r = " + " and ".join(f"{r:.7f}" for r in folds)


def _far_from_the_cusp(results: Results) -> Results:
    return {"folds": results["folds"].isel(point=results["folds"].rho.values > 1.8)}


def _as_one_peak(results: Results) -> Results:
    """Each series with its ranks in time, its mean and its spread, but normally distributed."""

    def normal(shares: np.ndarray) -> np.ndarray:
        ranks = stats.rankdata(shares, axis=0) / (len(shares) + 1)
        return 0.5 + shares.std(axis=0) * stats.norm.ppf(ranks)

    return {
        label: run.assign(frequency=run.frequency.copy(data=normal(run.frequency.values)))
        for label, run in results.items()
    }


def _dip(run: xr.Dataset) -> tuple[float, int]:
    """How far C's distribution dips in the middle, and how often C crosses from side to side.

    The dip is the time with C from 0.45 to 0.55, over that in the fullest such band of the side
    whose peak is lower.
    """
    share = run.frequency.sel(strategy="C", time=slice(BURN_IN, None)).values
    # Band k holds the shares from k / 20 to (k + 2) / 20.
    bands = np.convolve(np.histogram(share, 20, (0, 1))[0], np.ones(2), "valid")
    lower_peak = min(bands[:8].max(), bands[11:].max())
    sides = np.sign(share - 0.5)[np.abs(share - 0.5) > 0.15]
    crossings = int(np.count_nonzero(np.diff(sides)))
    return bands[9] / max(lower_peak, 1), crossings


def finite_size_bimodality(results: Results) -> Finding:
    """Two peaks everywhere but in the large population at small rho."""
    verdicts, measured = [], []
    for label, run in results.items():
        dip, crossings = _dip(run)
        rho, size = label.split()
        margin = dip - 1 if label == "1.25 80000" else 1 - dip
        verdicts.append(beyond(margin, 0.15) if crossings >= FEWEST_CROSSINGS else OPEN)
        measured.append(f"rho = {rho}, N = {int(size):,}: {dip:.2f} ({crossings} crossings)")
    return together(verdicts), "; ".join(measured)


def _both_variants(experiments: Experiments) -> Runs:
    return {str(it): experiments.mixed_planes(wasteful=it)["map rho"] for it in (True, False)}


def lower_threshold(results: Results) -> Finding:
    """Compare the rho at which punishers take over, non-wasteful ("False") against wasteful."""
    wasteful = punishment_threshold(results["True"])
    non_wasteful = punishment_threshold(results["False"])
    drop = wasteful - non_wasteful.interp(r=wasteful.r)
    step = max(float(it.rho[1] - it.rho[0]) for it in results.values())
    measured = f"lower by {drop.min():.2f} to {drop.max():.2f} in rho (grid step {step:.2f})"
    return beyond(float(drop.min()), step), measured


def punishment_without_alpha(results: Results) -> Finding:
    """The phases along alpha = 0."""
    share = float(results["alpha"].phase.sel(alpha=0).isin(["PC", "PD"]).mean())
    return whether(share > 0.5), f"punishers lead at {share:.0%} of the values of r"


def pd_turns_unstable(results: Results) -> Finding:
    """The stability of the PD fixed point along its branch."""
    [branch] = results.values()
    stable = branch.stability == "stable"
    return whether(not stable[1:].any()), (
        f"at rho = 5 it is stable at {int(stable.sum())} of {stable.size} points, "
        f"with PD at least {branch.state.sel(strategy='PD').min():.3f}"
    )


BELOW_G = selected(r=slice(None, GROUP_SIZE))
ABOVE_G = selected(r=slice(GROUP_SIZE, None))
NO_PUNISHERS = Control("only rho below 1.5", view=selected(rho=slice(None, 1.5)))
SWAPPED_MODELS = Control("the two models swapped", view=swapped)
STARTS_STAY = "Each pure start stays in its phase, all over both planes."

CLAIMS = [
    Claim(
        "There are four phases.",
        "Each strategy leads in at least 0.1% of each plane.",
        _planes("map"),
        four_phases,
        NO_PUNISHERS,
    ),
    Claim(
        "Simulation agrees with the map.",
        "After 200 steps the phases match in at least 95% of the cells of each plane.",
        _both_densities,
        simulation_agrees,
        Control("a simulation without waste", _against_the_other_model),
    ),
    Claim(
        "One alpha favours social punishment most.",
        "The lowest r of the PC phase lies inside its range of alpha.",
        _planes("lines"),
        optimal_alpha,
        Control("the model without waste", _planes("lines", wasteful=False)),
    ),
    Claim(
        "The PD-PC line moves to lower r as rho grows.",
        "r falls all along the traced line.",
        _one(_planes("lines"), "rho"),
        functools.partial(line_moves, -1),
        Control("the same line as alpha grows", _one(_planes("lines"), "alpha")),
    ),
    Claim(
        "For r < g, each of PC, PD and D is stable in the entire phase diagram.",
        STARTS_STAY,
        Experiments.vertex_starts,
        multistable,
        Control("r > g", view=ABOVE_G),
        BELOW_G,
    ),
    Claim(
        "At rho = 1.6, D crosses over to C smoothly.",
        "Continuation finds no fold.",
        _branch_at(1.6),
        crossover,
        Control("rho = 1.8", _branch_at(1.8)),
    ),
    Claim(
        "The C-D transition has a critical point.",
        "The fold curve has a cusp between rho = 1.6 and 1.8.",
        _one(Experiments.c_d_branches, "folds"),
        critical_point,
        Control("the curve above rho = 1.8", view=_far_from_the_cusp),
    ),
    Claim(
        "At rho = 1.8, the C-D transition is discontinuous.",
        "Continuation finds two folds.",
        _branch_at(1.8),
        discontinuity,
        Control("rho = 1.6", _branch_at(1.6)),
    ),
    Claim(
        "C is bimodal in small populations, but in large ones only at large rho.",
        "Time with C from 0.45 to 0.55, over that in as wide a band at the lower side peak: "
        "under 0.85 is bimodal, over 1.15 unimodal, given 6 crossings.",
        Experiments.finite_size,
        finite_size_bimodality,
        Control("the same series, made normal", view=_as_one_peak),
    ),
    Claim(
        "Non-wasteful punishment takes over at a lower rho.",
        "Its threshold is lower at every r.",
        _both_variants,
        lower_threshold,
        SWAPPED_MODELS,
    ),
    Claim(
        "Non-wasteful punishment evolves even at alpha = 0.",
        "Punishers lead at most values of r there.",
        _planes("map", wasteful=False),
        punishment_without_alpha,
        Control("the wasteful model", _planes("map")),
    ),
    Claim(
        "Without waste, PC needs a higher r as alpha grows.",
        "r rises all along the longest traced PD-PC line.",
        _one(_planes("lines", wasteful=False), "alpha"),
        functools.partial(line_moves, 1),
        Control("the same line as rho grows", _one(_planes("lines", wasteful=False), "rho")),
    ),
    Claim(
        "Without waste too, each of PC, PD and D is stable in the entire diagram for r < g.",
        STARTS_STAY,
        lambda it: it.vertex_starts(wasteful=False),
        multistable,
        Control("r > g", view=ABOVE_G),
        BELOW_G,
    ),
]
DISAGREEMENT = Claim(
    "PD turns unstable for r > g.",
    "The eigenvalues along its branch, from r = 9 to 11.",
    _one(Experiments.pd_branch, "above"),
    pd_turns_unstable,
    Control("r from 2 to 9", _one(Experiments.pd_branch, "below")),
)
