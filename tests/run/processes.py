"""Runs one program in several processes that `jax.distributed` joins, all on the loopback."""

import contextlib
import socket
import subprocess
import sys
import tempfile

# JAX has no setting for the address of its collectives, and would use this machine's public name.
ON_LOOPBACK = """
import functools, os, sys
from jaxlib import _jax
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
address, count, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
os.environ["JAX_COORDINATOR_BIND_ADDRESS"] = address
"""
JOIN = """
import jax
jax.distributed.initialize(address, count, index, cluster_detection_method="deactivate")
"""


@contextlib.contextmanager
def started(program, count, folders=None):
    """The processes, each with a file for its output and one for its errors."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with contextlib.ExitStack() as stack:
        running = []
        for index in range(count):
            output, errors = (stack.enter_context(tempfile.TemporaryFile("a+")) for _ in range(2))
            command = [sys.executable, "-c", ON_LOOPBACK + program, address, str(count), str(index)]
            process = subprocess.Popen(
                command, stdout=output, stderr=errors, cwd=folders and folders[index]
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            running.append((process, output, errors))
        yield running


def lines_of(file):
    file.seek(0)
    return [line for line in file.read().splitlines() if not line.startswith("[Gloo]")]


def run(program, count, folders=None):
    """The exit code, the lines of output and the lines of errors of each process."""
    with started(program, count, folders) as running:
        return [
            (it.wait(240), lines_of(output), lines_of(errors)) for it, output, errors in running
        ]


def run_joined(function, count, *arguments):
    """Call a test module's function in each process, and give the lines that each printed."""
    call = f"{function.__name__}(index, *{tuple(map(str, arguments))})"
    ends = run(f"{JOIN}from {function.__module__} import {function.__name__}\n{call}", count)
    for code, _, errors in ends:
        assert code == 0, "\n".join(errors)
    return [output for _, output, _ in ends]
