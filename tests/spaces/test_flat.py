"""A space of two simplices and a half-line, against arithmetic that is written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax

from replijax.spaces import logs as lg
from replijax.spaces.factors import HalfLine, Shares
from replijax.spaces.flat import FlatSpace
from replijax.spaces.log_ratios import LogRatios

SPACE = FlatSpace(hosts=Shares("a", "b", "c"), food=HalfLine("food"), parasites=Shares("x", "y"))
STATE = np.array([0.2, 0.7, 0.1, 5.0, 0.6, 0.4])
SIX_LOGS = st.lists(st.floats(-800, 50), min_size=6, max_size=6).map(np.array)

pytestmark = pytest.mark.usefixtures("x64")


def centred_by_hand(logs):
    return np.concatenate([log_softmax(logs[:3]), logs[3:4], log_softmax(logs[4:])])


@given(SIX_LOGS, SIX_LOGS)
def test_each_simplex_is_centred_apart_and_a_half_line_is_left_alone(logs, change):
    with jax.enable_x64(True):
        for found in (SPACE.centred(logs), SPACE.centred(jnp.asarray(logs))):
            np.testing.assert_allclose(found, centred_by_hand(logs), atol=1e-12)
        moved = SPACE.moved(jnp.asarray(logs), jnp.asarray(change))
        np.testing.assert_allclose(moved, centred_by_hand(logs + change), atol=1e-12)


def test_what_is_absent_stays_absent():
    logs = lg.log_of(jnp.array([0.5, 0, 0.5, 0, 1, 0]))
    moved = np.exp(SPACE.moved(logs, jnp.array([np.log(3), 9, 0, 9, 1, 9])))
    np.testing.assert_allclose(moved, [0.75, 0, 0.25, 0, 1, 0], rtol=1e-15)


def test_each_simplex_has_its_own_reference():
    references = SPACE.references(jnp.asarray(STATE))
    assert references.mask.tolist() == [False, True, False, False, True, False]
    assert SPACE.reference_mask(STATE[None]).tolist() == [references.mask.tolist()]
    assert references.relative(jnp.arange(6.0) ** 2).tolist() == [-1, 0, 3, 9, 0, 9]
    gains = references.balanced(jnp.asarray(STATE), jnp.array([1.0, 0, 1.5, 2, 0, 3]))
    np.testing.assert_allclose(gains, [1, -0.5, 1.5, 2, -2, 3])


def test_a_reduced_jacobian_is_that_in_the_free_entries():
    matrix = np.random.default_rng(0).normal(size=(6, 6))

    def in_free_entries(free):
        a, c, food, y = free
        return (matrix @ jnp.array([a, 1 - a - c, c, food, 1 - y, y]))[np.array([0, 2, 3, 5])]

    expected = jax.jacfwd(in_free_entries)(STATE[[0, 2, 3, 5]])
    np.testing.assert_allclose(SPACE.reduced(matrix, STATE), expected)
    completion = SPACE.references(jnp.asarray(STATE)).completion(float)
    np.testing.assert_allclose(SPACE.without_references(matrix @ completion, STATE), expected)
    assert SPACE.dimension == 4
    assert SPACE.dimension_of_face(
        np.array([[1, 0, 1, 0, 1, 0], [1, 1, 1, 1, 0, 1]]) > 0
    ).tolist() == [1, 3]


def test_a_common_shift_is_taken_out_of_each_simplex():
    counted = jnp.array([True, False, True, True, True, True])
    change = SPACE.without_shift(jnp.array([1.0, 9, 3, 7, 4, 10]), counted)
    assert change.tolist() == [-1, 0, 1, 7, -3, 3]


def test_samples_lie_in_the_space_and_reach_every_face():
    random = np.random.default_rng(0)
    for states in (SPACE.sample(random, 50), SPACE.cover(random, 200), SPACE.face_centres()):
        np.testing.assert_allclose(states[:, :3].sum(axis=1), 1)
        np.testing.assert_allclose(states[:, 4:].sum(axis=1), 1)
        assert states.min() >= 0
    assert len(np.unique(SPACE.face_centres() > 0, axis=0)) == 7 * 2 * 3


def test_one_simplex_traces_to_the_plain_formulas():
    space = FlatSpace.of_strategies(("a", "b", "c"))

    def centred(logs):
        below_top = logs - jax.lax.stop_gradient(logs.max(axis=0, keepdims=True))
        return below_top - jnp.log(jnp.exp(below_top).sum(axis=0, keepdims=True))

    for ours, plain in ((space.centred, centred), (space.rescaled, lambda x: x / x.sum())):
        assert str(jax.make_jaxpr(ours)(STATE[:3])) == str(jax.make_jaxpr(plain)(STATE[:3]))


@pytest.mark.parametrize(
    ("state", "ratios"),
    [
        ([0.2, 0.7, 0.1, 5, 0.6, 0.4], [5, 0.4 / 0.6, 0.2 / 0.7, 0.1 / 0.7]),
        ([0.2, 0.8, 0, 0, 0, 1], [0.2 / 0.8]),
    ],
)
def test_log_ratios_have_a_reference_in_each_simplex_and_none_on_a_half_line(state, ratios):
    logs = lg.log_on_host(np.array([state]), float)
    face = LogRatios.of(SPACE, logs)
    np.testing.assert_allclose(face.from_logs(logs), np.log([ratios]))
    np.testing.assert_allclose(np.exp(face.to_logs(np.log([ratios]))), [state])
