import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import replijax as rx
from tests.models import mixed


@pytest.fixture(scope="module")
def plane():
    return rx.sweep(mixed(), {"r": np.linspace(11, 1, 40), "rho": np.linspace(1, 8, 30)})


def test_each_phase_is_labelled_inside_its_region(plane):
    ax = plt.subplots()[1]
    assert rx.plot.phase_diagram(plane, ax=ax) is ax
    assert sorted(text.get_text() for text in ax.texts) == ["C", "D", "PC", "PD"]
    for text in ax.texts:
        r, rho = text.get_position()
        assert plane.phase.sel(r=r, rho=rho, method="nearest") == text.get_text()


def test_unconverged_cells_are_marked(plane):
    marked = plane.copy(deep=True)
    marked.status[:3, 0] = "max_steps"
    legend = rx.plot.phase_diagram(marked, x="rho").get_legend()
    assert [text.get_text() for text in legend.texts] == ["not converged (3)"]


def test_densities_show_each_strategy(plane):
    panels = rx.plot.densities(plane)
    assert [panel.get_title() for panel in panels] == ["PC", "C", "PD", "D"]
    expected = plane.frequency.sel(strategy="PD").sortby("r").T
    np.testing.assert_array_equal(panels[2].collections[0].get_array(), expected)


def test_a_trajectory_has_the_papers_colours():
    run = rx.simulate(mixed(), 10)
    pc, c, pd, d = lines = rx.plot.trajectory(run).lines
    np.testing.assert_array_equal(pd.get_ydata(), run.frequency.sel(strategy="PD"))
    rgb = {line: np.array(plt.cm.colors.to_rgb(line.get_color())) for line in lines}
    assert [rgb[line].argmax() for line in lines] == [2, 2, 0, 0]
    assert rgb[pc].sum() < rgb[c].sum()
    assert rgb[pd].sum() < rgb[d].sum()


def test_the_wrong_number_of_axes_is_explained(plane):
    with pytest.raises(rx.InputError, match="shows 2 axes"):
        rx.plot.phase_diagram(plane.isel(r=0))


def test_a_third_axis_gives_panels_and_scales_are_as_asked():
    population = rx.Replicator(rx.games.PublicGoods(group_size=2))
    grid = {"r": [1, 2, 3, 4], "nu": np.geomspace(1e-4, 0.1, 4), "c": [1, 2]}
    cube = rx.sweep(population, grid, steps=2, observe="mean_payoff")
    panels = rx.plot.phase_diagram(cube, xscale="log", yscale="linear")
    assert [(it.get_title(), it.get_xscale(), it.get_yscale()) for it in panels] == [
        (f"c = {c}", "log", "linear") for c in (1, 2)
    ]
    assert len(rx.plot.densities(cube)) == 4
    assert len(rx.plot.trajectory(cube.isel(nu=0))) == 2
    [first, _] = rx.plot.densities(cube, observable="mean_payoff")
    assert first.get_yscale() == "log"
    np.testing.assert_array_equal(first.collections[0].get_array(), cube.mean_payoff[..., 0].T)


@pytest.mark.parametrize("name", sorted(set(rx.plot.__all__) - {"colors", "save"}))
def test_a_wrong_first_argument_says_what_to_pass(name):
    plot = getattr(rx.plot, name)
    first, *others = inspect.signature(plot).parameters.values()
    wrong = (
        xr.Dataset()
        if first.name in ("population", "model")
        else rx.Replicator(rx.games.PublicGoods())
    )
    with pytest.raises(rx.InputError, match=type(wrong).__name__):
        plot(wrong, *["C" for it in others if it.default is it.empty])
