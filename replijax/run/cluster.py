"""Running chunks on the workers of a Dask cluster. Only the caller writes the result."""

import functools
import itertools
import pickle
import sys
import threading
from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING

import numpy as np

from replijax._core import backend, provenance
from replijax._core.errors import InputError
from replijax._core.threads import DeviceRota
from replijax.run.plan import Plan

if TYPE_CHECKING:
    from distributed import Client, Future

MIN_IN_FLIGHT = 16


def check_client(client: object) -> None:
    """Refuse anything but a Dask client or None."""
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, got {client!r}")


def run_on_cluster(
    plan: Plan, chunks: Iterable[int], client: "Client"
) -> Generator[tuple[int, dict[str, np.ndarray]], None, None]:
    """Yield each chunk's outputs as they arrive. Dask reruns the chunks of a worker that dies."""
    from distributed import as_completed

    # Each task carries the plan itself: scattered data would be lost with its worker.
    packed, version = _pack(plan), provenance.versions()["replijax"]
    waiting, arrivals = iter(chunks), as_completed(loop=client.loop)
    running: dict[Future, int] = {}
    try:
        while True:
            room = max(3 * sum(client.nthreads().values()), MIN_IN_FLIGHT) - len(running)
            for chunk in itertools.islice(waiting, max(room, 0)):
                future = client.submit(_compute, packed, version, chunk, pure=False)
                running[future] = chunk
                arrivals.add(future)
            if not running:
                return
            for future in arrivals.next_batch():
                yield running.pop(future), future.result()
                future.release()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _pack(plan: Plan) -> bytes:
    """The plan, with a user's game and population, which the workers may be unable to import."""
    import cloudpickle

    models = (plan.grid.population, plan.grid.population.game)
    homes = {cls.__module__ for model in models for cls in type(model).__mro__[:-1]}
    modules = [
        sys.modules[name]
        for name in homes - set(cloudpickle.list_registry_pickle_by_value())
        if name in sys.modules and name.partition(".")[0] != "replijax"
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(plan)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> tuple[Plan, DeviceRota]:
    """Once a worker: the same classes then meet the same compiled kernels in every task."""
    plan = pickle.loads(packed)
    backend.driver_dtype(plan.dtype)
    return plan, DeviceRota()


def _compute(packed: bytes, version: str, chunk: int) -> dict[str, np.ndarray]:
    installed = provenance.versions()["replijax"]
    if installed != version:
        raise InputError(f"a worker has replijax {installed}, not {version}; install the same one")
    plan, rota = _unpack(packed)
    return rota.run(plan.compute, chunk, threading.Event())
