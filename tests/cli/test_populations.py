from pathlib import Path

import pandas as pd
import pytest

from tests.cli.test_games import MY_GAME

MODEL = f"""{MY_GAME}
print("the file ran")

@dataclass(frozen=True, kw_only=True)
class Damped(rx.Replicator):
    game: rx.Game
    inertia: float = 0.0

    def stepper(self, dtype):
        step = super().stepper(dtype)
        return lambda state: self.inertia * state + (1 - self.inertia) * step(state)

@dataclass(frozen=True, kw_only=True)
class Stepped(rx.Replicator):
    steps: float

class Bare(rx.Replicator):
    inertia: float = 0.0

@dataclass(frozen=True)
class Gameless(rx.populations.Population):
    inertia: float = 0.0
"""
BOTH = "--game model.py:Race --population ./model.py:Damped"


@pytest.fixture(autouse=True)
def model(run):
    Path("model.py").write_text(MODEL)


def test_a_field_is_an_option_that_changes_the_dynamics(run):
    gains = []
    for inertia in (0, 0.75):
        assert run(f"simulate {BOTH} --inertia {inertia} --steps 1 --out a.csv")[0] == 0
        gains.append(pd.read_csv("a.csv").hare[1] - 0.5)
    assert gains[0] > 0.2
    assert gains[1] == pytest.approx(gains[0] / 4)


@pytest.mark.parametrize("command", ["sweep", "simulate", "basins", "bifurcate"])
def test_each_command_runs_the_file_once_and_afresh(run, command):
    for default in ("0.0", "0.5"):
        Path("model.py").write_text(MODEL.replace("tia: float = 0.0", f"tia: float = {default}"))
        code, output, _ = run(f"{command} {BOTH} --help")
        assert (code, output.count("the file ran")) == (0, 1)
        assert f"--inertia X [X ...] (default: {default})" in " ".join(output.split())


def test_two_files_of_one_name_are_both_run(run):
    Path("other").mkdir()
    Path("other/model.py").write_text(MODEL)
    output = run("sweep --game model.py:Race --population other/model.py:Damped --help")[1]
    assert output.count("the file ran") == 2


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("other.py:Damped", "names no population; write an existing file.py:ClassName"),
        ("model.py", "names no population; write an existing file.py:ClassName"),
        ("model.py:Dampd", "Did you mean 'Damped'"),
        ("model.py:Race", "is no population; name a subclass of rx.MapPopulation"),
        ("model.py:Bare", "put @dataclass(frozen=True) on it"),
        ("model.py:Gameless", "make `game: rx.Game` its first field"),
        ("model.py:Stepped", "give --population.steps"),
    ],
)
def test_a_mistake_gets_one_line_with_its_remedy(refused, name, remedy):
    Path("model.py").write_text(MODEL.replace('print("the file ran")', ""))
    assert remedy in refused(f"simulate --population {name}")
