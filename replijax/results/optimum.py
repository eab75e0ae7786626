"""What tuning parameters returns."""

import dataclasses

import numpy as np

from replijax.populations.deterministic import DeterministicPopulation


@dataclasses.dataclass(frozen=True, eq=False)
class Optimum:
    """The best point that `optimize` or `fit` met.

    Attributes:
        parameters: The value of each tuned parameter, by name.
        value: The objective there. For a fit, the loss.
        status: "converged"; or with a warning "stalled", "max_steps" or "invalid".
        population: The population with the tuned values.
        history: The objective at each iteration.

    Example:
        >>> import replijax as rx
        >>> population = rx.Replicator(rx.games.PublicGoods(group_size=2))
        >>> best = rx.optimize(population, lambda state: (state[0] - 0.5) ** 2, "r", steps=1)
        >>> best.status, round(best.population.value("r"), 3)
        ('converged', 2.0)
    """

    parameters: dict[str, float]
    value: float
    status: str
    population: DeterministicPopulation = dataclasses.field(repr=False)
    history: np.ndarray = dataclasses.field(repr=False)
