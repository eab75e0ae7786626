"""The figures of the well-mixed population. Each takes results and returns axes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter

import replijax as rx
from replijax.paper import layout
from replijax.paper.runs import Results

BURN_IN = 1000  # the first steps of a long run, which its distribution leaves out
LINE, SIMULATED, HATCH = "#d40000", "#0030e0", "//////"
RHO_COLORS = ("#009e73", "#e69f00", "#7b5aa6")


def phase_planes(results: Results) -> np.ndarray:
    """The map's phases and lines, with the outlines of those of a finite population."""
    axes = layout.panels(1, 2, 5.2, 4.4)
    for ax, second in zip(axes.flat, ("rho", "alpha"), strict=True):
        rx.plot.phase_diagram(results[f"map {second}"], ax=ax)
        ax.collections[0].set_alpha(0.3)
        for name in ax.texts:
            name.set_color("black")
        rx.plot.boundaries(results[f"lines {second}"], ax=ax, color=LINE)
        _outline(ax, results[f"finite {second}"])
        ax.set_title(layout.held_fixed(results[f"map {second}"]))
    simulation = f"simulation, {layout.values(results['finite rho'], 'size')}"
    keys = [
        Line2D([], [], color=LINE, label="replicator map"),
        Line2D([], [], label=simulation, color=SIMULATED, lw=1, ls="--"),
        Patch(label="where chance decides", hatch=HATCH, fc="none", ec=SIMULATED, lw=0),
    ]
    axes[0, 0].legend(handles=keys, loc="upper right", fontsize="small")
    return axes


def _outline(ax: Axes, result: xr.Dataset) -> None:
    """Outline where each phase takes most nearby runs, and hatch where none takes nearly all."""
    phase = result.phase.values.T
    x, y = (result[dim] for dim in result.phase.dims)
    blur = len(x) / 100
    shares = np.array([gaussian_filter(1.0 * (phase == it), blur) for it in result.strategy.values])
    for number, share in enumerate(shares):
        # Each line is drawn once, from the side of the earlier strategy.
        later = shares[number + 1 :].max(axis=0, initial=0)
        earlier = shares[:number].max(axis=0, initial=0)
        lead = np.ma.array(share - later, mask=earlier > np.maximum(share, later))
        if lead.min() < 0 < lead.max():
            ax.contour(x, y, lead, [0], colors=SIMULATED, linewidths=1, linestyles="--")
    # A sharp line would blur too, so a cell counts only if it differs from those around it.
    odd = 1.0 * (result.strategy.values[shares.argmax(axis=0)] != phase)
    band = ax.contourf(
        x, y, gaussian_filter(odd, 2 * blur), [0.03, 1], colors="none", hatches=[HATCH]
    )
    band.set(edgecolor=SIMULATED, linewidth=0, hatch_linewidth=0.4)


def density_rows(results: Results) -> np.ndarray:
    """One row of density maps for each result."""
    kinds = {"Replicator": "map", "WrightFisher": "simulation", "Lattice": "lattice"}
    axes = layout.panels(len(results), 4, 3.2, 3.0)
    for row, result in zip(axes, results.values(), strict=True):
        rx.plot.densities(result, ax=row)
        kind = kinds[result.population]
        for ax in row:
            ax.set_title(f"{ax.get_title()}, {kind}, {layout.held_fixed(result)}", size="medium")
    return axes


def c_d_transition(results: Results) -> np.ndarray:
    """Equilibria from two starts over the exact branches, and a finite population's series."""
    axes = layout.panels(2, 2, 5.2, 3.4)
    finite = results["finite"]
    for (top, bottom), name in zip(axes.T, "CD", strict=True):
        for rho, color in zip(results["from C"].rho.values, RHO_COLORS, strict=True):
            branch = results[f"branch {rho:g}"]
            share = branch.state.sel(strategy=name)
            stable = branch.stability != "saddle"
            top.plot(branch.r, share.where(stable), color=color, lw=1, label=rf"$\rho$ = {rho:g}")
            top.plot(branch.r, share.where(branch.stability != "stable"), ":", color=color, lw=1.6)
            for start, marker in (("C", "o"), ("D", "*")):
                ends = results[f"from {start}"].frequency.sel(rho=rho, strategy=name)
                top.plot(
                    ends.r,
                    ends,
                    marker,
                    color=color,
                    mfc="none",
                    ms=7 if start == "C" else 4.5,
                    mew=0.8,
                )
        for start, marker in (("C", "o"), ("D", "*")):
            top.plot([], [], marker, color="grey", mfc="none", label=f"from all {start}")
        top.plot([], [], ":", color="grey", lw=1.6, label="unstable")
        layout.density(top, name)
        top.set(xlabel="$r$", ylim=(0.25, 0.75), xticks=np.linspace(8.98, 8.984, 5))
        top.ticklabel_format(useOffset=False)
        top.legend(fontsize="small", loc="lower right" if name == "C" else "upper right")
        color = rx.plot.colors([name])[name]
        bottom.plot(finite.time, finite.frequency.sel(strategy=name), color=color, lw=0.7)
        bottom.set(xlabel="time", title=layout.values(finite, "size", "r", "rho"))
        layout.density(bottom, name)
    return axes


def finite_size(results: Results) -> np.ndarray:
    """The distribution of C over time, at two values of rho and two sizes."""
    axes = layout.panels(2, 2, 4.8, 3.1)
    for ax, result in zip(axes.flat, results.values(), strict=True):
        rx.plot.distribution(result, "C", discard=BURN_IN, ax=ax)
        ax.patches[0].set(
            fill=True, facecolor=rx.plot.colors("C")["C"], edgecolor="black", linewidth=0.6
        )
        ax.get_legend().remove()
        ax.set_title(layout.values(result, "size", "rho", "r"), size="medium")
    return axes
