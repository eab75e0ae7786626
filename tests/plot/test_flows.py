import numpy as np
import pytest

import replijax as rx


def dots(ax):
    return [line.get_markerfacecolor() for line in ax.lines if line.get_marker() == "o"]


def test_a_simplex_marks_each_equilibrium_by_its_stability():
    ax = rx.plot.simplex(rx.games.Matrix(np.diag([1, 2, 3])))
    assert dots(ax) == ["black"] * 3 + ["darkgrey"] * 3 + ["white"]


def test_each_face_of_a_tetrahedron_is_named():
    panels = rx.plot.tetrahedron(rx.Moran(rx.games.Matrix(np.eye(4), list("abcd")), 30))
    assert ["".join(text.get_text() for text in ax.texts) for ax in panels] == [
        "abc",
        "abd",
        "acd",
        "bcd",
    ]


def test_the_gradient_of_selection_of_a_finite_coordination_game():
    ax = rx.plot.gradient_of_selection(rx.PairwiseComparison(rx.games.Matrix(np.eye(2)), 11))
    k = np.arange(12)
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), k * (11 - k) / 110 * np.tanh((2 * k - 11) / 20), atol=1e-14
    )
    assert dots(ax) == ["black", "black", "white"]


def test_an_invasion_diagram_points_at_the_invader():
    ax = rx.plot.invasion_diagram(rx.PairwiseComparison(rx.games.PublicGoods(), 100))
    assert [text.get_text() for text in ax.texts[:2]] == ["C\n0.0%", "D\n100.0%"]
    [arrow] = ax.patches[2:]
    assert arrow.get_path().vertices[0, 0] < 0 < ax.patches[1].center[0]


def test_the_wrong_number_of_strategies_names_the_right_plot():
    with pytest.raises(rx.InputError, match="tetrahedron for 4"):
        rx.plot.simplex(rx.games.PunishingInstitutions())


def test_the_shading_of_a_small_population_keeps_the_games_symmetry():
    ax = rx.plot.simplex(rx.Moran(rx.games.Matrix(np.eye(3)), 8))
    speed = ax.collections[0].get_array()
    np.testing.assert_allclose(speed, speed[:, ::-1], atol=1e-6)
    assert len(np.unique(speed.round(6))) > 1000
