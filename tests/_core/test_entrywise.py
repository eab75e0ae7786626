"""A function taken apart into single numbers, or cut down to a few entries, gives what JAX does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from replijax._core.devices import entrywise, fusing
from replijax._core.devices.pointwise import Entries, wanted_entries

TABLE = np.array([[0.5, -1, 2], [2, 2, np.nan], [3, -4, 0.25], [1, 0, 3]], np.float32)
FUNCTIONS = {
    "sums": lambda a, i: (a.sum(0), a[2:].max(), a.prod(1), (a > 0).all(0), (a > 2).any()),
    "positions": lambda a, i: (a.argmax(0), a.argmin(1), a[0].argmax()),
    "look-ups": lambda a, i: (a[i], a[i, i - 1], a[:, i], a[jnp.array([i, 0])], a[-i]),
    "scatters": lambda a, i: (a.at[i].set(7), a.at[i, 0].add(1), a.at[:, i].max(a[:, 0])),
    "moves": lambda a, i: (a.T[::-1], a[::2], jnp.roll(a, 1), jnp.tile(a, 2), *jnp.split(a, [1])),
    "products": lambda a, i: (a[0] @ a[2], a[2:] @ a[2:].T, jnp.cumsum(a, 0)),
    "calls": lambda a, i: (jax.nn.softmax(a[0]), jax.nn.relu(a), jax.nn.one_hot(i, 3), jnp.sort(a)),
    "branches": lambda a, i: jax.lax.cond(i > 1, lambda: a[0], lambda: jnp.clip(a[2], 0, 1)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_single_numbers_give_what_arrays_do(name):
    function = FUNCTIONS[name]
    places = np.array([0, 1, 2, 5, -1], np.int32)  # of which one lies outside

    @jax.jit
    def both(place):
        return function(jnp.asarray(TABLE), place), entrywise.call(function, TABLE, place)

    for place in places:
        for expected, found in zip(*map(jax.tree.leaves, both(place)), strict=True):
            assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
            np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_an_argument_that_xla_simplifies_away_does_not_abort_it():
    def function(used, unused):
        return jax.lax.fori_loop(0, 3, lambda _, it: it + jnp.where(False, unused, 1), used)

    assert jax.jit(lambda *both: fusing.fused(function, *both))(1, 5) == 4


@pytest.mark.parametrize(
    ("function", "is_local"),
    [
        (lambda a, b: jnp.where(b > 0, a * np.arange(12).reshape(4, 3), jnp.exp(a)).ravel(), True),
        (lambda a, b: a + jnp.roll(b, 1, 0) * b[0][None], True),
        (lambda a, b: a.T.reshape(4, 3) + 0 * b, False),
        (lambda a, b: a / a.sum(), False),
    ],
)
def test_a_few_entries_need_a_whole_array_only_if_they_depend_on_it(function, is_local):
    places = np.array([7, 2, 2])
    first, second = np.nan_to_num(TABLE), np.nan_to_num(TABLE)[::-1]

    def some(whole):
        arguments = [Entries(whole, first.ravel()[places]), Entries(second)]
        return wanted_entries(function, arguments, jnp.asarray(places))

    expected = function(first, second).ravel()[places]
    np.testing.assert_allclose(jax.jit(some)(first), expected, rtol=1e-6)
    assert np.allclose(jax.jit(some)(first + 1), expected) == is_local
