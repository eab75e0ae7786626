"""The figures and videos of the lattice. Each figure takes results and returns axes."""

from pathlib import Path

import numpy as np
import xarray as xr

import replijax as rx
from replijax.paper import layout
from replijax.paper.experiments import SURVIVAL
from replijax.paper.runs import Results

BINS = 50
SHOWN_FRAMES = (0.1, 0.4, 1.0)


def phase_planes(results: Results) -> np.ndarray:
    """One phase diagram for each result."""
    axes = layout.panels(1, len(results), 5.2, 4.4)
    for ax, result in zip(axes.flat, results.values(), strict=True):
        rx.plot.phase_diagram(result, ax=ax)
        ax.set_title(f"{layout.held_fixed(result)}; C where $m_\\mathrm{{C}}$ > {SURVIVAL['C']}")
    return axes


def c_d_transition(results: Results) -> np.ndarray:
    """C and D against r, at each value of rho."""
    axes = layout.panels(2, 2, 4.8, 3.1)
    styles = {
        "dense": {"marker": ".", "ms": 3, "color": "grey", "lw": 0.8},
        "large": {"marker": "o", "ls": "", "mec": "black", "ms": 8},
    }
    for row, rho in zip(axes, results["large"].rho.values, strict=True):
        for ax, (name, color) in zip(row, rx.plot.colors("CD").items(), strict=True):
            for kind, style in styles.items():
                result = results[kind].sel(rho=rho)
                result = result.isel(r=result.status.values != "inferred")
                label = (
                    f"{layout.values(result, 'side')}, {layout.setting(result, 'steps'):,} steps"
                )
                ax.plot(
                    result.r,
                    result.frequency.sel(strategy=name),
                    label=label,
                    **{"color": color} | style,
                )
            ax.set(xlabel="$r$", title=rf"$\rho$ = {rho:g}")
            punished = results["dense"].r[results["dense"].phase.sel(rho=rho) == "PC"]
            if punished.size:
                ax.axvspan(punished.min(), punished.max(), color="#dde4f2", label="PC takes over")
            ax.legend(fontsize="small", loc="upper right")
            layout.density(ax, name)
    return axes


def _endings(columns: int, shown: list[tuple[str, xr.Dataset, str]]) -> np.ndarray:
    axes = layout.panels(2, columns, 4.2, 3.1)
    for ax, (transition, result, name) in zip(axes.flat, shown, strict=False):
        rx.plot.distribution(result, name, bins=BINS, ax=ax)
        ax.patches[1].set_linestyle("--")
        ax.legend(loc="upper center", frameon=False)
        fixed = layout.values(result, "r" if "rho" in result.dims else "rho")
        ax.set(title=f"{transition}, {fixed}", ylim=(0, 1.05))
    for ax in axes.flat[len(shown) :]:
        ax.remove()
    return axes


def transitions_to_pc(results: Results) -> np.ndarray:
    """The distributions of final densities at the C-PC and D-PC transitions."""
    shown = {"C-PC": ("PC", "C", "D"), "D-PC": ("PC", "D")}
    return _endings(3, [(it, results[it], name) for it, names in shown.items() for name in names])


def pooled_transitions(results: Results) -> Results:
    """The results by transition. The two D-PD runs differ in length, and are joined here."""
    parts = [result for label, result in results.items() if label.startswith("D-PD ")]
    others = {label: result for label, result in results.items() if not label.startswith("D-PD ")}
    return {"D-PD": xr.concat(parts, "rho"), **others}


def transitions_from_pd(results: Results) -> np.ndarray:
    """The same at the D-PD and PD-PC transitions."""
    results = pooled_transitions(results)
    shown = {"D-PD": ("PD", "D"), "PD-PC": ("PC", "PD")}
    return _endings(2, [(it, results[it], name) for it, names in shown.items() for name in names])


def _scene_title(label: str, result: xr.Dataset) -> str:
    which = "9/8 of the quoted $r$" if "9/8" in label else "as quoted"
    return f"{layout.values(result, 'r', 'rho')}\n({which})"


def staircases(results: Results) -> np.ndarray:
    """The densities against time."""
    axes = layout.panels(1, len(results), 4.6, 3.6)
    for ax, (label, result) in zip(axes.flat, results.items(), strict=True):
        rx.plot.trajectory(result, ax=ax).set_title(_scene_title(label, result), size="medium")
        if ax is not axes[0, -1]:
            ax.get_legend().remove()
    return axes


def scenes(results: Results) -> np.ndarray:
    """For each run, three snapshots and the densities against time."""
    axes = layout.panels(len(results), 4, 3.2, 3.1)
    for row, (label, result) in zip(axes, results.items(), strict=True):
        times = result.snapshot_time.values
        shown = [times[round(share * (len(times) - 1))] for share in SHOWN_FRAMES]
        rx.plot.snapshots(result, shown, ax=row[:3], legend=False)
        row[0].set_ylabel(_scene_title(label, result))
        rx.plot.trajectory(result, ax=row[3]).set_xscale("symlog", linthresh=10)
        row[3].set_xlim(0, times[-1])
    return axes


def video(results: Results, path: Path, note: str) -> None:
    """The runs side by side."""
    titled = {_scene_title(label, result): result for label, result in results.items()}
    rx.plot.animate(titled, path, fps=8, title=note)
