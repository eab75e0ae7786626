import errno
import fcntl
import json
import subprocess
import sys
import time

import pytest
import zarr

import replijax as rx
from replijax.run._collect.store import Store
from replijax.storage._backends.targets import locate
from replijax.storage._store import guard
from tests.models import mixed
from tests.run.test_store import GRID

ELSEWHERE = json.dumps({"host": "node7", "process": 1, "processes": "another machine"}).encode()


@pytest.fixture(autouse=True)
def _quick_renewals(monkeypatch):
    """A lease is renewed and watched often, yet no delay of a busy machine makes it expire."""
    monkeypatch.setattr(guard, "RENEWAL_SECONDS", 0.05)
    monkeypatch.setattr(guard, "EXPIRY_SECONDS", 100)
    monkeypatch.setattr(guard, "POLLS", 2000)


def without_flock(file, operation):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture(params=["no flock", "flock on one node", "MemoryStore", "S3"])
def unlocked(request, tmp_path, monkeypatch):
    """Each kind of store in which only the lease can keep a writer out."""
    if request.param == "MemoryStore":
        return zarr.storage.MemoryStore()
    if request.param == "S3":
        return f"{request.getfixturevalue('bucket')}/run.zarr"
    flock = without_flock if request.param == "no flock" else lambda file, operation: None
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr("portalocker.portalocker.LOCKER", flock)
    return tmp_path / "run.zarr"


def test_a_live_writer_keeps_a_second_out_and_then_lets_it_in(unlocked):
    rx.sweep(mixed(), GRID, store=unlocked)
    refusal = pytest.raises(rx.InputError, match=r"another sweep is writing .*\(process \d+ on ")
    with guard.sole_writer(locate(unlocked), False) as lease, refusal:
        rx.sweep(mixed(), GRID, store=unlocked)
    lease.check()
    assert not locate(unlocked).sizes("status/leases")


def test_of_two_that_find_no_lease_only_one_gets_it(unlocked, monkeypatch, tmp_path):
    (tmp_path / "run.zarr" / "status").mkdir(parents=True)
    backend = locate(unlocked)
    write_new = backend.write_new

    def too_late(key, data):
        write_new(key, ELSEWHERE)
        write_new(key, data)

    monkeypatch.setattr(backend, "write_new", too_late)
    with pytest.raises(rx.InputError, match="another sweep"), guard.sole_writer(backend, False):
        pass
    assert backend.read("status/leases/0") == ELSEWHERE


def test_a_lease_that_is_not_renewed_expires(memory_url, monkeypatch):
    monkeypatch.setattr(guard, "EXPIRY_SECONDS", 0.01)
    backend = locate(memory_url)
    backend.write({"status/leases/4": ELSEWHERE})
    with guard.sole_writer(backend, False):
        assert list(backend.sizes()) == ["status/leases/5"]


def test_nobody_waits_for_a_writer_that_died_on_this_machine(tmp_path, monkeypatch):
    (tmp_path / "status").mkdir()
    program = f"""
import os
from replijax.storage._backends import targets
from replijax.storage._store import guard
with guard.sole_writer(targets.locate({str(tmp_path)!r}), False):
    os._exit(0)
"""
    subprocess.check_call([sys.executable, "-c", program])
    monkeypatch.setattr(guard, "time", None)
    with guard.sole_writer(locate(tmp_path), False):
        assert [it.name for it in (tmp_path / "status/leases").glob("?")] == ["1"]


def test_a_writer_that_has_lost_its_lease_stops(memory_url, monkeypatch):
    write, backend = Store.write, locate(memory_url)

    def write_until_stopped(store, chunk, outputs):
        backend.write({"status/leases/1": ELSEWHERE})
        for _ in range(3000):
            write(store, chunk, outputs)
            time.sleep(0.01)

    monkeypatch.setattr(Store, "write", write_until_stopped)
    with pytest.raises(rx.InputError, match="another sweep took over"):
        rx.sweep(mixed(), GRID, store=memory_url)
    assert list(backend.sizes("status/leases")) == ["status/leases/1"]
