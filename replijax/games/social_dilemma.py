"""The two-player, two-strategy dilemmas, by their four payoffs."""

from dataclasses import dataclass

from jax import Array

from replijax._core.errors import InputError
from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class SocialDilemma(Game):
    """Two players each cooperate or defect. The strategies are C and D.

    The row player earns:

        against   C  D
              C   R  S
              D   T  P

    With R = 1 and P = 0, the plane of T and S holds four games: harmony (T < 1, S > 0), snowdrift
    (T > 1, S > 0), stag hunt (T < 1, S < 0) and the prisoner's dilemma (T > 1, S < 0). On a lattice
    or a network it is played in pairs.

    Args:
        T: The temptation, for defecting against a cooperator.
        S: The sucker's payoff, for cooperating with a defector.
        R: The reward of two cooperators.
        P: The punishment of two defectors.

    Example:
        >>> import replijax as rx
        >>> population = rx.ContinuousReplicator(rx.games.SocialDilemma())
        >>> plane = rx.sweep(population, {"T": [0.25, 1.5], "S": [-0.5, 0.25]})
        >>> plane.frequency.sel(strategy="C").values.round(2).tolist()
        [[1.0, 1.0], [0.0, 0.33]]
    """

    T: float = parameter(1.5, doc="temptation, for defecting against a cooperator")
    S: float = parameter(-0.5, doc="sucker's payoff, for cooperating with a defector")
    R: float = parameter(1.0, doc="reward of two cooperators")
    P: float = parameter(0.0, doc="punishment of two defectors")

    strategies = ("C", "D")
    group_size = 2

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of C and D in a pair with these counts."""
        return [
            self.R * (counts[0] - 1) + self.S * counts[1],
            self.T * counts[0] + self.P * (counts[1] - 1),
        ]

    def check_group_size(self, size: int) -> None:
        """Refuse any group but a pair."""
        if size != 2:
            raise InputError(
                f"a SocialDilemma is for two players, but here groups have {size}; give "
                "interaction='pairs', or use a Matrix with that group_size"
            )
