"""Draw the manual's pictures again: `python docs/_site/pictures.py [PAGE ...]`.

A page's examples save the pictures that it shows. Three that take minutes come from notebooks
instead, as their pages say, and the README's is drawn here.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import replijax as rx

DOCS = Path(__file__).parent.parent


def redraw(page: Path) -> None:
    """Run a page's examples in an empty folder, and keep the pictures that the page shows."""
    text = page.read_text("utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    shown = [name for name in re.findall(r'<img src="(.*?)"', text) if f'"{name}"' in code]
    if not shown:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, {"__name__": "__main__"})
        for name in shown:
            shutil.copy(name, page.parent)


def overview() -> None:
    """One picture for each of six kinds of question."""
    _, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    phases, portrait, scan, lattice, density, lifetime = axes.flat
    paper = rx.games.PunishingInstitutions()
    plane = {"r": np.linspace(1, 11, 300), "rho": np.linspace(1, 8, 300)}
    rx.plot.phase_diagram(rx.sweep(rx.Replicator(paper), plane), ax=phases)
    rx.plot.simplex(rx.games.OptionalPublicGoods(), ax=portrait)
    crowded = rx.Replicator(rx.games.Matrix([[0, 1], [3, 0]], group_size=20))
    orbits = rx.orbit_diagram(crowded, "beta", np.linspace(2, 5, 900), starts=1)
    shares = orbits.state.isel(strategy=0).transpose("beta", ...).values.reshape(900, -1)
    scan.plot(orbits.beta, shares, ",", color="black", alpha=0.4)
    scan.set(xlabel="strength of selection", ylabel="frequency")
    run = rx.simulate(rx.Lattice(paper.replace(r=4, rho=3.47), side=150), 150, seed=1)
    rx.plot.snapshots(run, ax=[lattice], legend=False)
    moran = rx.Moran(rx.games.OptionalPublicGoods(), size=60, nu=0.02)
    rx.plot.stationary_density(rx.stationary_distribution(moran), ax=density)
    hunters = rx.PairwiseComparison(rx.games.Matrix([[3, 0], [0, 2]], ["stag", "hare"]), nu=0.01)
    waits = rx.waiting_time(hunters, "stag", "stag<0.5", {"beta": np.linspace(0, 2, 11)})
    rx.plot.waiting_time(waits, ax=lifetime)
    titles = (
        *("Phase diagrams", "Portraits and equilibria", "Bifurcations and chaos"),
        *("Lattices and networks", "Finite populations", "Rare events"),
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set_title(title, weight="bold")
    rx.plot.save(axes, DOCS / "overview.png", dpi=110)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or [*sorted(DOCS.rglob("*.md")), "README.md"]):
        if page == Path("README.md"):
            overview()
        else:
            redraw(page.resolve())
