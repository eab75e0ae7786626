"""A cancelled job does not wait for XLA, and nothing of it acts afterwards."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import interrupts
from replijax._core.devices.threads import run_on_threads
from replijax.run._compute import blocks
from tests.models import mixed


def test_a_worker_inside_a_kernel_is_not_waited_for_and_does_nothing_more():
    entered, released, ended = threading.Event(), threading.Event(), threading.Event()
    written = []

    def work(chunk, cancelled):
        if chunk == 0:
            assert entered.wait(60)
            raise KeyboardInterrupt
        try:
            with interrupts.waiting_for_xla():
                entered.set()
                released.wait(60)
            written.append(chunk)
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(run_on_threads(work, range(2), 2))
    assert not ended.is_set()
    released.set()
    assert ended.wait(60)
    assert written == []


def test_a_job_within_a_job_is_cancelled_too():
    entered = threading.Event()
    outcomes = []

    def inner(chunk, cancelled):
        entered.set()
        outcomes.append(cancelled.wait(60))
        raise CancelledError

    def outer(chunk, cancelled):
        if chunk == 0:
            assert entered.wait(60)
            raise KeyboardInterrupt
        list(run_on_threads(inner, range(1), 1))

    with pytest.raises(KeyboardInterrupt):
        list(run_on_threads(outer, range(2), 2))
    assert outcomes == [True]


@pytest.mark.parametrize("settings", [{"steps": 700, "average_last": 5}, {}])
def test_cutting_a_run_into_short_calls_changes_nothing(settings, monkeypatch):
    population, grid = mixed(rho=2).replace(beta=0.02), {"r": [2.0, 6.0, 9.5]}
    whole = rx.sweep(population, grid, **settings)
    monkeypatch.setattr(blocks, "TERMS_A_CALL", 1)
    cut = rx.sweep(population, grid, **settings)
    assert whole.steps.max() > 2 * blocks.SHORTEST_PIECE
    assert cut.status.values.tolist() == whole.status.values.tolist()
    np.testing.assert_allclose(cut.frequency, whole.frequency, atol=1e-9)
