"""What a process computes on, and the precision and chunks that suit several such processes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replijax._core.aliases import Precision
from replijax._core.devices import backend
from replijax._core.devices.profile import DeviceProfile
from replijax._core.devices.threads import local_devices
from replijax.run._compute.jobs import Job
from replijax.run._grid.grid import Grid


class Hardware(NamedTuple):
    """The devices of one process."""

    platform: str
    profile: DeviceProfile
    devices: int


def own_hardware() -> Hardware:
    """The hardware of this process."""
    return Hardware(backend.current_platform(), backend.current_profile(), len(local_devices()))


def common_dtype(requested: Precision, hardware: Sequence[Hardware]) -> np.dtype:
    """The dtype that was asked for, or else the best that all of them have."""
    dtypes = (backend.driver_dtype(requested, it.platform) for it in hardware)
    return min(dtypes, key=lambda dtype: dtype.itemsize)


def common_chunk_size(job: Job, grid: Grid, hardware: Sequence[Hardware]) -> int:
    """The smallest size that any of them would choose, so that the slowest delays nobody long."""
    devices = sum(it.devices for it in hardware)
    return min(
        job.chunk_cells(grid, profile, devices) for profile in {it.profile for it in hardware}
    )
