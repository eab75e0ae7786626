"""The states that a map or a flow can be in. Nothing else knows that shares sum to 1.

A state has three forms, and each is a step from the user towards the solvers:

- A `Space` is what a user declares, and its states are dicts by block.
- Its `Coordinates` lay such a dict out as one row of *values*: a number for each strategy and each
  interval, in the user's units. Results hold these.
- A `Chart` turns values into the *entries* of a `FlatSpace`. Those have no unit and are never
  negative, so a solver can take their logarithms.

For one population on one simplex, all three are the same array of frequencies.
"""
