"""Pickling a plan together with the user's own code, which a worker may be unable to import."""

import contextlib
import dis
import importlib.machinery
import io
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, ModuleType

from replijax._core.errors import InputError
from replijax.results import provenance
from replijax.run._plan import Plan

_received: set[str] = set()  # the modules that came to this process with a plan


def pack(plan: Plan) -> bytes:
    """The plan, with what its game and population use of the user's own modules."""
    models = (plan.grid.population, plan.grid.population._game)
    # The user's modules that define the classes of the game and the population, or their bases.
    defining = {cls.__module__ for model in models for cls in type(model).__mro__[:-1]}
    defining = {name for name in defining if name in sys.modules and _top(name) != "replijax"}
    try:
        return _pickled(plan, defining | _local_modules())
    except (TypeError, pickle.PicklingError, RecursionError):
        # Some local module cannot be pickled, as when it holds a lock. The workers may well be
        # able to import it, so send only the defining ones.
        try:
            return _pickled(plan, defining)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"the model cannot be sent to the workers: {error}; move what cannot be pickled "
                "to a module of its own, and install that on every worker"
            ) from error


def unpack(packed: bytes) -> Plan:
    """The plan. Modules that its functions import as they run become importable."""
    try:
        plan, modules = pickle.loads(packed)
    except ImportError as error:
        raise InputError(
            f"a worker cannot import {error.name}, which the model needs and which cannot be "
            "sent; install it on every worker"
        ) from error
    for name, module in modules.items():
        if name not in sys.modules or name in _received:
            sys.modules[name] = module
            _received.add(name)
    return plan


def _pickled(plan: Plan, modules: set[str]) -> bytes:
    """The plan, with the code that it uses from these modules.

    A function may also import one of them as it runs. Such a module is sent whole.
    """
    import cloudpickle

    imported: set[str] = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: object) -> object:
            if isinstance(item, CodeType):
                for instruction in dis.get_instructions(item):
                    if instruction.opname == "IMPORT_NAME":
                        imported.add(_top(instruction.argval))
            return super().reducer_override(item)

    sent: dict[str, ModuleType] = {}
    with _by_value(modules):
        while True:  # a module that is added may import another
            stream = io.BytesIO()
            Pickler(stream).dump((plan, sent))
            wanted = {name: sys.modules[name] for name in modules if _top(name) in imported}
            if wanted == sent:
                return stream.getvalue()
            sent = wanted


@contextlib.contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    """Have cloudpickle send the code of these modules, and not just their names."""
    import cloudpickle

    modules = [sys.modules[it] for it in set(names) - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _local_modules() -> set[str]:
    """The imported modules that are plain Python, and neither installed nor part of Python."""
    folders = {sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()}
    compiled = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    libraries = {*provenance.versions(), *sys.stdlib_module_names, "__main__"}
    local = set()
    for name, module in list(sys.modules.items()):
        # Read from its `vars`, since a lazy module would import something to answer.
        about = vars(module) if isinstance(module, ModuleType) else {}
        if about.get("__name__") != name or _top(name) in libraries:
            continue
        # A namespace package has no file, only a list of folders.
        location = about.get("__file__") or next(iter(about.get("__path__") or ()), "")
        path = Path(location)
        is_installed = "site-packages" in path.parts or any(map(path.is_relative_to, folders))
        if is_installed or path.name.endswith(compiled):
            libraries.add(_top(name))
        elif location:
            local.add(name)
    return {name for name in local if _top(name) not in libraries}


def _top(name: str) -> str:
    """The top-level package of a module."""
    return name.partition(".")[0]
