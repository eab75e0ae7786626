"""Ctrl-C ends a run in compiled loops, and so does an error in a callback from them."""

import os
import signal
import threading
from concurrent.futures import CancelledError
from unittest import mock

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import backend, interrupts
from replijax.populations.structured._kernels.graph_tables import GameOnHost
from replijax.run._compute import pacing
from tests import imitation

GAME = rx.games.OptionalPublicGoods()
# The hub's group is too large for a whole table, so the loop calls back for parts of one.
STAR = rx.Network(GAME, nx.star_graph(700), rule="fermi", nu=0.3, beta=0)
DRIVERS = {
    "simulate": lambda: rx.simulate(STAR, 10**6),
    "sweep": lambda: rx.sweep(STAR, {}, steps=10**6, threads=1),
    "fixation": lambda: rx.fixation_probabilities(STAR, samples=10**5),
}


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """Tests that run as a background job inherit an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.fixture(autouse=True)
def no_work_is_left_running():
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("replijax"):
            thread.join(60)
            assert not thread.is_alive()


def at_the_fifth_callback(act):
    """Patches the game's table, and gives the list of the calls that followed the fifth."""
    offers = GameOnHost.payoffs
    calls = []

    def watched(game, counts):
        calls.append(counts)
        if len(calls) == 5:
            act()
        return offers(game, counts)

    return mock.patch.object(GameOnHost, "payoffs", watched), calls


def press_and_wait():
    """Press Ctrl-C, and return once the work on this thread has been told of it."""
    os.kill(os.getpid(), signal.SIGINT)
    for _ in range(6000):
        if interrupts.stop_flag()[0]:
            return
        threading.Event().wait(0.01)


@pytest.mark.parametrize("driver", DRIVERS)
def test_ctrl_c_within_a_hubs_callback_ends_the_run(driver):
    patched, calls = at_the_fifth_callback(press_and_wait)
    with patched, pytest.raises(KeyboardInterrupt):
        DRIVERS[driver]()
    assert len(calls) == 5


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit, KeyboardInterrupt])
@pytest.mark.parametrize("driver", DRIVERS)
def test_any_error_in_a_hubs_callback_ends_the_run_at_once(driver, error):
    patched, calls = at_the_fifth_callback(mock.Mock(side_effect=error))
    with patched, pytest.raises(error):
        DRIVERS[driver]()
    assert len(calls) == 5


@pytest.mark.parametrize(
    ("graph", "rule", "schedule"),
    [
        (nx.star_graph(50), "proportional", "synchronous"),
        (nx.star_graph(50), "proportional", "sequential"),
        (nx.star_graph(50), "birth_death", "sequential"),
        (nx.cycle_graph(51), "fermi", "sequential"),
    ],
)
def test_each_loop_takes_no_update_once_it_is_told_to_stop(graph, rule, schedule):
    network = rx.Network(GAME, graph, rule=rule, schedule=schedule, nu=0.5)

    def run(is_stopped):
        loops = network._loops()
        loops.begin(np.zeros(2, np.uint32), np.zeros(51, np.int8))
        interrupts.stop_flag()[0] = is_stopped
        try:
            loops.advance(0, 3)
        except CancelledError:
            return "stopped", loops.sites.any()
        return "finished", loops.sites.any()

    assert interrupts.interruptibly(lambda: run(False)) == ("finished", True)
    assert interrupts.interruptibly(lambda: run(True)) == ("stopped", False)


@pytest.mark.parametrize(
    ("slow_part", "analysis"),
    [
        ("numpy.linalg.eigh", lambda: rx.critical_ratio(nx.petersen_graph())),
        ("numpy.setdiff1d", lambda: rx.stationary_distribution(rx.Moran(GAME, 10))),
    ],
)
def test_ctrl_c_does_not_wait_for_linear_algebra(slow_part, analysis):
    answered = threading.Event()
    was_waited_for = []

    def deaf(*_):
        try:
            os.kill(os.getpid(), signal.SIGINT)
            was_waited_for.append(not answered.wait(60))
        except KeyboardInterrupt:  # LAPACK would not have heard it
            was_waited_for.append(True)
        raise KeyboardInterrupt

    with mock.patch(slow_part, deaf), pytest.raises(KeyboardInterrupt):
        analysis()
    assert not was_waited_for
    answered.set()


def test_the_work_has_the_callers_settings_of_jax():
    with jax.enable_x64(True):
        assert interrupts.interruptibly(lambda: jnp.result_type(float)) == np.float64
    assert interrupts.interruptibly(lambda: jnp.result_type(float)) == np.float32


def test_short_calls_of_a_kernel_change_no_bit(monkeypatch):
    population = rx.WrightFisher(rx.games.PublicGoods(group_size=2), 10, nu=0.1)

    def frequencies_and_calls(seconds):
        monkeypatch.setattr(pacing, "SECONDS_A_CALL", seconds)
        calls = []
        with imitation.watching(backend.HOST, before=calls.append):
            swept = rx.sweep(population, {}, steps=40, average_last=25, replicates=3)
        return swept.frequency.values.tolist(), len(calls)

    whole, few_calls = frequencies_and_calls(1e6)
    in_pieces, many_calls = frequencies_and_calls(1e-9)
    assert in_pieces == whole
    assert many_calls >= 40 > few_calls
