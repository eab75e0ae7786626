"""Exchanging Python objects among the processes of `jax.distributed`.

Every process must make the same calls here, in the same order and at about the same time.
"""

import functools
import pickle
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Message = TypeVar("Message")

# A message is sent in frames of fixed length. Each length compiles anew, so there are only two: a
# short first frame, which holds most messages whole, and long ones for the rest of a result.
SHORT_FRAME = 2**12
LONG_FRAME = 2**20
LENGTH_BYTES = 8  # a message begins with its length


def meet() -> None:
    """Wait for all the processes, however long. A first exchange would wait only 30 s."""
    from jax.experimental import multihost_utils

    # `live_devices` needs JAX's coordination service, without which a TPU pod can still run.
    if jax.distributed.is_initialized():
        with multihost_utils.live_devices(jax.devices()):
            pass


def exchange(message: Message) -> list[Message]:
    """Every process's message, in the order of the processes. Pickled, it loses no digit."""
    packed = pickle.dumps((jax.process_index(), message))
    data = len(packed).to_bytes(LENGTH_BYTES) + packed
    frames = [_gathered(data[:SHORT_FRAME], SHORT_FRAME)]
    ends = [LENGTH_BYTES + int.from_bytes(row[:LENGTH_BYTES].tobytes()) for row in frames[0]]
    for first in range(SHORT_FRAME, max(ends), LONG_FRAME):
        frames.append(_gathered(data[first : first + LONG_FRAME], LONG_FRAME))
    rows = np.concatenate(frames, axis=1)
    found = dict(pickle.loads(row[LENGTH_BYTES:end]) for row, end in zip(rows, ends, strict=True))
    return [found[index] for index in range(len(found))]


def _gathered(data: bytes, length: int) -> np.ndarray:
    """A row for each process, with its data padded to `length`."""
    by_process, gather = _channel()
    row = np.frombuffer(data.ljust(length, b"\0"), np.uint8)[None]
    rows = jax.make_array_from_process_local_data(by_process, row)
    return np.asarray(gather(rows).addressable_data(0))


@functools.cache
def _channel() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """One device a process, and a function that gives each of them what all of them hold."""
    one_each = {device.process_index: device for device in _devices_for_messages()}
    mesh = Mesh(np.array([one_each[index] for index in sorted(one_each)]), ("process",))
    gather = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("process")), gather


def _devices_for_messages() -> list[jax.Device]:
    """The CPUs if all processes have joined theirs, since a waiting accelerator does no work."""
    try:
        joined = jax.process_count("cpu") == jax.process_count()
    except RuntimeError:  # JAX was started with no CPU back end
        joined = False
    return jax.devices("cpu" if joined else None)
