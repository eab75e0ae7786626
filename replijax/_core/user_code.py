"""Code that users write: explaining its errors, and noticing when it has changed."""

import contextlib
import hashlib
import secrets
import traceback
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np

from replijax._core import checks
from replijax._core.devices import interrupts
from replijax._core.errors import InputError

Model = TypeVar("Model")


def is_built_in(cls: type) -> bool:
    """Whether a class is part of replijax. A user's subclass of one is not."""
    return cls.__module__.startswith("replijax.")


def built_in_base(cls: type) -> type:
    """The nearest class of replijax that `cls` inherits from, or `cls` if it is one."""
    return next(it for it in cls.__mro__ if is_built_in(it))


def overridden(model: object, built_in: type) -> set[str]:
    """The methods and properties of `built_in` that the class of `model` has replaced."""
    if type(model) is built_in:
        return set()
    names = set()
    for name in dir(built_in):
        if name.startswith("__"):
            continue
        original = getattr(built_in, name)
        is_code = callable(original) or isinstance(original, property)
        if is_code and getattr(type(model), name) != original:
            names.add(name)
    return names


def full_precision() -> contextlib.AbstractContextManager[None]:
    """Trace `@` and `jnp.dot` with all their digits, unless the user has asked JAX for fewer.

    A float32 product otherwise keeps three digits on a GPU, and two on a TPU.
    """
    return _matmul_precision_unless_chosen("highest")


def _matmul_precision_unless_chosen(precision: str) -> contextlib.AbstractContextManager[None]:
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or precision)


@contextlib.contextmanager
def explained(model: object, method: str, where: str = "") -> Iterator[None]:
    """Run a user's method in `full_precision`, and turn its error into an InputError.

    The new error names the method and the line.
    """
    where = where or f"{type(model).__name__}.{method}"
    try:
        with full_precision():
            yield
    except InputError:
        raise
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{where} needs the value of a traced number; write jnp.where "
            "for if, min and max, and jax.numpy for math and numpy"
        ) from error
    except (AttributeError, LookupError, NameError, TypeError, ValueError) as error:
        first_line = str(error).partition("\n")[0]
        frames = traceback.extract_tb(error.__traceback__)
        at_line = next((f" at line {it.lineno}" for it in frames if it.name == method), "")
        problem = f"{type(error).__name__}: {first_line}"
        raise InputError(f"{where} failed{at_line} with {problem}") from error


def digest(function: Callable[[Model], object], model: Model) -> str:
    """A hash of the program that `function` is for `model`, whatever its real parameters.

    It is taken from the compiler's input, so it follows every global, closure and helper that the
    code reads, and ignores comments and the names of variables.
    """
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), np.float64), model)
    # Stores hold this hash, so it must not change with our settings. It is that of the code as
    # written, without `full_precision`.
    with jax.enable_x64(True), _matmul_precision_unless_chosen("default"), interrupts.never_lost():
        # JAX would answer from its cache for a function that it has seen, so this one is new.
        traced = jax.jit(lambda model: function(model)).trace(shapes)
        if checks.is_traced(traced.jaxpr.consts):
            return secrets.token_hex(16)  # it reads a traced value, which has no number to hash
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    hashed = hashlib.sha256(text.encode())
    for constant in traced.jaxpr.consts:  # some releases of JAX leave these out of the text
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        hashed.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return hashed.hexdigest()[:32]
