"""List the built-in games.

Any command takes one of them, or your own, as --game NAME or --game my_game.py:MyGame.
"""

import codecs
import dataclasses
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import replijax as rx
from replijax._core import checks
from replijax._core.errors import InputError, unknown_name
from replijax._core.parameters import check_dataclass, specs_of
from replijax.cli.parser import Parser, option_for

GAMES: dict[str, type] = {
    "punishing-institutions": rx.games.PunishingInstitutions,
    "public-goods": rx.games.PublicGoods,
    "optional-public-goods": rx.games.OptionalPublicGoods,
    "peer-punishment": rx.games.PeerPunishment,
    "stag-hunt": rx.games.StagHunt,
    "matrix": rx.games.Matrix,
    "table": rx.games.Table,
}


def run(parser: Parser, arguments: Sequence[str]) -> None:
    """Print each game with its strategies and options."""
    parser.read(arguments)
    for name, game in GAMES.items():
        strategies = ", ".join(getattr(game, "strategies", ["one a row"]))
        options = [
            f"{option_for(it.name)} {'...' if it.default is dataclasses.MISSING else it.default}"
            for it in specs_of(game).values()
            if it.name != "strategies"
        ]
        print(f"{name}: {str(game.__doc__).splitlines()[0]}")
        print(f"  strategies: {strategies}\n  options: {' '.join(options)}")


def find_game(name: str) -> type:
    """A built-in game's class, or the one that `file.py:Class` names, which runs that file."""
    file, colon, class_name = name.rpartition(":")
    if not colon and not name.lower().endswith(".py"):
        return GAMES[checks.choice("game", name, GAMES)]
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"--game {name} names no game; write an existing file.py:ClassName")
    found = {
        key: it
        for key, it in vars(_run_file(path)).items()
        if isinstance(it, type) and issubclass(it, rx.Game)
    }
    if not found:
        raise InputError(f"{path} defines no game; write a subclass of rx.Game in it")
    if class_name not in found:
        raise unknown_name(f"game in {path}", class_name, found)
    check_dataclass(found[class_name])
    return found[class_name]


def _run_file(path: Path) -> ModuleType:
    """Run the source itself: cached bytecode can miss an edit made within the same second."""
    name, raw = f"replijax_game_{path.stem}", path.read_bytes()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    sys.path.append(str(path.resolve().parent))  # for the file's own imports
    try:
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell saves
        exec(compile(raw.decode("utf-16") if wide else raw, path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    return module
