"""The paper's claims about the well-mixed population."""

import functools

import numpy as np
import xarray as xr

from replijax.paper.draw_mixed import BURN_IN
from replijax.paper.experiments import Experiments, Runs
from replijax.paper.runs import Results
from replijax.paper.verdicts import OPEN, Claim, Finding, beyond, together, whether

GROUP_SIZE = 9
FEWEST_CROSSINGS = 6


def punishment_threshold(plane: xr.Dataset) -> xr.DataArray:
    """For each r, the rho midway between the last cell without punishers and the next."""
    punishing = plane.phase.isin(["PC", "PD"])
    first = plane.rho.where(punishing).min("rho")
    return first - float(plane.rho[1] - plane.rho[0]) / 2


def four_phases(results: Results) -> Finding:
    """Which strategies lead somewhere."""
    shares = {it: float((results["map rho"].phase == it).mean()) for it in ("PC", "C", "PD", "D")}
    return whether(all(shares.values())), ", ".join(
        f"{it} {share:.0%}" for it, share in shares.items()
    )


def _both_densities(experiments: Experiments) -> Runs:
    return {
        f"{kind} {it}": run
        for it in ("rho", "alpha")
        for kind, run in experiments.mixed_densities(it).items()
    }


def simulation_agrees(results: Results) -> Finding:
    """The share of cells with the same phase."""
    shares = [
        float((results[f"map {it}"].phase == results[f"finite {it}"].phase).mean())
        for it in ("rho", "alpha")
    ]
    return whether(
        min(shares) >= 0.95
    ), f"{shares[0]:.1%} of the r-rho plane, {shares[1]:.1%} of r-alpha"


def optimal_alpha(results: Results) -> Finding:
    """The leftmost point of the PC phase."""
    curves = results["lines alpha"]
    edge = curves.isel(point=np.char.startswith(curves.between.values, "PC-"))
    best = edge.isel(point=int(edge.r.argmin("point")))
    inside = edge.alpha.min() + 0.02 < best.alpha < edge.alpha.max() - 0.02
    return whether(inside), (
        f"PC needs the least r, {best.r:.2f}, at alpha = {best.alpha:.2f}; "
        f"it occurs for alpha from {edge.alpha.min():.2f} to {edge.alpha.max():.2f}"
    )


def line_moves(along: str, sign: int, results: Results) -> Finding:
    """Whether r moves in the direction `sign` all along the longest PD-PC line."""
    curves = results[f"lines {along}"]
    longest = np.bincount(curves.curve[curves.between == "PC-PD"]).argmax()
    line = curves.isel(point=curves.curve.values == longest).sortby(along)
    ends = line[along].values[[0, -1]]
    r = np.interp(np.linspace(ends[0], ends[1], 20), line[along], line.r)
    return whether((sign * np.diff(r) > 0).all()), (
        f"r = {r[0]:.2f} at {along} = {ends[0]:.2f}, {r[-1]:.2f} at {along} = {ends[1]:.2f}"
    )


def multistable(results: Results) -> Finding:
    """Whether each of three phases keeps a population that starts in it."""
    kept = {name: (it.phase == name).sel(r=slice(None, GROUP_SIZE)) for name, it in results.items()}
    shared = xr.concat(list(kept.values()), "start").all("start")
    measured = [f"all three persist in {int(shared.sum())} of {shared.size} cells"]
    for name, it in kept.items():
        if not it.all():
            lost = it.rho.where(~it)
            measured.append(f"{name} is invaded at rho from {lost.min():g} to {lost.max():g}")
    return whether(shared.all()), "; ".join(measured)


def _special(branch: xr.Dataset, kind: str) -> xr.Dataset:
    return branch.isel(point=branch.bifurcation.values == kind)


def crossover(results: Results) -> Finding:
    """No fold below the critical point."""
    folds = _special(results["branch 1.6"], "fold").sizes["point"]
    return whether(folds == 0), f"{folds} folds at rho = 1.6"


def critical_point(results: Results) -> Finding:
    """A cusp between the two values of rho that the paper shows."""
    cusps = _special(results["folds"], "cusp")
    places = [
        f"cusp at r = {r:.6f}, rho = {rho:.5f}"
        for r, rho in zip(cusps.r.values, cusps.rho.values, strict=True)
    ]
    return whether(((cusps.rho > 1.6) & (cusps.rho < 1.8)).any()), "; ".join(places) or "no cusp"


def discontinuity(results: Results) -> Finding:
    """Two folds above the critical point."""
    folds = np.sort(_special(results["branch 1.8"], "fold").r.values)
    return whether(len(folds) == 2), "folds at rho = 1.8: r = " + " and ".join(
        f"{r:.7f}" for r in folds
    )


def _dip(run: xr.Dataset) -> tuple[float, int]:
    """The middle of C's distribution over its lower side peak, and how often C crosses over."""
    share = run.frequency.sel(strategy="C", time=slice(BURN_IN, None)).values
    bands = np.convolve(np.histogram(share, 20, (0, 1))[0], np.ones(2), "valid")
    sides = np.sign(share - 0.5)[np.abs(share - 0.5) > 0.15]
    return bands[9] / max(min(bands[:8].max(), bands[11:].max()), 1), int(
        np.count_nonzero(np.diff(sides))
    )


def finite_size_bimodality(results: Results) -> Finding:
    """Two peaks everywhere but in the large population at small rho."""
    verdicts, measured = [], []
    for label, run in results.items():
        (dip, crossings), (rho, size) = _dip(run), label.split()
        margin = dip - 1 if label == "1.25 80000" else 1 - dip
        verdicts.append(beyond(margin, 0.15) if crossings >= FEWEST_CROSSINGS else OPEN)
        measured.append(f"rho = {rho}, N = {int(size):,}: {dip:.2f} ({crossings} crossings)")
    return together(verdicts), "; ".join(measured)


def _both_variants(experiments: Experiments) -> Runs:
    return {str(it): experiments.mixed_planes(wasteful=it)["map rho"] for it in (True, False)}


def lower_threshold(results: Results) -> Finding:
    """Compare the rho at which punishers take over, non-wasteful ("False") against wasteful."""
    wasteful, frugal = (punishment_threshold(results[it]) for it in ("True", "False"))
    drop = wasteful - frugal.interp(r=wasteful.r)
    step = max(float(it.rho[1] - it.rho[0]) for it in results.values())
    return beyond(
        float(drop.min()), step
    ), f"lower by {drop.min():.2f} to {drop.max():.2f} in rho (grid step {step:.2f})"


def punishment_without_alpha(plane: xr.Dataset) -> Finding:
    """The phases along alpha = 0."""
    share = float(plane.phase.sel(alpha=0).isin(["PC", "PD"]).mean())
    return whether(share > 0.5), f"punishers lead at {share:.0%} of the values of r"


def pd_turns_unstable(results: Results) -> Finding:
    """The stability of the PD fixed point above r = g."""
    branch = results["branch"]
    stable = branch.stability == "stable"
    return whether(not stable[1:].any()), (
        f"at rho = 5 it is stable at {int(stable.sum())} of {stable.size} points from r = 9 to 11, "
        f"with PD at least {branch.state.sel(strategy='PD').min():.3f}"
    )


CLAIMS = [
    Claim(
        "There are four phases.",
        "Each strategy leads somewhere in the r-rho plane.",
        Experiments.mixed_planes,
        four_phases,
    ),
    Claim(
        "Simulation agrees with the map.",
        "After 200 steps the phases match in at least 95% of cells.",
        _both_densities,
        simulation_agrees,
    ),
    Claim(
        "One alpha favours social punishment most.",
        "The lowest r of the PC phase lies inside its range of alpha.",
        Experiments.mixed_planes,
        optimal_alpha,
    ),
    Claim(
        "The PD-PC line moves to lower r as rho grows.",
        "r falls all along the traced line.",
        Experiments.mixed_planes,
        functools.partial(line_moves, "rho", -1),
    ),
    Claim(
        "For r < g, each of PC, PD and D is stable everywhere.",
        "Each pure start stays in its phase, for rho from 1 to 8.",
        Experiments.vertex_starts,
        multistable,
    ),
    Claim(
        "At small rho, D crosses over to C smoothly.",
        "Continuation finds no fold.",
        Experiments.c_d_branches,
        crossover,
    ),
    Claim(
        "The C-D transition has a critical point.",
        "The fold curve has a cusp between rho = 1.6 and 1.8.",
        Experiments.c_d_branches,
        critical_point,
    ),
    Claim(
        "At large rho, the C-D transition is discontinuous.",
        "Continuation finds two folds.",
        Experiments.c_d_branches,
        discontinuity,
    ),
    Claim(
        "C is bimodal in small populations, but in large ones only at large rho.",
        "Time with C from 0.45 to 0.55, over that in as wide a band at the lower side peak: "
        "under 0.85 is bimodal, over "
        "1.15 unimodal, given 6 crossings.",
        Experiments.finite_size,
        finite_size_bimodality,
    ),
    Claim(
        "Non-wasteful punishment takes over at a lower rho.",
        "Its threshold is lower at every r.",
        _both_variants,
        lower_threshold,
    ),
    Claim(
        "Non-wasteful punishment evolves even at alpha = 0.",
        "Punishers lead at most values of r there.",
        lambda it: it.mixed_planes(wasteful=False),
        lambda results: punishment_without_alpha(results["map alpha"]),
    ),
    Claim(
        "Without waste, PC needs a higher r as alpha grows.",
        "r rises all along the longest traced PD-PC line.",
        lambda it: it.mixed_planes(wasteful=False),
        functools.partial(line_moves, "alpha", 1),
    ),
    Claim(
        "Without waste too, each of PC, PD and D is stable everywhere for r < g.",
        "Each pure start stays in its phase, for rho from 1 to 8.",
        lambda it: it.vertex_starts(wasteful=False),
        multistable,
    ),
]
DISAGREEMENT = Claim(
    "PD turns unstable for r > g.",
    "The eigenvalues along its branch.",
    Experiments.pd_branch,
    pd_turns_unstable,
)
