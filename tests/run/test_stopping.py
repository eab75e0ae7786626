"""A run that can no longer change stops, and gives what going on would have given."""

from dataclasses import dataclass

import numpy as np
import pytest

import replijax as rx
from replijax._core.devices import backend
from tests import imitation
from tests.models import Rooted

GAME = rx.games.PublicGoods(r=1, group_size=5)


@dataclass(frozen=True)
class Unstopped(rx.Lattice):
    """A subclass may have another rule, so its runs never stop."""


@pytest.mark.slow
def test_it_gives_the_bits_of_a_run_that_goes_on():
    stopped, unstopped = (kind(GAME, 6, nu=0, beta=0.02) for kind in (rx.Lattice, Unstopped))
    for last in (1, 150, 200):
        settings = {"steps": 200, "average_last": last, "replicates": 8}
        ours, theirs = (rx.sweep(it, {}, **settings).frequency for it in (stopped, unstopped))
        np.testing.assert_array_equal(ours, theirs)
    assert ((ours > 0) & (ours < 1)).all()
    ours, theirs = (rx.simulate(it, 1000, record_every=7) for it in (stopped, unstopped))
    np.testing.assert_array_equal(ours.frequency, theirs.frequency)
    assert ours.frequency[-1].max() == 1


@pytest.mark.parametrize("population", [rx.Lattice(GAME, 6, nu=0), rx.Moran(GAME, 10, nu=0)])
def test_a_billion_steps_take_a_few_calls(population):
    calls = []

    def count(call):
        calls.append(call)
        assert len(calls) < 10

    with imitation.watching(backend.HOST, before=count):
        swept = rx.sweep(population, {}, steps=10**9, average_last=5000)
        run = rx.simulate(population, 10**9, record_every=10**8)
    assert swept.frequency.max() == run.frequency[1:].max("strategy").min() == 1


def test_one_way_mutation_stops_only_where_it_leads_and_a_failure_is_still_seen():
    lattice = rx.Lattice(GAME, 6, mutation=[[1, 0], [1e-3, 1 - 1e-3]], beta=0)
    assert rx.sweep(lattice, {}, steps=10**5, start="D").phase == "C"
    with pytest.warns(rx.ConvergenceWarning, match="invalid"):
        rx.sweep(rx.Lattice(Rooted(a=-1), 6, nu=0), {}, steps=99, start="A")
