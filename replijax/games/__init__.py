"""Games: what each strategy earns in a group."""

from replijax.games.base import Game
from replijax.games.matrix import Matrix
from replijax.games.normal_form import NormalForm
from replijax.games.optional import OptionalPublicGoods, PeerPunishment
from replijax.games.public_goods import PublicGoods
from replijax.games.punishing import PunishingInstitutions
from replijax.games.repeated import Repeated
from replijax.games.social_dilemma import SocialDilemma
from replijax.games.stag_hunt import StagHunt
from replijax.games.subgame import Subgame
from replijax.games.table import Table

__all__ = [
    "Game",
    "Matrix",
    "NormalForm",
    "OptionalPublicGoods",
    "PeerPunishment",
    "PublicGoods",
    "PunishingInstitutions",
    "Repeated",
    "SocialDilemma",
    "StagHunt",
    "Subgame",
    "Table",
]
