"""How the solution of some equations moves when they are pushed: the implicit function theorem."""

import jax.numpy as jnp
from jax import Array

from replijax._core.backend import matmul


def shift(jacobian: Array, push: Array) -> Array:
    """The change in a root that makes up for the change `push` in its equations.

    It is linear in `push`, so reverse mode can transpose it. `push` may have a column a parameter.
    """
    # Along a continuum of roots nothing restores, and a push of zero must still give zero.
    ridge = jnp.finfo(jacobian.dtype).eps ** 0.5 * jnp.eye(len(jacobian), dtype=jacobian.dtype)
    regular = jnp.isfinite(jnp.linalg.inv(jacobian)).all()
    return -matmul(jnp.linalg.inv(jacobian - jnp.where(regular, 0, ridge)), push)
