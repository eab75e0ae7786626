"""Attributes that earlier releases showed under public names, and that are now internal.

A program written against those releases may read them, so each still answers to its old name.
They are left out of `dir` and `help`, and a subclass is free to use the names for itself.
"""

from typing import Any

FORMER_NAMES = frozenset(
    """
    canonical_name canonical_names check_groups checked_start checked_state draw_state drifter
    dynamics exercise fingerprint finite_beta first_state_on_host full_name has_built_in_rule
    has_loops has_own_code has_parameter has_stencil identified ignores is_drawn_afresh lane_axes
    loops mates may_be_unfit on_host own_methods payoff_a_head quickest_loops refuse_other_rules
    scalar_columns scalar_names scalar_values scoring site_dims spec state_shape stencil step_cost
    step_duration topology transition_function unchecked updates
    """.split()  # noqa: SIM905
)


def look_up(population: object, name: str) -> Any:
    """The attribute that ordinary lookup did not find, or the error that ordinary lookup gives."""
    if name in FORMER_NAMES and hasattr(type(population), f"_{name}"):
        return getattr(population, f"_{name}")
    return object.__getattribute__(population, name)
