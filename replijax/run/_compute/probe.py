"""One look at a user's dynamics before the work starts, so that a mistake gets a clear error."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from replijax._core import checks, user_code
from replijax._core.devices import backend
from replijax._core.devices.backend import Kernel
from replijax._core.errors import InputError
from replijax.populations.base import Population, require
from replijax.populations.deterministic import DeterministicPopulation


def require_deterministic(population: DeterministicPopulation, caller: str) -> None:
    """Refuse anything but a map or a flow, and one that leaves its space."""
    require(population, DeterministicPopulation, caller)
    check_dynamics([population])


def check_dynamics(variants: Sequence[Population], start: np.ndarray | None = None) -> None:
    """Refuse a map or a flow that leaves its space at once, in every one of these variants.

    One that does so only at some parameters, or later, gets the status `invalid` there.
    """
    complaints = []
    for population in variants:
        if not isinstance(population, DeterministicPopulation) or checks.is_traced(population):
            return
        if user_code.is_built_in(type(population)):
            return
        # Equal shares would hide too much, by symmetry.
        state = population._space.off_centre() if start is None else np.atleast_2d(start)[0]
        with backend.exact_arithmetic():
            outcome = _definition_kernel(population._on_host(float), state)
        complaint = population._dynamics.complaint(state, outcome)
        if complaint is None:
            return
        complaints.append(complaint)
    raise InputError(complaints[0])


@Kernel.brief
def _definition_kernel(population: DeterministicPopulation, state: Array) -> Array:
    return population._dynamics.definition(state)
