"""The built-in update rules that learn or remember, for the `rule` of a `Lattice` or a `Network`.

The rules that only imitate have no parameter of their own, and go by their names, such as "fermi".
"""

from replijax.populations.structured.rules.aspiration import Aspiration
from replijax.populations.structured.rules.logit import MyopicLogit
from replijax.populations.structured.rules.q_learning import QLearning
from replijax.populations.structured.rules.reputation import Reputation

__all__ = ["Aspiration", "MyopicLogit", "QLearning", "Reputation"]
