"""Results with one variable a block: in stores, on a cluster, in files, plots and the shell."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import replijax as rx
from replijax.cli import main
from tests.spaces import models
from tests.spaces.models import START, Commons

pytestmark = pytest.mark.slow

FLOW = Commons(nu=0.02)
GRID = {"reward": np.linspace(1.5, 2.5, 3), "start.resource": [0.2, 0.7]}


@pytest.fixture(scope="module")
def swept():
    return rx.sweep(FLOW, GRID)


def test_a_value_of_the_start_is_an_axis():
    grid = {"start.resource": [0.2, 0.7], "start.C": [0.1, 0.3]}
    result = rx.sweep(FLOW, grid, steps=0)
    assert result.resource.values.tolist() == [[0.2, 0.2], [0.7, 0.7]]
    np.testing.assert_allclose(result.users, [[[0.1, 0.9], [0.3, 0.7]]] * 2)


def test_the_other_strategies_of_a_start_keep_their_proportions():
    game = rx.games.Matrix(np.eye(3), ["a", "b", "c"])
    for population in (rx.Replicator(game), rx.Moran(game, 100)):
        result = rx.sweep(population, {"start.a": [0, 0.6]}, start=[0.2, 0.2, 0.6], steps=0)
        np.testing.assert_allclose(result.frequency, [[0, 0.25, 0.75], [0.6, 0.1, 0.3]])


def test_an_observable_gets_the_state_by_block(swept):
    result = rx.sweep(FLOW, GRID, observe={"stock": lambda _, state: 2 * state["resource"]})
    assert result.status.values[:, 0].tolist() == ["converged", "converged", "cycle"]
    np.testing.assert_allclose(result.stock, 2 * swept.resource, atol=2e-4)
    with pytest.raises(rx.InputError, match="has no mean_payoff"):
        rx.sweep(FLOW, GRID, observe="mean_payoff")


def test_a_store_resumes_and_notices_another_space(swept, tmp_path):
    store = tmp_path / "commons.zarr"
    xr.testing.assert_equal(rx.sweep(FLOW, GRID, store=store, chunk_size=2), swept)
    (store / "resource" / "c.1.0").unlink()
    with pytest.raises(rx.InputError, match="damaged"):
        rx.load(store)
    xr.testing.assert_equal(rx.sweep(FLOW, GRID, store=store), swept)
    wider = rx.Space(users=rx.Simplex("C", "D"), resource=rx.Interval(0, 2))
    other = type("Commons", (Commons,), {"space": wider})(nu=0.02)
    with pytest.raises(rx.InputError, match="the space"):
        rx.sweep(other, GRID, start={"resource": 0.5}, store=store)


def test_a_refined_sweep_follows_an_interval_too(tmp_path):
    """The phase never changes here, but the resource rises from 1/9 to 1/3."""
    grid = {"reward": np.linspace(0.5, 1.9, 17)}
    refined = rx.sweep(FLOW, grid, refine=4, refine_tolerance=0.04, store=tmp_path / "r.zarr")
    assert 2 < (refined.status == "converged").sum() < 17
    np.testing.assert_allclose(refined.resource, rx.sweep(FLOW, grid).resource, atol=0.003)


def test_a_cluster_gives_the_same(swept):
    from distributed import Client

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(processes=False, n_workers=1, **options) as client:
        xr.testing.assert_equal(rx.sweep(FLOW, GRID, client=client), swept)


def test_phases_are_named_afresh_by_survival(swept):
    assert set(swept.phase.values.flat) == {"D"}
    assert set(rx.label_phases(swept, {"C": 0.3}).phase.values.flat) == {"C"}


def test_each_kind_of_result_is_saved_loaded_and_drawn(swept, tmp_path):
    orbit = rx.periodic_orbit(FLOW.replace(reward=2.5))
    results = [
        swept,
        rx.simulate(FLOW, 3, start=START),
        rx.equilibria(FLOW, starts=100),
        rx.continuation(FLOW, "reward", (1.5, 2.5)),
        orbit,
        rx.continue_cycle(FLOW, "reward", (2.4, 2.6), orbit),
        rx.hysteresis(FLOW, "reward", [1, 1.5]),
        rx.basins(FLOW, starts=4),
    ]
    for number, result in enumerate(results):
        rx.save(result, tmp_path / f"{number}.nc")
        loaded = rx.load(tmp_path / f"{number}.nc")
        assert type(loaded) is type(result)
        for name, it in (("before", result), ("after", loaded)):
            rx.save(it, tmp_path / f"{name}.csv")
        table = pd.read_csv(tmp_path / "after.csv")
        pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "before.csv"))
        np.testing.assert_allclose(table.users_C + table.users_D, 1)
        assert table.resource.between(0, 1).all()
        assert np.ravel(rx.plot.draw(loaded))[0].has_data()
        plt.close("all")


def test_the_table_of_equilibria():
    found = rx.equilibria(Commons(), starts=100)
    focus = found.to_dataframe().iloc[0]
    assert (focus["resource"], focus["stability"]) == (pytest.approx(3 / 11), "stable")
    assert focus["eigenvalue 1"].real == pytest.approx(-2 / 33)
    assert "<td>-0.06061 ± 0.6937i</td>" in found._repr_html_()


def test_a_portrait_has_its_nullclines_its_equilibria_and_its_orbit():
    ax = rx.plot.phase_portrait(Commons(), orbits=[START], duration=200)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("users.C", "resource")
    of_users, of_resource = (it.get_paths()[0].vertices.T for it in ax.collections[-2:])
    np.testing.assert_allclose(of_users[1], 0.5 / (1.5 + of_users[0]), atol=1e-3)
    np.testing.assert_allclose(of_resource[0], 1 / 3, atol=1e-3)
    orbit, *dots = ax.lines
    np.testing.assert_allclose(
        orbit.get_xydata()[[0, -1]], [[0.3, 0.7], [1 / 3, 3 / 11]], atol=1e-4
    )
    [stable] = [it.get_xydata() for it in dots if it.get_markerfacecolor() == "black"]
    np.testing.assert_allclose(stable, [[1 / 3, 3 / 11]])
    with pytest.raises(rx.InputError, match="cannot vary apart"):
        rx.plot.phase_portrait(Commons(), "C", "D")
    plt.close("all")


def test_any_block_is_drawn_in_its_own_range(swept):
    prey = rx.simulate(models.Prey(prey_unit=1e9), 0, start={"prey": 2e9})
    panels = rx.plot.trajectory(prey)
    assert [it.get_ylabel() for it in panels] == ["prey", "predators"]
    assert panels[0].get_ylim()[1] > 2e9
    of_users, of_resource = (it.collections[0] for it in rx.plot.densities(swept))
    assert of_users.get_clim() == (0, 1)
    assert of_resource.get_clim() == (swept.resource.min(), swept.resource.max())
    branch = rx.continuation(FLOW, "reward", (1.5, 1.8))
    [line] = rx.plot.bifurcation_diagram(branch, "resource").lines
    np.testing.assert_array_equal(line.get_ydata(), branch.states["resource"])
    plt.close("all")


def test_the_command_line(swept, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(models.__file__.removesuffix("models.py"))
    store = str(tmp_path / "run.zarr")
    model = ["--population", "models.py:Commons", "--nu", "0.02"]
    axes = ["--reward", "1.5:2.5:3", "--start.resource", "0.2", "0.7"]
    picture = ["--plot", str(tmp_path / "phases.png"), "--densities", str(tmp_path / "maps.png")]
    assert not main(["sweep", *model, *axes, "--out", store, *picture])
    xr.testing.assert_equal(rx.load(store), swept)
    assert not main(["info", store])
    assert capsys.readouterr().out.count("Commons: 6 cells (3 reward x 2 start.resource)") == 2

    assert not main(["info", store, "--config"])
    (tmp_path / "again.toml").write_text(capsys.readouterr().out)
    assert not main(["--config", str(tmp_path / "again.toml"), "--out", str(tmp_path / "again.nc")])
    xr.testing.assert_equal(rx.load(tmp_path / "again.nc"), swept)

    assert not main(
        ["simulate", *model, "--start", "users=0.3,0.7", "resource=0.7", "--steps", "0"]
    )
    assert "users.C 0.3000, users.D 0.7000, resource 0.7000" in capsys.readouterr().out
