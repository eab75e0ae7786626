"""List the built-in games.

Any command takes one of them, or your own, as --game NAME or --game my_game.py:MyGame.
"""

import dataclasses
from collections.abc import Sequence

from replijax._core.parameters import specs_of
from replijax.cli.options.model import GAMES
from replijax.cli.options.parser import Parser, option_for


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
