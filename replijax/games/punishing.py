"""The game of M. Salahshour, "The evolution of punishing institutions" (arXiv:2011.01786)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from replijax._core.aliases import Real
from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class PunishingInstitutions(Game):
    """A public goods game, then a punishing pool for cooperators and another for defectors.

    The strategies are PC, C, PD and D, where P marks those who pay into their side's pool. A pool
    spends the share `alpha` on fining those of its own side who did not pay into it, and the rest
    on fining the other side. In a group of g players, with n_X of strategy X:

        share      = r * c * (n_PC + n_C) / g
        pool_C     = rho * c_punish * n_PC
        pool_D     = rho * c_punish * n_PD
        income_C   = share - c - (1 - alpha) * pool_D / (n_PC + n_C)
        income_D   = share - (1 - alpha) * pool_C / (n_PD + n_D)
        payoff(PC) = income_C - c_punish
        payoff(C)  = income_C - alpha * pool_C / n_C
        payoff(PD) = income_D - c_punish
        payoff(D)  = income_D - alpha * pool_D / n_D

    A mutation flips cooperating and punishing independently, each with probability `nu`.

    Args:
        r: The factor by which the public pot is multiplied.
        rho: The factor by which the punishing pools are multiplied.
        alpha: The share of a pool that is spent on its own side, from 0 to 1.
        c: What a cooperator pays into the public pot.
        c_punish: What a punisher pays into its pool.
        group_size: The players in a well-mixed group. A lattice forms groups of its own size.
        wasteful: Whether a share of a pool with nobody to fine is lost. If not, it goes back to
            that pool's punishers in equal parts.

    Example:
        >>> import jax.numpy as jnp
        >>> import replijax as rx
        >>> game = rx.games.PunishingInstitutions(r=4, rho=2, group_size=4)
        >>> [float(it) for it in game.payoffs(jnp.array([1.0, 1.0, 0.0, 2.0]))]
        [0.0, 0.0, 0.5, 1.5]
    """

    r: float = parameter(4.0, doc="enhancement factor of the public pot")
    rho: float = parameter(5.0, doc="enhancement factor of the punishing pools")
    alpha: float = parameter(0.5, low=0, high=1, doc="share of a pool spent on its own side")
    c: float = parameter(1.0, doc="cost of cooperating")
    c_punish: float = parameter(1.0, doc="cost of punishing")
    group_size: int = parameter(9, low=2, doc="players in a well-mixed group")
    wasteful: bool = parameter(True, doc="whether a pool with nobody to fine is lost")

    strategies = ("PC", "C", "PD", "D")

    def payoffs(self, counts: Array) -> Payoffs:
        """The payoffs of PC, C, PD and D in a group with these counts."""
        pc, c, pd, d = counts
        share = self.r * self.c * (pc + c) / (pc + c + pd + d)
        return [
            *self._side(share - self.c, pc, c, rival_punishers=pd, rivals=pd + d),
            *self._side(share, pd, d, rival_punishers=pc, rivals=pc + c),
        ]

    def _side(
        self, income: Array, punishers: Array, others: Array, rival_punishers: Array, rivals: Array
    ) -> tuple[Array, Array]:
        """The payoffs of the punishers and non-punishers among the cooperators, or defectors."""
        # The fines that one punisher's payment buys, on its own side and on the other.
        inward = self.alpha * self.rho * self.c_punish
        outward = (1 - self.alpha) * self.rho * self.c_punish
        # A count of 0 belongs to an absent strategy; dividing by 1 keeps its unused payoff finite.
        income -= outward * (rival_punishers / jnp.maximum(punishers + others, 1))
        punisher = income - self.c_punish
        if not self.wasteful:
            punisher += jnp.where(others == 0, inward, 0) + jnp.where(rivals == 0, outward, 0)
        return punisher, income - inward * (punishers / jnp.maximum(others, 1))

    def mutation_matrix(self, nu: Real) -> Array:
        """Cooperating and punishing each flip with probability `nu`, independently."""
        flip = jnp.array([[1 - nu, nu], [nu, 1 - nu]])
        return jnp.kron(flip, flip)
