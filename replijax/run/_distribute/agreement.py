"""Whether the processes that are about to share a sweep have all asked for the same one."""

import hashlib
import itertools
import json
import os
import socket
import textwrap
import warnings
from collections.abc import Sequence

import jax

from replijax._core.errors import InputError
from replijax.run._distribute.team import Team
from replijax.run._plan import Plan


def check_same_call(team: Team, plan: Plan, store: object) -> None:
    """Refuse, in every process, calls whose chunks would not add up to one result."""
    if team.size == 1:
        return
    answers = team.gather((_described(plan, store), _claimed_gpus()))
    _warn_of_shared_gpus([gpus for _, gpus in answers])
    first, *others = [call for call, _ in answers]
    for index, other in enumerate(others, 1):
        for name in first | other:
            if first.get(name) != other.get(name):
                here, there = (textwrap.shorten(str(it.get(name)), 80) for it in (first, other))
                raise InputError(
                    f"the processes made different calls: {name} is {here} in process 0 and "
                    f"{there} in process {index}; make the same call in each, or pass "
                    "distributed=False"
                )


def _claimed_gpus() -> set[str]:
    """The GPUs that this process uses, each by its machine and its number there."""
    gpus = [it.local_hardware_id for it in jax.local_devices() if it.platform == "gpu"]
    # JAX counts only the visible ones, from 0.
    visible = os.getenv("CUDA_VISIBLE_DEVICES") or os.getenv("HIP_VISIBLE_DEVICES")
    if visible:
        numbers = dict(enumerate(visible.split(",")))
        gpus = [numbers.get(it, it) for it in gpus]
    return {f"GPU {it} of {socket.gethostname()}" for it in gpus}


def _warn_of_shared_gpus(claims: Sequence[set[str]]) -> None:
    """Warn if several processes have claimed all of a node's GPUs, as by default each does."""
    for (first, ours), (second, theirs) in itertools.combinations(enumerate(claims), 2):
        shared = ours & theirs
        # One is not enough: a scheduler may give each process its own GPU, and call them all 0.
        if len(shared) > 1:
            warnings.warn(
                f"processes {first} and {second} both use {', '.join(sorted(shared))}, and may run "
                "out of memory there; give each its own with --local-devices, or local_device_ids=",
                stacklevel=4,
            )
            return


def _described(plan: Plan, store: object) -> dict[str, object]:
    """All that the chunks depend on, by the name that an error gives it."""
    attributes = plan.attributes()
    described: dict[str, object] = {f"the {it}": attributes[it] for it in ("game", "population")}
    described["the list of axes"] = list(plan.grid.axes)
    for name, (_, values) in plan.coordinates().items():
        checksum = hashlib.sha256(values.tobytes()).hexdigest()[:12]
        summary = f"{len(values):,} values from {values[0]} to {values[-1]}"
        described[f"the axis {name}"] = f"{summary} (checksum {checksum})"
    groups = {"parameters": "the parameter ", "settings": "", "versions": "the version of "}
    for group, prefix in groups.items():
        described |= {prefix + name: it for name, it in json.loads(str(attributes[group])).items()}
    digests = [population._digest for population in plan.grid.static_populations()]
    is_name = store is None or isinstance(store, str | os.PathLike)
    return described | {
        "the hash of your own code": " ".join([*digests, plan.observers.digest]),
        "the shape of a chunk": plan.chunks.shape,
        "the store": str(store) if is_name else f"a {type(store).__name__}",
    }
