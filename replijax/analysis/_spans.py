"""Checks of a real parameter that an analysis is to move, and of its range."""

from replijax._core import checks
from replijax._core.errors import InputError
from replijax.populations import Population


def real_parameter(population: Population, name: str) -> str:
    """The canonical name of a parameter that can vary continuously."""
    if population._spec(name).kind != "float":
        raise InputError(
            f"{name} is static or not a single number, so it cannot vary continuously; "
            f"use sweep, or one of {', '.join(population._scalar_names())}"
        )
    if population._ignores(name):
        raise InputError(f"{name} has no effect: {population._ignores(name)}")
    return population._canonical_name(name)


def checked_span(population: Population, name: str, span: object) -> tuple[float, float]:
    """Two different ends that the parameter can take."""
    spec = population._spec(real_parameter(population, name))
    ends = checks.real_array(f"the range of {name}", span, spec.low, spec.high)
    if ends.shape != (2,) or ends[0] == ends[1]:
        raise InputError(f"the range of {name} needs two different ends, got {ends.tolist()}")
    return float(ends[0]), float(ends[1])
