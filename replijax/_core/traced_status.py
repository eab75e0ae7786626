"""A status that a pure function returns, and that may therefore be traced."""

import dataclasses

import jax
import numpy as np
from numpy.typing import DTypeLike

from replijax._core import checks
from replijax._core.status import MESSAGES, STATUS_NAMES, Code


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Status:
    """Compares and prints as its word, as in `status == "converged"`, also under jit and vmap."""

    code: jax.Array

    def __eq__(self, other: object) -> jax.Array:  # type: ignore[override]
        if isinstance(other, Status):
            return self.code == other.code
        return (
            self.code == Code[checks.choice("status", other, STATUS_NAMES.tolist()).upper()].value
        )

    def __ne__(self, other: object) -> jax.Array:  # type: ignore[override]
        return ~(self == other)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(STATUS_NAMES[np.asarray(self.code)], dtype)

    def __str__(self) -> str:
        return str(self.code if checks.is_traced(self.code) else np.asarray(self))

    __repr__ = __str__

    @property
    def message(self) -> str:
        """What one status means, and the remedy."""
        return MESSAGES[str(self)]
