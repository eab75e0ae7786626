"""Timing and reporting. The machines are noisy, so rivals take turns and the best run counts."""

import ctypes
import functools
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

sys.path.insert(0, str(Path(__file__).parent.parent))  # for the NumPy oracle in tests/


def seconds(function):
    began = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - began


def race(contenders, rounds=5):
    """The best warm rate of each `name: (function, units of work)`."""
    best = dict.fromkeys(contenders, 0.0)
    for function, _ in contenders.values():
        seconds(function)
    for _ in range(rounds):
        for name, (function, work) in contenders.items():
            best[name] = max(best[name], work / seconds(function))
    return best


def in_fresh_process(function, *arguments, cores=None):
    """Call a top-level function of the running script cold; gives (its result, peak GB)."""
    command = [sys.executable, sys.argv[0], function.__name__, json.dumps(arguments)]
    if cores:
        chosen = sorted(os.sched_getaffinity(0))[:cores]
        command = ["taskset", "-c", ",".join(map(str, chosen)), *command]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def run(namespace):
    """Run the script's `main`, or the function that `in_fresh_process` asked for."""
    if len(sys.argv) == 1:
        cores = len(os.sched_getaffinity(0))
        print(f"jax {jax.__version__}, Python {platform.python_version()}, {cores} cores")
        namespace["main"]()
    else:
        result = namespace[sys.argv[1]](*json.loads(sys.argv[2]))
        print(json.dumps([result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]))


@functools.cache
def c_library(name):
    """A C file of this folder, compiled for this machine."""
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name(name), f"{folder}/library.so"
        subprocess.check_call(
            ["cc", "-O3", "-march=native", "-shared", "-fPIC", source, "-lm", "-o", built]
        )
        return ctypes.CDLL(built)


def report(what, value, unit="", at_least=None, at_most=None):
    verdict = ""
    if at_least is not None:
        verdict = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{what:<62}{value:>10.4g} {unit:<12}{verdict}", flush=True)
