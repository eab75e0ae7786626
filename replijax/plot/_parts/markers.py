"""The dots that mark equilibria by their stability."""

from matplotlib.lines import Line2D

from replijax.plot import style

FILLS = {"stable": "black", "saddle": "darkgrey", "source": "white", "nonhyperbolic": "gold"}


def equilibrium_dot(stability: str, small: bool = False) -> style.Marker:
    """The line properties of an equilibrium's marker."""
    look: style.Marker = {"ms": 4, "mew": 0, "zorder": 4} if small else {"ms": 8, "zorder": 5}
    return {
        "marker": "o",
        "ls": "",
        "mfc": FILLS[stability],
        "mec": "black",
        "clip_on": False,
        **look,
    }


def stability_keys(shown: set[str]) -> list[Line2D]:
    """A legend entry for each stability that was drawn."""
    return [Line2D([], [], label=word, **equilibrium_dot(word)) for word in FILLS if word in shown]
