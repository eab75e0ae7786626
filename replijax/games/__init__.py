"""Games: what each strategy earns in a group."""

from replijax.games.base import Game
from replijax.games.matrix import Matrix
from replijax.games.public_goods import PublicGoods
from replijax.games.punishing import PunishingInstitutions

__all__ = ["Game", "Matrix", "PublicGoods", "PunishingInstitutions"]
