"""The names that earlier releases gave to a population's internal attributes.

Each is the attribute's name without its underscore: see `_core.former_names`.
"""

FORMER_NAMES = frozenset(
    """
    astype canonical_name canonical_names check_groups checked_start checked_state draw_state
    drifter
    dynamics exercise fingerprint finite_beta first_state_on_host full_name has_built_in_rule
    has_loops has_own_code has_parameter has_stencil identified ignores is_drawn_afresh lane_axes
    loops mates may_be_unfit on_host own_methods payoff_a_head quickest_loops refuse_other_rules
    scalar_columns scalar_names scalar_values scoring site_dims spec state_shape stencil step_cost
    step_duration topology transition_function unchecked updates
    """.split()  # noqa: SIM905
)
