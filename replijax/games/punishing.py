"""The game of M. Salahshour, "The evolution of punishing institutions" (arXiv:2011.01786)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from replijax._core.parameters import parameter
from replijax.games.base import Game, Payoffs


@dataclass(frozen=True)
class PunishingInstitutions(Game):
    """A public goods game, then a punishing pool for cooperators and another for defectors.

    A pool spends the share `alpha` on fining those of its own side who did not pay into it, and
    the rest on fining the other side. A share with nobody to fine is lost if `wasteful`, and
    otherwise goes back to the punishers.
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
        """The share of the pot, less costs and fines."""
        pc, c, pd, d = counts
        share = self.r * self.c * (pc + c) / (pc + c + pd + d)
        return [
            *self._side(share - self.c, pc, c, rival_punishers=pd, rivals=pd + d),
            *self._side(share, pd, d, rival_punishers=pc, rivals=pc + c),
        ]

    def _side(
        self, income: Array, punishers: Array, others: Array, rival_punishers: Array, rivals: Array
    ) -> tuple[Array, Array]:
        """What the punishers and the other players of one side are left with."""
        inward = self.alpha * self.rho * self.c_punish
        outward = (1 - self.alpha) * self.rho * self.c_punish
        income -= outward * (rival_punishers / jnp.maximum(punishers + others, 1))
        punisher = income - self.c_punish
        if not self.wasteful:
            punisher += jnp.where(others == 0, inward, 0) + jnp.where(rivals == 0, outward, 0)
        return punisher, income - inward * (punishers / jnp.maximum(others, 1))

    def mutation_matrix(self, nu: Any) -> Array:
        """Cooperating and punishing each flip with probability `nu`, independently."""
        flip = jnp.array([[1 - nu, nu], [nu, 1 - nu]])
        return jnp.kron(flip, flip)
