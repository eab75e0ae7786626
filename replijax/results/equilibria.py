"""The list that `equilibria` returns, which shows as a table."""

from typing import TYPE_CHECKING

import numpy as np

from replijax.results.solutions import Equilibrium

if TYPE_CHECKING:
    import pandas as pd

SHOWN_DIGITS = 4
# A part of an eigenvalue that is below this share of the point's largest is shown as 0.
SHOWN_AS_ZERO = 1e-12


class Equilibria(list[Equilibrium]):
    """The fixed points that `equilibria` found: a list, which a notebook shows as a table.

    Args:
        iterable: Each `Equilibrium`.

    Example:
        >>> import replijax as rx
        >>> game = rx.games.Matrix([[-1, 4], [0, 2]], ["hawk", "dove"])
        >>> hawk_dove = rx.ContinuousReplicator(game)
        >>> rx.equilibria(hawk_dove).to_dataframe()[["hawk", "stability", "ess"]].round(3)
            hawk stability    ess
        0  0.667    stable   True
        1  1.000    source  False
        2  0.000    source  False
    """

    def to_dataframe(self) -> "pd.DataFrame":
        """One row a point: its state, stability and eigenvalues, and what it is in the game."""
        import pandas as pd  # slow to import

        rows = []
        for point in self:
            values = point._coordinates.values(point.state).tolist()
            facts: dict[str, object] = {"stability": point.stability}
            for number, eigenvalue in enumerate(point.eigenvalues.tolist(), start=1):
                facts[f"eigenvalue {number}"] = eigenvalue
            facts |= point._verdicts | {"degenerate": point.degenerate}
            # A strategy may be called like one of the other columns.
            titles = [f"state {it}" if it in facts else it for it in point.strategies]
            rows.append(dict(zip(titles, values, strict=True)) | facts)
        table = pd.DataFrame(rows)
        real = [name for name, it in table.items() if it.dtype == complex and not np.imag(it).any()]
        return table.assign(**{str(name): np.real(table[name]) for name in real})

    def _repr_html_(self) -> str:
        """The table with few digits, and with each point's eigenvalues in one cell."""
        table = self.to_dataframe()
        columns = [name for name in table if str(name).startswith("eigenvalue ")]
        if columns:
            place = list(table).index(columns[0])
            table = table.drop(columns=columns)
            table.insert(place, "eigenvalues", [_in_words(it.eigenvalues) for it in self])
        if not any(it.degenerate for it in self):
            table = table.drop(columns="degenerate", errors="ignore")
        return table.to_html(float_format=lambda it: f"{it:.{SHOWN_DIGITS}g}")


def _in_words(eigenvalues: np.ndarray) -> str:
    """As in "-0.06 ± 0.69i, -1"."""
    least = SHOWN_AS_ZERO * np.abs(eigenvalues).max(initial=0)
    words = []
    for value in eigenvalues[eigenvalues.imag >= -least]:
        real = f"{value.real if abs(value.real) > least else 0:.{SHOWN_DIGITS}g}"
        words.append(f"{real} ± {value.imag:.{SHOWN_DIGITS}g}i" if value.imag > least else real)
    return ", ".join(words)
