import signal
import sys
import time
from pathlib import Path, PureWindowsPath
from unittest.mock import Mock

import fsspec
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import replijax as rx
from replijax.run._collect.store import Store
from replijax.storage import files, paths
from replijax.storage._backends.targets import locate
from replijax.storage._store import guard
from tests.models import mixed
from tests.run import crashes
from tests.run.test_store import GRID, SAMPLES


def test_every_kind_of_store_resumes_and_opens_in_plain_xarray(target, monkeypatch):
    write, written = Store.write, []

    def fail_at_the_second(store, chunk, outputs):
        written.append(chunk)
        if written == [0, 1]:
            raise KeyboardInterrupt
        write(store, chunk, outputs)

    monkeypatch.setattr(Store, "write", fail_at_the_second)
    with pytest.raises(KeyboardInterrupt):
        rx.sweep(mixed(), GRID, store=target, chunk_size=2, threads=1)
    assert rx.load(target).status.values[:2, 0].tolist() == ["converged", "pending"]
    expected = rx.sweep(mixed(), GRID)
    crashes.assert_same_bits(rx.sweep(mixed(), GRID, store=target), expected)
    assert sorted(written) == [0, 1, 1, 2]
    assert xr.open_zarr(target).phase.values.tolist() == expected.phase.values.tolist()
    with pytest.raises(rx.InputError, match="holds another sweep"):
        rx.sweep(mixed(alpha=0.4), GRID, store=target)


def test_every_kind_of_store_takes_a_saved_result_once(target):
    result = rx.sweep(mixed(), GRID)
    with pytest.raises(rx.InputError, match=r"there is no.*; check the name"):
        rx.load(target)
    rx.save(result, target)
    xr.testing.assert_identical(rx.load(target), result)
    with pytest.raises(rx.InputError, match="never overwritten"):
        rx.save(result, target)


@pytest.mark.parametrize("name", ["run 1.zarr", "100%.zarr", "a%20b.zarr", "é#?.zarr"])
def test_a_local_url_names_the_path_that_it_was_made_from(tmp_path, name):
    path = tmp_path / name
    result = rx.load(SAMPLES / "format-1.nc")
    rx.save(result, path.as_uri())
    assert list(tmp_path.iterdir()) == [path]
    escaped = path.as_uri().removeprefix("file://")
    for url in (
        f"file://localhost{escaped}",
        f"FILE:{escaped}",
        f"file://{path}",
        f"local://{path}",
    ):
        assert locate(url).path == path


@pytest.mark.parametrize("path", [r"C:\My runs\a.zarr", r"\\server\share\é.zarr"])
def test_a_file_url_of_windows(path):
    path = PureWindowsPath(path)
    assert PureWindowsPath(paths.without_scheme(path.as_uri(), on_windows=True)) == path


@pytest.mark.parametrize(
    ("error", "code", "words"),
    [
        # This is how gcsfs reports the status 403.
        (OSError("Forbidden: b/bucket/o\nno storage.objects.get access"), 2, "needs credentials"),
        (OSError("Connection reset"), 1, "check the name and the network"),
    ],
)
def test_a_missing_permission_is_no_network_fault(run, memory_url, monkeypatch, error, code, words):
    monkeypatch.setattr(MemoryFileSystem, "cat_file", Mock(side_effect=error))
    found, _, errors = run(f"info {memory_url}")
    assert found == code
    assert words in errors


def test_the_commands_take_urls(run, memory_url):
    assert run(f"sweep --r 2 6 --out {memory_url}")[1].endswith(f"wrote: {memory_url}\n")
    assert "phases: PC 50.0%, C 0.0%, PD 50.0%" in run(f"info {memory_url}")[1]
    assert run(f"plot {memory_url}")[0] == 0
    assert Path("run.png").exists()
    fsspec.filesystem("memory").put_file(str(SAMPLES / "format-1.nc"), f"{memory_url}.nc")
    assert "pending cells: 2" in run(f"info {memory_url}.nc")[1]


def test_a_large_remote_store_is_lazy_and_resumes_by_its_sizes(memory_url, monkeypatch):
    monkeypatch.setattr(files, "LOADED_CELLS", 1)
    rx.sweep(mixed(), GRID, store=memory_url, chunk_size=2)
    memory, chunk = fsspec.filesystem("memory"), f"{memory_url}/frequency/c.1.0.0"
    memory.pipe_file(chunk, memory.cat_file(chunk)[:-1])
    resumed = rx.sweep(mixed(), GRID, store=memory_url)
    assert (resumed.frequency == rx.sweep(mixed(), GRID).frequency).all()


def test_a_store_half_made_by_a_killed_writer_is_made_anew(memory_url, monkeypatch):
    monkeypatch.setattr(guard, "EXPIRY_SECONDS", 0.01)
    locate(memory_url).write({"r/zarr.json": b"{}"})
    with pytest.raises(rx.InputError, match="not a replijax result"):
        rx.sweep(mixed(), GRID, store=memory_url)
    locate(memory_url).write({"status/leases/0": b""})
    assert (rx.sweep(mixed(), GRID, store=memory_url).status == "converged").all()


def test_a_server_that_fails_midway_gets_one_line(run, memory_url, monkeypatch):
    pipe_file = MemoryFileSystem.pipe_file

    def unreliable(system, path, value, mode="overwrite"):
        if mode == "create" or "/frequency/c." in path:
            raise RuntimeError("Service\nunavailable")
        pipe_file(system, path, value)

    monkeypatch.setattr(MemoryFileSystem, "pipe_file", unreliable)
    code, _, errors = run(f"sweep --r 2 6 --quiet --out {memory_url}")
    assert (code, errors.count("\n")) == (1, 1)
    assert "(Service unavailable); check the name and the network; finished chunks" in errors
    assert "pending cells: 2" in run(f"info {memory_url}")[1]


def test_what_cannot_be_a_store_is_refused(refused):
    for store, message in [
        (3, "a path, a URL or a Zarr store object, not a int"),
        (zarr.storage.MemoryStore(read_only=True), "read-only"),
        ("memory://run", r"must end in \.zarr"),
        ("nonsense://run.zarr", "Protocol not known: nonsense; use a path"),
    ]:
        with pytest.raises(rx.InputError, match=message):
            rx.sweep(mixed(), GRID, store=store)
    assert "only a .zarr store can go to a URL" in refused("sweep --out memory://a.nc")


def test_a_missing_bucket_driver_or_key_gets_one_line(bucket, refused, monkeypatch):
    assert "no such bucket; create it" in refused(f"sweep --r 2 6 --out {bucket}-not/a.zarr")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "set AWS_ACCESS_KEY_ID" in refused(f"info {bucket}/a.zarr")
    monkeypatch.setitem(sys.modules, "s3fs", None)
    # fsspec remembers the driver of s3://, but has not yet looked up this other name for it.
    assert "pip install s3fs" in refused(f"plot {bucket.replace('s3:', 's3a:')}/a.zarr")


@pytest.mark.slow
def test_a_sweep_into_s3_resumes_after_a_kill(bucket):
    url, s3 = f"{bucket}/run.zarr", fsspec.filesystem("s3")
    arguments = crashes.SWEEPS["map"][1]

    def finished():
        s3.invalidate_cache()
        return {key for key in s3.find(f"{url}/status") if "/status/c." in key}

    with crashes.writer("map", url, options="--chunk-size 1600 --threads 1") as process:
        while not finished():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
    assert s3.find(f"{url}/status/leases")
    assert (rx.load(url).status == "pending").any()
    kept = {key: s3.modified(key) for key in finished()}
    crashes.assert_same_bits(rx.sweep(*arguments, store=url), rx.sweep(*arguments))
    assert len(finished()) == 10
    assert kept == {key: s3.modified(key) for key in kept}
    assert not s3.find(f"{url}/status/leases")


@pytest.mark.slow
def test_a_zarr_store_object_on_s3(bucket):
    store = zarr.storage.FsspecStore.from_url(f"{bucket}/any")
    result = rx.sweep(mixed(), GRID, store=store)
    assert xr.open_zarr(store).phase.values.tolist() == result.phase.values.tolist()
    rx.save(result, f"{bucket}/copy.zarr")
    xr.testing.assert_equal(rx.load(f"{bucket}/copy.zarr"), result)
