"""No name that a user chooses changes how a result is saved or drawn.

The game has a parameter for every name that any kind uses, so each analysis compiles only once.
"""

import dataclasses
import functools
import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import replijax as rx
from replijax.cli.configs.repeating import SETTINGS, options_of
from replijax.plot.any_result import PLOTS
from replijax.results.kinds import BY_CLASS, KINDS, TAG, kind_of, origin_of
from replijax.storage.objects import CLASSES

RESERVED = sorted({name for kind in KINDS.values() for name in kind.reserved})
# What a result has as an attribute, or as a field of its class.
FIELDS = {name for cls in CLASSES.values() for name in cls.__annotations__}
ATTRIBUTES = {"game", "population", "parameters", "settings", "survival", "sources", "to_dataset"}
NAMES = sorted({*RESERVED, *FIELDS, *ATTRIBUTES, "destination"})
PARAMETERS = [*RESERVED, "destination"]
FIELDS_OF_GAME = ["plain", "other", *PARAMETERS]


def payoffs(game, counts):
    """Every parameter has the same effect."""
    return [sum(getattr(game, name) for name in FIELDS_OF_GAME), 0.5 + counts[0]]


Named = dataclasses.make_dataclass(
    "Named",
    [*((name, float, 0.0) for name in FIELDS_OF_GAME), ("group_size", int, 2)],
    bases=(rx.Game,),
    namespace={"strategies": ("C", "D"), "payoffs": payoffs},
    frozen=True,
)
MAP, MORAN = rx.Replicator(Named(), nu=0.01), rx.Moran(Named(), size=4, nu=0)
PAIRS = rx.Replicator(rx.games.PublicGoods(group_size=2))
VALUES = [0.25, 2.0]


def branch(name, cls=rx.Branch, **more):
    states, stable = np.array([[0.2, 0.8], [0.6, 0.4]]), np.full(2, "stable")
    return cls(MAP, {name: np.array(VALUES)}, states, states, stable, [], "range", **more)


def cycles(name):
    ends = np.array([[0.1, 0.7], [0.5, 0.3]])
    return branch(name, rx.CycleBranch, periods=np.array([2, 2]), lowest=ends, highest=ends + 0.2)


def scan(name):
    return rx.Scan(MAP, name, [branch(name), cycles(name)], [], xr.Dataset(), [], {}).to_dataset()


ON_A_GRID = {
    "sweep": lambda name: rx.sweep(MAP, {name: VALUES}, steps=2),
    "basins": lambda name: rx.basins(MAP, {name: VALUES}, starts=2, threads=1),
    "waiting_time": lambda name: rx.waiting_time(MORAN, [2, 2], "C==0 or D==0", {name: VALUES}),
    "threshold": lambda name: rx.threshold(
        MORAN, "other", (-4, 4), grid={name: VALUES}, survives="C", steps=50, runs=120, threads=1
    ),
}
ALONG = {
    **ON_A_GRID,
    "hysteresis": lambda name: rx.hysteresis(MAP, name, VALUES),
    "orbit_diagram": lambda name: rx.orbit_diagram(MAP, name, VALUES, starts=1),
    "phase_boundaries": lambda name: rx.phase_boundaries(
        MAP, {name: VALUES, "other": (0, 0.1)}, resolution=1, tolerance=1
    ),
    "branch": branch,
    "cycle_branch": cycles,
    "scan": scan,
}
OTHERS = {
    "simulation": lambda: rx.simulate(PAIRS, 3),
    "equilibrium": lambda: rx.equilibria(PAIRS)[0].to_dataset(),
    "stationary_distribution": lambda: rx.stationary_distribution(MORAN.replace(nu=0.1)),
    "selection_gradient": lambda: rx.selection_gradient(MORAN),
    "fixation_probabilities": lambda: rx.fixation_probabilities(MORAN),
    "rare_mutation_distribution": lambda: rx.rare_mutation_distribution(MORAN),
}


@functools.cache
def sample(kind):
    """A result of this kind, as xarray, with names that nothing else uses."""
    if kind in OTHERS:
        return OTHERS[kind]()
    result = ALONG[kind]("plain")
    return result if isinstance(result, xr.Dataset) else result.to_dataset()


def picture(result, **options):
    """The lines, areas and markers that `draw` makes, without any text."""
    figure = np.ravel(rx.plot.draw(result, **options))[0].figure
    plt.close(figure)
    return [
        (
            [(line.get_marker(), line.get_xydata().tobytes()) for line in ax.lines],
            [type(it) for it in (*ax.collections, *ax.patches, *ax.images)],
        )
        for ax in figure.axes
    ]


def table(result, folder):
    rx.save(result, folder / "a.csv")
    return pd.read_csv(folder / "a.csv")


def test_the_upper_layers_have_every_class_plot_and_command_that_the_table_names():
    assert set(BY_CLASS) == set(CLASSES) - {"Status"}
    assert all(getattr(rx, name) is CLASSES[name] for name in BY_CLASS)
    assert {kind.plot for kind in KINDS.values()} == set(PLOTS)
    assert {kind.command for kind in KINDS.values()} - {""} == set(SETTINGS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*ALONG, *OTHERS])
def test_a_result_has_its_tag_and_only_names_that_its_kind_reserves(kind):
    result = sample(kind)
    assert result.attrs[TAG] == kind == kind_of(result).name
    if isinstance(result, xr.Dataset):
        own = {*result.variables, *result.dims} - {"plain", "other"}
        assert own - {"point"} <= set(KINDS[kind].reserved)
        assert kind_of(result.drop_attrs()).name == kind


def along(kind, name):
    """The sample of this kind, with its parameter called so. Renaming an axis saves the work."""
    if "plain" in sample(kind).dims and name not in KINDS[kind].reserved:
        return sample(kind).rename(plain=name)
    if kind in ON_A_GRID:
        with pytest.raises(rx.InputError, match=f"call the axis 'game.{name}'"):
            ALONG[kind](name)
        return sample(kind).rename(plain=f"game.{name}")
    return ALONG[kind](name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALONG)
def test_a_parameter_of_any_name_is_saved_and_drawn_alike_or_refused(kind, tmp_path):
    expected, drawn = table(sample(kind), tmp_path), picture(sample(kind))
    for name in PARAMETERS:
        result = along(kind, name)
        found = table(result, tmp_path)
        title = f"game.{name}" if name in KINDS[kind].reserved else name
        for column in set(expected) - {title}:
            assert found[title if column == "plain" else column].equals(expected[column]), name
        assert picture(result) == drawn, name


@pytest.mark.parametrize(
    ("kind", "name"), [("sweep", "game.phase"), ("basins", "game.kind"), ("basins", "frequency")]
)
def test_a_grid_takes_a_full_name_and_one_that_only_other_kinds_reserve(kind, name):
    xr.testing.assert_equal(ALONG[kind](name).rename({name: "plain"}), sample(kind))


@pytest.mark.parametrize("kind", [*ALONG, *OTHERS])
def test_attributes_of_any_name_change_nothing(kind, tmp_path, run):
    plain = sample(kind)
    # The record of the call is ours. Whoever replaces it loses what it said, and no more.
    for names in (set(NAMES) - set(plain.attrs), NAMES):
        noted = plain.assign_attrs(dict.fromkeys(names, "a note"))
        assert origin_of(noted) == kind_of(noted) == KINDS[kind]
        pd.testing.assert_frame_equal(table(noted, tmp_path), table(plain, tmp_path))
        assert picture(noted) == picture(plain) or (kind == "threshold" and "settings" in names)
    rx.save(noted, "a.nc")
    assert rx.load("a.nc").attrs.items() >= noted.attrs.items()
    assert run("info a.nc")[::2] == (0, "")


def share(population, state):
    return state[0]


@pytest.mark.parametrize(
    ("kind", "analysis"),
    [
        ("sweep", lambda **it: rx.sweep(PAIRS, {"r": [1, 3]}, steps=2, **it)),
        ("simulation", lambda **it: rx.simulate(PAIRS, 3, **it)),
    ],
)
def test_observables_of_any_name_are_saved_and_drawn_alike_or_refused(
    kind, analysis, run, tmp_path
):
    free = [name for name in NAMES if name not in KINDS[kind].reserved and name != "code"]
    for name in KINDS[kind].reserved:
        with pytest.raises(rx.InputError, match=f"has a '{name}' already"):
            analysis(observe={name: share})
    plain, result = analysis(), analysis(observe=dict.fromkeys(free, share))
    found = table(result, tmp_path)
    pd.testing.assert_frame_equal(found.drop(columns=free), table(plain, tmp_path))
    assert all(found[name].equals(found.C) for name in free)
    assert picture(result) == picture(plain)
    assert kind_of(result.drop_attrs()).name == kind
    assert kind_of(result[free]).name == "numbers"
    assert {kind_of(result[name]).name for name in free} == {"numbers"}
    rx.save(result, "a.nc")
    assert run("info a.nc")[1].startswith("PublicGoods, Replicator: ")
    assert options_of(result)["command"] == KINDS[kind].command


def test_a_table_holds_observables_of_any_shape_under_titles_that_differ(tmp_path):
    observe = {
        "moments": lambda _, x: x[0] ** jnp.arange(1, 4),
        "products": lambda _, x: jnp.outer(x, jnp.arange(3.0)),
        "squares": lambda _, x: x**2,
        "moments_0": lambda _, x: 7.0,
        "C": lambda _, x: 8.0,
        "frequency_C": lambda _, x: 9.0,
    }
    result = rx.sweep(PAIRS, {"r": [1, 3]}, steps=2, observe=observe)
    found, (c, d) = table(result, tmp_path), result.frequency.values.T
    expected = {"frequency_C_": c, "D": d, "moments_0": 7, "C": 8, "frequency_C": 9}
    expected |= {"moments_0_": c, "moments_1": c**2, "moments_2": c**3}
    expected |= {"squares_C": c**2, "squares_D": d**2}
    expected |= {f"products_{i}_{j}": j * x for i, x in enumerate((c, d)) for j in range(3)}
    assert set(found) - set(expected) == {"r", "phase", "status", "steps", "residual"}
    for title, values in expected.items():
        np.testing.assert_allclose(found[title], values, rtol=1e-13, err_msg=title)
    assert "products_1_2" in table(result[["moments", "products"]], tmp_path)
    with pytest.raises(rx.InputError, match="also an axis of the observable moments"):
        rx.sweep(PAIRS, {}, observe=observe | {"moments_axis_0": share})


def test_an_observable_is_never_taken_for_a_standard_error():
    observe = {"standard_error": lambda _, counts: 5.0}
    runs = rx.sweep(MORAN, {"plain": VALUES}, steps=3, replicates=4, observe=observe)
    pooled = rx.pool_replicates(runs)
    np.testing.assert_array_equal(pooled.standard_error, [5, 5])
    np.testing.assert_allclose(pooled.standard_error_, runs.frequency.std("replicate", ddof=1) / 2)
    band = rx.plot.draw(runs).collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(band.max(), (pooled.frequency + pooled.standard_error_)[:, 0].max())
    plt.close()


@pytest.mark.parametrize(
    ("kind", "change", "drawn_as"),
    [
        ("sweep", lambda it: it.where(it.phase == "C"), "sweep"),
        ("sweep", lambda it: xr.concat([it, it], pd.Index([0, 1], name="time")), "sweep"),
        ("sweep", lambda it: rx.label_phases(it.isel(plain=0), {"C": 0.1}), "sweep"),
        ("sweep", lambda it: it.rename(plain="direction").drop_attrs(), "sweep"),
        ("sweep", lambda it: it.set_coords("status").frequency, "sweep"),
        ("sweep", lambda it: it[["frequency"]] * 2, "numbers"),
        ("sweep", lambda it: it.assign_attrs({TAG: "of a later release"}), "sweep"),
        ("simulation", lambda it: it.frequency, "simulation"),
        ("simulation", lambda it: it.isel(time=-1), "numbers"),
        ("hysteresis", lambda it: it.frequency, "hysteresis"),
        ("hysteresis", lambda it: it.sel(direction="up"), "sweep"),
        ("orbit_diagram", lambda it: it[["frequency", "status"]], "sweep"),
        ("basins", lambda it: it[["fraction"]], "numbers"),
        ("branch", lambda it: it[["state", "stability"]], "equilibrium"),
        ("branch", lambda it: it.rename(plain="mu"), "branch"),
        ("cycle_branch", lambda it: it.drop_attrs(), "cycle_branch"),
        ("scan", lambda it: it.drop_vars("branch"), "cycle_branch"),
        ("threshold", lambda it: it.drop_attrs(), "threshold"),
        ("stationary_distribution", lambda it: it.frequency, "numbers"),
    ],
)
def test_what_a_user_makes_of_a_result_is_still_saved_and_drawn(kind, change, drawn_as, tmp_path):
    part = change(sample(kind))
    rx.save(part, tmp_path / "a.nc")
    assert kind_of(part).name == kind_of(rx.load(tmp_path / "a.nc")).name == drawn_as
    assert any(picture(part)[0])
    assert len(table(part, tmp_path))


def test_a_part_of_one_kind_gets_no_config_of_another():
    with pytest.raises(rx.InputError, match="no command makes"):
        options_of(sample("hysteresis").sel(direction="up"))


@pytest.mark.parametrize("axis", ["time", "direction", "seed", "snapshot_time"])
def test_the_config_of_a_sweep_has_an_axis_of_any_name(axis):
    sources = json.dumps({"game": "mine.py:Named"})
    game = dataclasses.make_dataclass("Named", [("seed", float, 0.0)], bases=(Named,), frozen=True)
    result = rx.sweep(rx.Moran(game(), size=4), {axis: VALUES}, steps=1, seed=3)
    options = options_of(result.assign_attrs(sources=sources))
    assert (options["command"], options["seed"]) == ("sweep", 3)
    assert options["game.seed" if axis == "seed" else axis] == VALUES
    assert "snapshots" not in options


def test_a_loaded_branch_of_a_users_game_still_knows_whose_parameter_it_has(tmp_path):
    rx.save(branch("state"), tmp_path / "a.nc")
    assert rx.load(tmp_path / "a.nc").to_dataset()["game.state"].values.tolist() == VALUES
