"""Keeping the CPU's compiled kernels on disk, so that the next process need not make them again.

JAX's own cache is a global setting, and is consulted only after tracing. This one has a file for
each name from `fingerprints`. Whatever goes wrong with it, the kernel is simply compiled.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import tempfile
from pathlib import Path

import jax
import numpy as np
import platformdirs

from replijax._core.devices import fingerprints

VARIABLE = "REPLIJAX_CACHE"  # a folder, or one of the words below
OFF = ("off", "0", "false", "no", "")
MOST_BYTES = 512 * 2**20  # past these, the files that were used longest ago are deleted
SUFFIX, UNFINISHED = ".kernel", ".unfinished"
CHECKSUM_BYTES = 32
PYTHON_CALLBACK = b"python_cpu_callback"
MACHINE_CODE = b"\x7fELF"  # how an object file begins on Linux


def load(name: str) -> jax.stages.Compiled | None:
    """The kernel that was saved under this name, if it is there and whole."""
    from jax.experimental import serialize_executable

    folder = _private_folder()
    if folder is None:
        return None
    file = folder / f"{name}{SUFFIX}"
    try:
        contents = file.read_bytes()
        pickled = contents[CHECKSUM_BYTES:]
        if _checksum(name, pickled) != contents[:CHECKSUM_BYTES]:
            return None
        program, inputs, outputs = pickle.loads(pickled)
        if b"lapack" in program:
            _load_lapack()
        # On some processors JAX 0.10 takes these hints for instructions that the processor lacks,
        # and prints a false alarm. They have no effect on code that is already compiled.
        program = program.replace(b"+prefer-no-", b"-prefer-no-")
        compiled = serialize_executable.deserialize_and_load(
            program, inputs, outputs, "cpu", jax.local_devices(backend="cpu")[:1]
        )
    except Exception:  # the file is missing, or JAX has refused it in any of its many ways
        return None
    with contextlib.suppress(OSError):
        file.touch()
    return compiled


def save(name: str, compiled: jax.stages.Compiled) -> None:
    """Keep a kernel, if that can be done."""
    from jax.experimental import serialize_executable

    folder = _private_folder()
    if folder is None or not fingerprints.sources_are_unchanged():
        return
    with contextlib.suppress(Exception):  # the disk is full, or JAX cannot serialise this one
        pickled = pickle.dumps(serialize_executable.serialize(compiled))
        if PYTHON_CALLBACK in pickled:  # it would point into this process's memory
            return
        # A kernel that came from JAX's own cache is serialised without its machine code.
        if jax.config.values["jax_compilation_cache_dir"] and MACHINE_CODE not in pickled:
            return
        # The file gets its name only once it is whole, so another process never reads a part.
        handle, draft = tempfile.mkstemp(UNFINISHED, dir=folder)
        try:
            with os.fdopen(handle, "wb") as stream:
                stream.write(_checksum(name, pickled) + pickled)
            Path(draft).replace(folder / f"{name}{SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _private_folder() -> Path | None:
    """The cache's folder. Its files are run as code, so nobody else may be able to write there."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.lower() in OFF:
        return None
    try:
        parent = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("replijax")
        folder = parent / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.lstat()
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    if not hasattr(os, "getuid"):  # on Windows, a user's own folders are private already
        return folder
    is_own = found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode)
    return folder if is_own and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def _checksum(name: str, pickled: bytes) -> bytes:
    return hashlib.sha256(name.encode() + pickled).digest()


def _trim(folder: Path) -> None:
    files = {}
    for file in folder.iterdir():
        if file.suffix in (SUFFIX, UNFINISHED):
            with contextlib.suppress(OSError):  # another process may be deleting it too
                files[file] = file.stat()
    excess = sum(it.st_size for it in files.values()) - MOST_BYTES
    for file in sorted(files, key=lambda it: files[it].st_mtime):
        if excess <= 0:
            return
        file.unlink(missing_ok=True)
        excess -= files[file].st_size


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK only when it first lowers a call of it. Before that, such a call crashes."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.lu).trace(matrix).lower(lowering_platforms=("cpu",))
