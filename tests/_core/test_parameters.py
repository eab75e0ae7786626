"""Names and kinds of parameters, under postponed annotations."""

from __future__ import annotations

import enum
import sys
import typing
from dataclasses import dataclass
from typing import Annotated, Literal, Optional

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import replijax as rx
from tests.models import Snowdrift, mixed


class Mood(enum.Enum):
    CALM = 1
    CROSS = 2


@dataclass(frozen=True)
class Varied(rx.Game):
    cap: Optional[int] = 3  # noqa: UP045
    floor: None | int = None  # noqa: RUF036
    shape: Literal["flat", "steep"] = "flat"
    power: typing.Literal[1, 2] = 1
    mood: Mood = Mood.CALM
    prize: Annotated[float, "a note"] = 1
    bonus: float | None = None
    group_size: int = 2
    strategies = ("a", "b")

    def payoffs(self, counts):
        steep = 2 if self.shape == "steep" else 1
        first = self.prize * steep * self.power * self.mood.value + (self.cap or 0)
        return [first + (0 if self.bonus is None else self.bonus), 0]


def test_kinds_come_from_the_real_annotations():
    game = Varied(cap=4.0, floor=2, shape="STEEP", mood="cross")
    assert (game.cap, game.floor, game.shape, game.mood) == (4, 2, "steep", Mood.CROSS)
    assert type(game.cap) is int
    assert jax.tree.leaves(game) == [1.0]
    assert (Varied(cap=None).cap, Varied(mood=2).mood) == (None, Mood.CROSS)
    for changes, message in [
        ({"shape": "step"}, "'steep'"),
        ({"power": 3}, "1, 2"),
        ({"cap": 1.5}, "whole"),
    ]:
        with pytest.raises(rx.InputError, match=message):
            Varied(**changes)


def test_types_that_are_local_to_a_function_are_read_too():
    from typing import Union

    class Local(enum.Enum):
        ONE = 1

    @dataclass(frozen=True)
    class Inner(Snowdrift):
        choice: Local = Local.ONE
        count: Union[int, None] = 2  # noqa: UP007

    assert jax.tree.leaves(Inner()) == [3.0, 2.0]


@pytest.mark.parametrize(
    ("name", "values", "labels", "payoffs"),
    [
        ("mood", list(Mood), ["CALM", "CROSS"], [4, 5]),
        ("cap", [None, 2], ["None", "2"], [1, 3]),
        ("power", [2, 1], [2, 1], [5, 4]),
        ("bonus", [-1, 1], [-1, 1], [3, 5]),
    ],
)
def test_every_kind_is_an_axis_of_a_store(tmp_path, name, values, labels, payoffs):
    for _ in range(2):
        swept = rx.sweep(
            rx.Replicator(Varied(), nu=0), {name: values}, steps=1, store=tmp_path / "a.zarr"
        )
    assert swept[name].values.tolist() == labels
    np.testing.assert_allclose(np.log(swept.frequency[:, 0] / swept.frequency[:, 1]), payoffs)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: rx.sweep(mixed(), {"r": [2, 6], "game.r": [3, 4]}),
        lambda: rx.sweep(mixed(), {"nu": 0.1, "population.nu": [0, 0.1]}),
        lambda: rx.basins(mixed(), {"game.r": [2, 6], "r": [3, 4]}),
        lambda: rx.phase_boundaries(mixed(), {"r": (1, 2), "game.r": (3, 4)}),
        lambda: rx.optimize(mixed(), lambda x: x[0], ["r", "game.r"]),
        lambda: rx.fit(mixed(), np.eye(4), {"r": None, "game.r": (1, 9)}),
        lambda: mixed().replace(**{"r": 2, "game.r": 3}),
    ],
)
def test_one_parameter_under_two_names_is_refused(attempt):
    with pytest.raises(rx.InputError, match="are one parameter"):
        attempt()


def test_no_spelling_gets_past_a_check(refused):
    game = rx.games.PunishingInstitutions()
    with pytest.raises(rx.InputError, match="neighborhood is the group"):
        rx.sweep(rx.Lattice(game), {"game.group_size": [3, 4]}, steps=1)
    with pytest.raises(rx.InputError, match="rare-mutation limit"):
        rx.sweep(rx.Moran(game), {"population.nu": [0.1, 0.2]})
    assert "given twice" in refused("sweep --r 1 2 --game.r 3")
    assert "rare-mutation limit" in refused("sweep --population moran --population.nu 0.1")
    swept = rx.sweep(mixed(), {"game.r": [2, 6], "rho": [2, 5]})
    assert rx.plot.phase_diagram(swept, x="game.rho", y="r").get_xlabel() == r"$\rho$"


BONUS = 1.0


@dataclass(frozen=True)
class Global(rx.Game):
    t: float = 0.0
    group_size: int = 2
    strategies = ("a", "b")

    def payoffs(self, counts):
        return [1 + jnp.where(self.t == 7, BONUS - 1, 0), 0]


@pytest.mark.parametrize(
    "share_of_a",
    [
        lambda game: rx.sweep(rx.Replicator(game), {}).frequency[0],
        lambda game: rx.simulate(rx.Replicator(game), 9).final_state[0],
        lambda game: rx.fixed_point(rx.Replicator(game)).state[0],
        pytest.param(
            lambda game: rx.continuation(rx.Replicator(game), "beta", (1, 2)).states[0, 0],
            marks=pytest.mark.slow,
        ),
        lambda game: rx.rare_mutation_distribution(rx.Moran(game, size=20))[0],
        lambda game: rx.simulate(rx.Lattice(game, side=4), 9).frequency[-1, 0],
    ],
    ids=["sweep", "simulate", "fixed_point", "continuation", "limit", "lattice"],
)
def test_a_changed_global_is_not_served_from_a_cache(monkeypatch, share_of_a):
    game = Global(t=7)
    assert share_of_a(game) > 0.9
    monkeypatch.setattr(sys.modules[__name__], "BONUS", -1.0)
    assert share_of_a(game) < 0.1


def test_an_array_changed_in_place_is_seen():
    prizes = np.array([1.0, 0.0])

    @dataclass(frozen=True)
    class Closure(Snowdrift):
        def payoffs(self, counts):
            return prizes + 0 * counts

    assert rx.sweep(rx.Replicator(Closure()), {}).phase == "shovel"
    prizes[1] = 2
    assert rx.sweep(rx.Replicator(Closure()), {}).phase == "wait"


def test_a_store_sees_an_edit_that_changes_one_cell(monkeypatch, tmp_path):
    def swept():
        return rx.sweep(rx.Replicator(Global()), {"t": range(1000)}, store=tmp_path / "a.zarr")

    assert swept().equals(swept())
    monkeypatch.setattr(sys.modules[__name__], "BONUS", 1 + 1e-12)
    with pytest.raises(rx.InputError, match="have been edited"):
        swept()
