"""A user's field keeps its plain name beside an option that came after the first release."""

import dataclasses
import pickle

import pytest

import replijax as rx
from replijax.cli.shared_flags import LATER_OPTIONS, with_owners
from replijax.populations.structured._options import Options

GAME = """
from dataclasses import dataclass
import replijax as rx

@dataclass(frozen=True)
class Own(rx.Game):
    {name}: {kind} = {default}
    group_size: int = 2
    strategies = ("a", "b")

    def payoffs(self, counts):
        return [self.{name} + 0 * counts[0], 1.0]
"""
OWN = "--game own.py:Own"


def game_with(name):
    defined = {"__name__": __name__}
    exec(GAME.format(name=name, kind="float", default=2.0), defined)
    return defined["Own"]()


@pytest.fixture
def write_game(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, kind="float", default=2.0):
        (tmp_path / "own.py").write_text(GAME.format(name=name, kind=kind, default=default))

    return write


@pytest.mark.parametrize("name", Options._fields)
def test_on_a_lattice_the_plain_name_and_the_full_one_are_the_games(name):
    lattice = rx.Lattice(game_with(name), side=5)
    for spelling in (name, f"game.{name}"):
        changed = lattice.replace(**{spelling: 3.0})
        assert getattr(changed.game, name) == 3
        assert getattr(changed, name) == getattr(lattice, name)
        for parameters in (changed.parameters, pickle.loads(pickle.dumps(changed.parameters))):
            assert parameters[spelling] == parameters.get(spelling) == 3
            assert spelling in parameters
    assert lattice.replace(**changed.parameters) == changed


def test_a_name_that_both_always_had_needs_its_owner():
    for population, name in [
        (rx.Lattice(game_with("beta"), side=5), "beta"),
        (rx.Network(game_with("rule"), [[0, 1], [1, 0]]), "rule"),
    ]:
        with pytest.raises(rx.InputError, match=f"write 'game.{name}' or 'population.{name}'"):
            population.replace(**{name: 3.0})


def subclass_with(name, kind, default):
    return dataclasses.make_dataclass(
        "Own", [(name, kind, default)], bases=(rx.Lattice,), frozen=True
    )


@pytest.mark.parametrize("name", Options._fields)
@pytest.mark.parametrize("default", [0.5, "weekly"])
def test_a_subclass_may_use_the_name_of_an_option_for_something_else(name, default):
    lattice = subclass_with(name, type(default), default)(rx.games.SocialDilemma(), side=5)
    assert lattice.parameters[name] == default
    assert lattice._scoring == rx.Lattice(lattice.game, side=5)._scoring
    assert lattice._options == Options()


def test_a_subclass_may_change_the_default_of_an_option():
    lattice = subclass_with("rule", str, "best")(rx.games.PublicGoods(), side=5)
    assert lattice._ignores("beta") == "the rule best has no strength of selection"


@pytest.mark.parametrize("flag", ["rule", pytest.param("game.rule", marks=pytest.mark.slow)])
def test_a_command_names_the_axis_as_it_was_typed_and_its_config_repeats_it(
    flag, run, write_game, tmp_path
):
    write_game("rule")
    model = f"{OWN} --population lattice --side 5 --nu 0 --steps 20"
    assert run(f"sweep {model} --{flag} -9 9 --out first.nc")[0] == 0
    assert rx.load("first.nc").phase.to_series().to_dict() == {-9: "b", 9: "a"}
    (tmp_path / "again.toml").write_text(run("info first.nc --config")[1])
    assert run("--config again.toml --out again.nc")[0] == 0
    assert rx.load("first.nc").phase.dims == rx.load("again.nc").phase.dims == (flag,)


def test_the_lattices_own_rule_is_still_checked_against_the_other_flags(refused, write_game):
    write_game("rule")
    line = f"sweep {OWN} --population lattice --population.rule best linear --beta 2 --steps 1"
    assert "--beta has no effect" in refused(line)


@pytest.mark.slow
@pytest.mark.parametrize("name", LATER_OPTIONS["sweep"])
def test_a_sweep_takes_the_plain_flag_of_a_later_option_as_the_games(name, run, write_game):
    write_game(name)
    flag = name.replace("_", "-")
    for spelling in (flag, f"game.{flag}"):
        assert run(f"sweep {OWN} --{spelling} -9 9 --steps 20 --out swept.nc")[0] == 0
        assert rx.load("swept.nc").phase.sel({name: [-9, 9]}).values.tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("name", "line", "is_the_games"),
    [
        ("observe", "simulate --observe=0.3", True),
        ("observe", "simulate --observe mean_payoff mine=own.py:f", False),
        ("xscale", "sweep --xscale log", False),
        ("refine", "sweep --refine 0.5", True),
        ("refine", "sweep --refine 3", False),
        ("refine_tolerance", "sweep --refine-tolerance 0.2 --refine 3", False),
        ("coordinator", "sweep --coordinator 0:1:5", True),
        ("coordinator", "sweep --coordinator node1:9876", False),
        ("samples", "bifurcate --samples 4", True),
        ("samples", "bifurcate --samples 4 --scan", False),
        ("seed", "bifurcate --seed 0:1", True),
        ("seed", "sweep --seed 4", False),
        ("link_distance", "basins --link-distance 1 2", True),
        ("rule", "sweep --xscale lgo", False),
    ],
)
def test_the_values_decide_whose_flag_it_is(name, line, is_the_games, write_game):
    write_game(name)
    expected = line.replace("--", "--game.", 1) if is_the_games else line
    assert with_owners(f"{line} {OWN}".split()) == f"{expected} {OWN}".split()


@pytest.mark.slow
def test_a_flag_of_the_game_can_be_turned_off(run, write_game):
    write_game("distributed", "bool", True)
    assert run(f"sweep {OWN} --no-distributed --steps 20 --out swept.nc")[0] == 0
    assert rx.load("swept.nc").phase == "b"


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_a_flag_that_both_could_take_is_the_commands_with_a_warning(run, write_game):
    write_game("refine")
    code, _, errors = run(f"sweep {OWN} --refine 1 --beta 1:2:5 --steps 20 --out swept.nc")
    assert code == 0
    assert "write --game.refine" in errors
    assert "inferred" in rx.load("swept.nc").status
