"""Compiled programs are released, and traced at full precision."""

import collections
import gc
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import programs
from replijax._core.devices.backend import Kernel


@pytest.fixture(autouse=True)
def none_kept(monkeypatch):
    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())


@Kernel
def payoffs_kernel(game, counts):
    return jnp.asarray(game.payoffs(counts))


def new_game(bonus):
    @dataclass(frozen=True)
    class Edited(rx.Game):
        group_size: int = 2
        strategies = ("a", "b")

        def payoffs(self, counts):
            return jnp.full((2, 2), bonus) @ counts

    return Edited()


def test_the_programs_of_games_that_are_gone_are_released():
    kept = new_game(-1.0)
    first = payoffs_kernel.compiled_for(kept, np.ones(2))
    for bonus in range(12):
        assert payoffs_kernel(new_game(float(bonus)), np.ones(2))[0] == 2 * bonus
        gc.collect(0)
    assert programs.count() <= programs.SPARED_MODELS + 2
    assert payoffs_kernel.compiled_for(kept, np.ones(2)) is first


def test_past_the_most_programs_the_least_recent_goes(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    kernel = Kernel(lambda values: values + 1)
    one, two = (kernel.compiled_for(np.ones(size)) for size in (1, 2))
    assert kernel.compiled_for(np.ones(1)) is one
    kernel(np.ones(3))
    assert kernel.compiled_for(np.ones(1)) is one
    assert kernel.compiled_for(np.ones(2)) is not two


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_users_product_keeps_its_digits_on_a_device(platform):
    def lowered():
        jitted = jax.jit(lambda x: new_game(1.0).expected_payoffs(x))
        return jitted.trace(np.ones(2, np.float32)).lower(lowering_platforms=(platform,)).as_text()

    def precisions(text):
        return {"HIGHEST" in line for line in text.splitlines() if "dot_general" in line}

    assert precisions(lowered()) == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert False in precisions(lowered())
