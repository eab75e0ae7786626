from pathlib import Path

import pandas as pd
import pytest

from tests import own_dynamics

MY_GAME = """
from dataclasses import dataclass
import replijax as rx

@dataclass(frozen=True)
class Race(rx.Game):
    lead: float = 1.0
    seed: float = 0.0
    group_size: int = 2
    strategies = ("hare", "tortoise")

    def payoffs(self, counts):
        return [self.lead, self.seed]
"""


def test_a_users_file_gives_its_parameters_as_options(run, refused):
    Path("my_game.py").write_text(MY_GAME)
    assert run("sweep --game my_game.py:Race --lead 1 3 --game.seed 2 --out a.csv")[0] == 0
    assert pd.read_csv("a.csv").phase.tolist() == ["tortoise", "hare"]
    assert "Did you mean 'Race'" in refused("sweep --game my_game.py:Rase")
    assert "names no game" in refused("sweep --game other.py:Race")
    Path("broken.py").write_text("import missing_module")
    assert "No module named 'missing_module'" in refused("sweep --game broken.py:Race")


def test_the_built_in_games_are_listed(run):
    assert "stag-hunt: A public good" in run("games")[1]


def test_a_matrix_in_the_rare_mutation_limit(run):
    game = "--game matrix --matrix '3 0; 0 2' --strategies a b"
    assert run(f"sweep {game} --population moran --beta 0 1 --out a.csv")[0] == 0
    table = pd.read_csv("a.csv")
    assert table.a.tolist() == pytest.approx([0.5, 1])
    assert table.fixation_a_b[0] == pytest.approx(0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_game_file_as_windows_saves_it_and_after_an_edit(run, refused, encoding):
    for lead, phase in (("3.0", "hare"), ("1.0", "tortoise")):
        Path("RACE.PY").write_text(MY_GAME.replace("1.0", lead), encoding, newline="\r\n")
        assert f"{phase} 100.0%" in run("sweep --game RACE.PY:Race --game.seed 2")[1]
    Path("empty.py").touch()
    assert "defines no game" in refused("sweep --game empty.py:Race")


@pytest.mark.slow
def test_a_users_map_without_nu_runs_in_every_command(run):
    Path("mine.py").write_text(Path(own_dynamics.__file__).read_text())
    model = "--population mine.py:Logit --game public-goods --group-size 2"
    assert "C 50.0%, D 50.0%" in run(f"sweep {model} --r 1 3")[1]
    assert "C 0.6225" in run(f"simulate {model} --steps 2")[1]
    assert "C: 100.0%" in run(f"basins {model} --starts 4")[1]
    assert "no bifurcation" in run(f"bifurcate {model} --beta 1:2")[1]
