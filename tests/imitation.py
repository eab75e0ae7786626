"""Watching the kernels in their accelerator form, on a CPU."""

import collections
import contextlib
import threading
from typing import NamedTuple
from unittest import mock

import jax.extend.core
import numpy as np

from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._solvers.long_run import turns
from replijax._solvers.long_run.summary import Summary
from replijax._solvers.stepping.loop import Progress


class Call(NamedTuple):
    kernel: Kernel
    arguments: tuple
    static: dict


@contextlib.contextmanager
def watching(profile, before=None, after=None):
    """Imitate `profile`, and pass each `Call` to `before`, and with its outputs to `after`."""
    run = Kernel.__call__

    def watched(kernel, *arguments, **static):
        call = Call(kernel, arguments, static)
        if before:
            before(call)
        outputs = run(kernel, *arguments, **static)
        if after:
            after(call, outputs)
        return outputs

    with backend.imitating(profile), mock.patch.object(Kernel, "__call__", watched):
        yield


def first_call(profile, name, driver, *arguments, **settings):
    """The first call that a driver makes of the kernel with this name, which is not run."""

    def stop(call):
        if call.kernel.__name__ == name:
            raise LookupError(call)

    try:
        with watching(profile, before=stop):
            driver(*arguments, **settings)
    except LookupError as stopped:
        return stopped.args[0]
    raise AssertionError(f"{name} was never called")


@contextlib.contextmanager
def counting_lane_steps(profile):
    """Count the steps of all the lanes in a long run, busy or not: on "device" and "host"."""
    counts, lock = collections.Counter(), threading.Lock()

    def count(call, outputs):
        task = call.static.get("task")
        if task is None:
            return
        before, filled, settings = call.arguments[2:]
        if isinstance(outputs, Summary):
            steps = outputs.window.steps - before.window.steps + settings[0]
        elif isinstance(outputs, turns.Run):
            steps = (outputs.steps + outputs.turn.steps) - (before.steps + before.turn.steps)
        else:
            progress = outputs if isinstance(outputs, Progress) else outputs[-1]
            if not isinstance(progress, Progress):
                return
            steps = progress.steps - settings[0]
        where = "host" if call.static["profile"].on_cpu else "device"
        with lock:
            counts[where] += int(steps[:filled].max(axis=1).sum(dtype=np.int64)) * steps.shape[1]

    with watching(profile, after=count):
        yield counts


def innermost_loops(program):
    """For each loop with no other inside: "scan" if its length is fixed, and else "while"."""
    found = []
    for equation in getattr(program, "jaxpr", program).eqns:
        parts = jax.extend.core.jaxprs_in_params(equation.params)
        inside = [loop for part in parts for loop in innermost_loops(part)]
        is_loop = equation.primitive.name in ("scan", "while")
        found += inside or [equation.primitive.name] * is_loop
    return found
