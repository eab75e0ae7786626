"""A name for a compiled kernel that changes whenever its machine code could.

Tracing takes about as long as compiling, so the name is made without it: from this package's
source, the libraries, the processor, JAX's settings, and the kernel's static arguments. Nothing of
that describes a user's code, so a kernel that holds any gets no name.
"""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from pathlib import Path

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from replijax._core.devices import machine
from replijax._core.parameters import Parametrized

PACKAGE = Path(__file__).parents[2]
LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "diffrax", "equinox")  # whose work is traced
# These settings of JAX say where it computes, logs or keeps its own cache, and change no program.
IDLE_SETTINGS = ("cache", "default_device", "log_compiles", "logging", "jax_platforms")
# Listed once, since tracing imports optional parts of JAX that add settings of their own.
SETTINGS = sorted(it for it in jax.config.values if not any(word in it for word in IDLE_SETTINGS))


class _UnknownCodeError(Exception):
    """An argument holds something that this package's source does not define."""


def of_kernel(*parts: object) -> str | None:
    """The name for a kernel that these parts define here and now, or None if they cannot."""
    if _SOURCES is None or not sources_are_unchanged():
        return None
    values = jax.config.values
    settings = [(name, repr(values[name])) for name in SETTINGS]
    try:
        described = _described(parts)
    except _UnknownCodeError:
        return None
    whole = (described, settings, os.environ.get("XLA_FLAGS"), _SOURCES, _installation())
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def sources_are_unchanged() -> bool:
    """Whether the package's files are as they were. A module imported since may be newer."""
    return _digest_of_sources() == _SOURCES


def _described(part: object) -> object:
    """`part` as plain values, whose text is the same in every process."""
    if part is None or type(part) in (bool, int, float, str) or isinstance(part, np.dtype):
        return repr(part)
    if isinstance(part, type | types.FunctionType):
        return _name_of(part)
    if isinstance(part, PyTreeDef):
        return _described((part.node_data(), part.num_leaves, part.children()))
    if isinstance(part, enum.Enum):
        return _name_of(type(part)), part.name
    if isinstance(part, tuple | list):
        return _name_of(type(part)), [_described(it) for it in part]
    # One that is only equal to itself may hold more than its fields show.
    if dataclasses.is_dataclass(part) and type(part).__eq__ is not object.__eq__:
        names = [field.name for field in dataclasses.fields(part)]
        if any(
            isinstance(getattr(type(part), it, None), functools.cached_property) for it in names
        ):
            raise _UnknownCodeError  # reading such a field may be much work
        values = [getattr(part, name) for name in names]
        return _name_of(type(part)), _described(values)
    raise _UnknownCodeError


def _name_of(code: type | types.FunctionType) -> str:
    """That of a class or a function, if it is enough to tell what that does."""
    is_ours = code.__module__.startswith("replijax.") and "<" not in code.__qualname__
    is_standard = isinstance(code, type) and code.__module__ in ("builtins", "numpy")
    if not (is_ours or is_standard) or (isinstance(code, type) and _is_patched(code)):
        raise _UnknownCodeError
    return f"{code.__module__}.{code.__qualname__}"


def _is_patched(cls: type) -> bool:
    """Whether a built-in game or population has been given a method from elsewhere."""
    if not issubclass(cls, Parametrized):
        return False
    members = [member for base in cls.__mro__ for member in vars(base).items()]
    methods = [it for name, it in members if callable(it) and not name.startswith("__")]
    return not all(getattr(it, "__module__", "").startswith("replijax.") for it in methods)


@functools.cache
def _installation() -> tuple[object, ...]:
    versions = [importlib.metadata.version(name) for name in LIBRARIES]
    return sys.version, versions, platform.platform(), machine.processor()


def _digest_of_sources() -> str | None:
    """None if they cannot be read, as in an archive."""
    files = sorted(PACKAGE.rglob("*.py"))
    hashed = hashlib.sha256()
    try:
        for file in files:
            hashed.update(file.read_bytes())
    except OSError:
        return None
    return hashed.hexdigest() if files else None


_SOURCES = _digest_of_sources()  # taken at import, so that it is that of the code in memory
