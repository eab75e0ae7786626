import dataclasses
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import RendererAgg

import replijax as rx
from replijax._core.status import OSCILLATIONS
from replijax.results.branches import Branch

NAMES = ["=1+1", r"$\foo$", "_hidden", r"$\alpha$", "a$", "é"]
SEEN = dict(zip(NAMES, ["=1+1", r"$\foo$", "_hidden", r"<math \alpha>", "a$", "é"], strict=True))
each_name = pytest.mark.parametrize("name", NAMES)


@pytest.fixture
def seen(monkeypatch):
    """Draws a figure; gives the lines of text that reached the canvas, with math as <math x>."""
    lines, draw_text = [], RendererAgg.draw_text

    def record(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        shown = re.sub(r"(?<!\\)\$(.*?)\$", r"<math \1>", text).replace(r"\$", "$")
        lines.append(shown if ismath else text)
        draw_text(self, gc, x, y, text, prop, angle, ismath, mtext)

    monkeypatch.setattr(RendererAgg, "draw_text", record)

    def seen(ax=None):
        if ax is not None:
            lines.clear()
            np.ravel(ax)[0].figure.canvas.draw()
        return set(lines)

    return seen


def game(names=NAMES):
    return rx.games.Matrix(np.eye(len(names)), names)


def swept(**axes):
    """A sweep in which the strategies take turns to lead along the first axis."""
    shape = [len(values) for values in axes.values()]
    leader = np.indices(shape)[0] * len(NAMES) // shape[0]
    variables = {
        "frequency": ([*axes, "strategy"], np.eye(len(NAMES))[leader]),
        "phase": (list(axes), np.array(NAMES)[leader]),
        "status": (list(axes), np.full(shape, "converged", "U16")),
    }
    return xr.Dataset(variables, {**axes, "strategy": NAMES})


@pytest.fixture(scope="module")
def run_of_a_lattice():
    lattice = rx.Lattice(rx.games.PublicGoods(), side=8)
    run = rx.simulate(lattice, 2, snapshots=[0, 2])
    return run.reindex(strategy=["C", "D", *"wxyz"], fill_value=0).assign_coords(strategy=NAMES)


@pytest.mark.parametrize("plot", ["trajectory", "distribution", "snapshots"])
def test_the_legends_of_a_run(seen, run_of_a_lattice, plot):
    assert seen(getattr(rx.plot, plot)(run_of_a_lattice)) >= set(SEEN.values())


def test_an_animation(seen, run_of_a_lattice, tmp_path):
    runs = {f"run {name}": run_of_a_lattice for name in NAMES[1:5]}
    rx.plot.animate(runs, tmp_path / "a.gif", title=r"$\bar$")
    assert seen() >= {*SEEN.values(), *(f"run {SEEN[it]}" for it in NAMES[1:5]), r"$\bar$"}


def test_a_legend_keeps_what_the_axes_held(run_of_a_lattice):
    ax = plt.subplots()[1]
    ax.plot([0, 1], label="data")
    texts = rx.plot.trajectory(run_of_a_lattice, ax=ax).get_legend().texts
    assert (texts[0].get_text(), len(texts)) == ("data", 7)


@pytest.mark.parametrize("plot", ["phase_diagram", "densities"])
def test_the_strategies_of_a_plane(seen, plot):
    assert seen(getattr(rx.plot, plot)(swept(r=range(60), c=range(60)))) >= set(SEEN.values())


def test_regions_too_thin_for_their_names(seen):
    thin = swept(r=range(6), c=range(2)).isel(r=[*range(6)] * 20).assign_coords(r=range(120))
    ax = rx.plot.phase_diagram(thin)
    assert not ax.texts
    assert seen(ax) >= set(SEEN.values())


@each_name
def test_a_parameter_and_its_values(seen, name):
    values = [f"{it} value" for it in NAMES]
    expected = {f"{SEEN[name]} axis", *(f"{it} value" for it in SEEN.values())}
    plane = swept(**{f"{name} axis": values, "c": [1, 2]})
    assert seen(rx.plot.phase_diagram(plane)) >= expected
    assert seen(rx.plot.trajectory(plane.isel(c=0))) >= expected
    text = seen(rx.plot.distribution(swept(**{name: NAMES, "replicate": [0, 1]}), name))
    assert text >= {f"frequency of {SEEN[name]}", *(f"{SEEN[name]} = {it}" for it in SEEN.values())}


def test_the_panels_of_the_command_line(seen, run):
    rx.save(swept(r=range(7), c=range(7), **{"$a": NAMES}), "a.nc")
    assert run("plot a.nc")[0] == 0
    assert seen() >= {f"$a = {it}" for it in SEEN.values()}


def test_attractors(seen):
    population = rx.Replicator(game())
    result = rx.basins(population, starts=np.eye(6))
    assert seen(rx.plot.basin_fractions(result)) >= set(SEEN.values())
    line = result.expand_dims({r"$\x$": [1, 2]})
    assert seen(rx.plot.basin_fractions(line)) >= {r"$\x$", *SEEN.values()}
    assert seen(rx.plot.multistability(line.expand_dims({"_y": NAMES}))) >= {"_y", *SEEN.values()}
    for corners in (NAMES[:3], NAMES[3:]):
        ax = rx.plot.basin_map(population, corners, resolution=3)
        assert len(ax.get_legend().texts) == 3
        assert seen(ax) >= {SEEN[it] for it in corners}


def test_joined_names_form_no_math(seen):
    population = rx.Replicator(game(["$a", "b$", *NAMES[:4]]))
    corners = [{"$a": 0.5, "b$": 0.5}, {"$a": 0.5, r"$\alpha$": 0.5}, "=1+1"]
    ax = rx.plot.basin_map(population, corners, resolution=3)
    assert seen(ax) >= {"0.5 $a + 0.5 b$", r"0.5 $a + 0.5 <math \alpha>"}


@pytest.mark.slow
def test_corners(seen):
    for names in (NAMES[:3], NAMES[3:]):
        assert seen(rx.plot.simplex(game(names))) >= {SEEN[it] for it in names}
    assert seen(rx.plot.tetrahedron(game(NAMES[1:5]))) >= {SEEN[it] for it in NAMES[1:5]}


def test_invasions(seen):
    assert seen(rx.plot.invasion_diagram(rx.Moran(game(), 10))) >= set(SEEN.values())


@each_name
def test_a_name_in_an_axis_label(seen, name):
    label = f"frequency of {SEEN[name]}"
    assert label in seen(rx.plot.gradient_of_selection(rx.Moran(game([name, "b"]), 10)))
    scan = swept(**{"direction": ["up", "down"], name: [1, 2]})
    assert seen(rx.plot.hysteresis(scan, name)) >= {label, SEEN[name]}
    curves = xr.Dataset(
        {it: ("point", [1, 2]) for it in (name, "c")} | {"curve": ("point", [0, 0])}
    )
    assert SEEN[name] in seen(rx.plot.boundaries(curves))


@each_name
def test_branches(seen, name):
    states, along = np.eye(6)[:2], {f"{name} axis": np.array([1.0, 2.0])}
    branch = Branch(rx.Replicator(game()), along, states, states, np.full(2, "stable"), [], "range")
    assert seen(rx.plot.bifurcation_diagram(branch)) >= {f"{SEEN[name]} axis", *SEEN.values()}
    folds = dataclasses.replace(branch, parameters=along | {name: np.array([3.0, 4.0])})
    assert seen(rx.plot.fold_curve(folds)) >= {f"{SEEN[name]} axis", SEEN[name]}


@pytest.mark.parametrize("status", OSCILLATIONS)
def test_every_oscillation_is_drawn_as_a_result(seen, status):
    plane = swept(r=range(6), c=range(6))
    plane.status[:] = status
    ax = rx.plot.phase_diagram(plane)
    assert ([it.get_text() for it in ax.texts], ax.get_legend()) == (["oscillating"], None)
    assert "not converged" not in seen(rx.plot.trajectory(plane.isel(c=0)))


def test_a_strategy_called_oscillating_keeps_its_region():
    plane = swept(r=range(6), c=range(6)).assign_coords(strategy=["oscillating", *NAMES[1:]])
    plane["phase"] = xr.full_like(plane.status, "oscillating")
    assert [it.get_text() for it in rx.plot.phase_diagram(plane).texts] == ["oscillating"]
