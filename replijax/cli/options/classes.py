"""Finding the class that `--game` or `--population` names: a built-in one, or a user's own."""

import codecs
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from replijax._core import checks
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import check_dataclass, specs_of
from replijax.games import Game
from replijax.populations import Population

# For each kind: the class that it must derive from, and the public bases to suggest.
BASES: dict[str, tuple[type, str]] = {
    "game": (Game, "rx.Game"),
    "population": (Population, "rx.MapPopulation, rx.FlowPopulation or rx.StochasticPopulation"),
}


class ClassFinder:
    """Finds the classes of one command. It runs each file once, and a new finder runs it again."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def find(self, kind: str, name: str, built_in: Mapping[str, type]) -> type:
        """The "game" or "population" class for a built-in name or for `file.py:Class`."""
        file, colon, class_name = name.rpartition(":")
        if not colon and not name.lower().endswith(".py"):
            return built_in[checks.choice(kind, name, built_in)]
        path = Path(file).expanduser()
        if not path.is_file():
            raise InputError(
                f"--{kind} {name} names no {kind}; write an existing file.py:ClassName"
            )
        defined = vars(self._module(path))
        base, advice = BASES[kind]
        found = {
            key: it for key, it in defined.items() if isinstance(it, type) and issubclass(it, base)
        }
        if class_name in defined and class_name not in found:
            raise InputError(f"{class_name} in {path} is no {kind}; name a subclass of {advice}")
        if not found:
            raise InputError(f"{path} defines no {kind}; write a subclass of {advice} in it")
        if class_name not in found:
            raise unknown_name(f"{kind} in {path}", class_name, found)
        chosen: type = found[class_name]
        check_dataclass(chosen)
        if kind == "population" and "game" not in specs_of(chosen) and not hasattr(chosen, "space"):
            raise InputError(
                f"{class_name} has no game; make `game: rx.Game` its first field, or give it a "
                "space"
            )
        return chosen

    def function(self, option: str, name: str) -> object:
        """The function for `file.py:function`. Any other word stays as it is."""
        file, _, function = name.rpartition(":")
        if not file.lower().endswith(".py"):
            return name
        path = Path(file).expanduser()
        if not path.is_file():
            raise InputError(f"{option} {name} names no file; write an existing file.py:function")
        found = {key: it for key, it in vars(self._module(path)).items() if callable(it)}
        if function not in found:
            raise unknown_name(f"function in {path}", function, found)
        return found[function]

    def observables(self, words: Sequence[str] | None) -> dict[str, Any] | None:
        """The value of `--observe`: built-in names, and `[NAME=]file.py:function`."""
        found = {}
        for word in words or ():
            name, _, source = word.rpartition("=")
            name = name or source.rpartition(":")[2].replace("-", "_")
            found[name] = self.function("--observe", source)
        return found or None

    def _module(self, path: Path) -> ModuleType:
        resolved = path.resolve()
        if resolved not in self._modules:
            # The number keeps two files of one name, in different folders, apart in sys.modules.
            name = f"replijax_file_{len(self._modules)}_{path.stem}"
            self._modules[resolved] = _run_file(path, name)
        return self._modules[resolved]


def _run_file(path: Path, name: str) -> ModuleType:
    """Run a file as the module `name`."""
    # The source is run, not imported: cached bytecode can miss an edit within the same second.
    raw = path.read_bytes()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # for the file's own imports
    try:
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell saves
        exec(compile(raw.decode("utf-16") if wide else raw, path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    return module
