import os
import secrets

import fsspec
import pytest
import zarr


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    """The URL of a new bucket on this machine. Clients are told all, so they look nowhere else."""
    for name in [it for it in os.environ if it.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in {
        "AWS_ENDPOINT_URL": s3_endpoint,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "BOTO_CONFIG": os.devnull,
        "no_proxy": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    name = f"bucket-{secrets.token_hex(4)}"
    fsspec.filesystem("s3").mkdir(name)
    return f"s3://{name}"


@pytest.fixture
def memory_url():
    return f"memory://{secrets.token_hex(4)}/run.zarr"


@pytest.fixture(params=["file://", "memory://", "MemoryStore", "LocalStore", "FsspecStore"])
def target(request, tmp_path, memory_url):
    """Each way to name a store that needs no server."""
    return {
        "file://": lambda: f"file://{tmp_path}/run.zarr",
        "memory://": lambda: memory_url,
        "MemoryStore": zarr.storage.MemoryStore,
        "LocalStore": lambda: zarr.storage.LocalStore(tmp_path / "any name"),
        "FsspecStore": lambda: zarr.storage.FsspecStore.from_url(memory_url),
    }[request.param]()
