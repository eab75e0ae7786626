"""Games between roles, such as firms and inspectors, each of which is a population of its own."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from replijax._core import checks, user_code
from replijax._core.aliases import Numbers, Real
from replijax._core.errors import InputError
from replijax._core.parameters import Parametrized, parameter
from replijax.games.base import Game
from replijax.spaces.blocks import Simplex
from replijax.spaces.coordinates import Coordinates
from replijax.spaces.space import Space
from replijax.spaces.traced import checked_state

MAX_PAYOFFS = 10**7

ByRole: TypeAlias = Mapping[str, Numbers | Sequence[Numbers]]
ByProfile: TypeAlias = Mapping[tuple[str, ...], Sequence[Real]]


class NormalForm(Game):
    """A game between two or more roles. One player of each role takes part in every meeting.

    Each role is a population of its own, so a state is a dict by role. Give the payoffs as arrays,
    or write a subclass with `strategies` and `payoffs`, whose fields are then its parameters.

    Args:
        payoffs: For each role an array of what it earns, with one axis a role in this order. For
            two roles these are the usual matrices A and B. An entry is a parameter, such as
            `table[firm,cheat,check]`.
        strategies: The names of each role's strategies. By default s0, s1 and so on.

    Example:
        >>> from dataclasses import dataclass
        >>> import replijax as rx
        >>> names = {"firm": ("comply", "cheat"), "inspector": ("check", "trust")}
        >>> arrays = {"firm": [[0, 0], [-3, 1]], "inspector": [[-1, 0], [1, -2]]}
        >>> rx.games.NormalForm(arrays, names).space["firm"]
        Simplex('comply', 'cheat')
        >>> @dataclass(frozen=True)
        ... class Inspection(rx.games.NormalForm):
        ...     fine: float = 3.0
        ...     strategies = names
        ...
        ...     def payoffs(self):
        ...         return arrays | {"firm": [[0, 0], [-self.fine, 1]]}
        >>> state = {"firm": [0.5, 0.5], "inspector": [0.5, 0.5]}
        >>> Inspection(fine=5).expected_payoffs(state)["firm"].tolist()
        [0.0, -2.0]
    """

    strategies: Mapping[str, Sequence[str]]  # type: ignore[assignment]

    def __new__(cls, *arguments: object, **named: object) -> Self:
        """Arrays make a subclass that stores them, so that a user's subclass inherits no field."""
        chosen: Any = TabulatedNormalForm if cls is NormalForm else cls
        return super().__new__(chosen, *arguments, **named)

    if TYPE_CHECKING:

        def __init__(
            self, payoffs: ByRole, strategies: Mapping[str, Sequence[str]] | None = None
        ) -> None:
            """That of the subclass which `__new__` makes."""

    def __post_init__(self) -> None:
        Parametrized.__post_init__(self)
        count = len(self.space) * math.prod(self._shape)
        if count > MAX_PAYOFFS:
            raise InputError(
                f"these roles have {count:,} payoffs, past the limit of {MAX_PAYOFFS:,}; use fewer "
                "roles or strategies"
            )

    @property
    def space(self) -> Space:
        """One `Simplex` for each role."""
        strategies = getattr(self, "strategies", None)
        if not isinstance(strategies, Mapping) or len(strategies) < 2:
            raise InputError(
                f"{type(self).__name__} needs strategies for two or more roles, as in "
                f"{{'firm': ('comply', 'cheat'), 'inspector': ('check', 'trust')}}; got "
                f"{strategies!r}"
            )
        return _space_of(tuple((role, _names(role, it)) for role, it in strategies.items()))

    def payoffs(self) -> ByRole | ByProfile:  # type: ignore[override]
        """What each role earns in each meeting. Every subclass writes this, in JAX.

        Returns:
            For each role an array, with one axis a role. Or, as papers print it, for each tuple of
            strategies what the roles earn, as in `{("cheat", "check"): (-fine, 1), ...}`.
        """
        raise InputError(f"{type(self).__name__} has no payoffs(self) method; write one")

    def expected_payoffs(self, frequencies: Mapping[str, Numbers]) -> dict[str, Array]:  # type: ignore[override]
        """The mean payoff of each strategy against the other roles' populations. Pure JAX.

        Args:
            frequencies: For each role, the share of each of its strategies.

        Returns:
            For each role, one number a strategy.
        """
        coordinates = Coordinates(self.space)
        state = checked_state(coordinates, frequencies)
        shares = list(state.values())
        arrays = self._arrays(shares[0].dtype)
        return {role: mean_over_others(arrays[k], shares, k) for k, role in enumerate(state)}

    @property
    def _roles(self) -> Space:
        return self.space

    @property
    def _shape(self) -> tuple[int, ...]:
        """The number of strategies of each role."""
        return tuple(len(it) for it in self.strategies.values())

    def _arrays(self, dtype: DTypeLike) -> list[Array]:
        """The `payoffs`, checked, as one array for each role in turn."""
        name = f"{type(self).__name__}.payoffs"
        with user_code.explained(self, "payoffs"):
            given = self._astype(dtype).payoffs()
            if isinstance(given, Mapping) and all(isinstance(key, tuple) for key in given):
                return self._from_profiles(name, given, dtype)
            if not isinstance(given, Mapping) or set(given) != set(self.space):
                got = list(given) if isinstance(given, Mapping) else type(given).__name__
                raise InputError(
                    f"{name} must return a dict with the keys {', '.join(self.space)}, or with "
                    f"tuples of strategies as its keys; got {got}"
                )
            arrays = [jnp.asarray(given[role], dtype) for role in self.space]  # type: ignore[index]
        for role, array in zip(self.space, arrays, strict=True):
            _check_shape(role, array.shape, self._shape)
        return arrays

    def _axis_names(self, shape: tuple[int, ...]) -> list[Sequence[str]]:
        if shape == (len(self.space), *self._shape):
            return [list(self.space), *self.strategies.values()]
        return list(self.strategies.values()) if shape == self._shape else [()] * len(shape)

    def _from_profiles(self, name: str, given: Mapping, dtype: DTypeLike) -> list[Array]:
        profiles = list(itertools.product(*self.strategies.values()))
        for profile in (*given, *profiles):
            if (profile in given) != (profile in profiles):
                problem = (
                    "is no choice of one strategy a role" if profile in given else "is missing"
                )
                raise InputError(f"in what {name} returns, {profile} {problem}")
            if len(given[profile]) != len(self.space):
                raise InputError(
                    f"{name} must give {profile} one payoff for each of {', '.join(self.space)}"
                )
        columns = zip(*(given[profile] for profile in profiles), strict=True)
        return [jnp.asarray(column, dtype).reshape(self._shape) for column in columns]


@dataclass(frozen=True, init=False, eq=False)
class TabulatedNormalForm(NormalForm):
    """The game that `NormalForm` makes of arrays."""

    table: np.ndarray | Array = parameter(doc="the role that earns, then one axis a role")
    roles: Space  # type: ignore[misc]  # `parameter` gives the table no default

    def __init__(
        self,
        payoffs: ByRole | None = None,
        strategies: Mapping[str, Sequence[str]] | None = None,
        *,
        table: Numbers | None = None,
        roles: Space | None = None,
    ) -> None:
        if roles is None:
            table, roles = _stacked(payoffs, strategies)
        object.__setattr__(self, "table", table)
        object.__setattr__(self, "roles", roles)
        self.__post_init__()
        _check_shape("table", np.shape(self.table), (len(roles), *self._shape))

    @property
    def strategies(self) -> dict[str, tuple[str, ...]]:  # type: ignore[override]
        """The names of each role's strategies."""
        return {role: it.strategies for role, it in Coordinates(self.roles).simplices.items()}

    def payoffs(self) -> ByRole:  # type: ignore[override]
        """The arrays."""
        return dict(zip(self.roles, self.table, strict=True))


def mean_over_others(array: Array, shares: Sequence[Array], own: int) -> Array:
    """The mean of an array over the strategies of every role but one."""
    # From the last axis to the first, so that the earlier ones keep their numbers.
    for axis in reversed(range(len(shares))):
        if axis != own:
            array = (array * along(shares[axis], axis, array.ndim)).sum(axis=axis)
    return array


def along(vector: Array, axis: int, rank: int) -> Array:
    """A vector as an array of this rank, in which it lies along one axis."""
    return vector.reshape([-1 if it == axis else 1 for it in range(rank)])


@functools.cache
def _space_of(strategies: tuple[tuple[str, tuple[str, ...]], ...]) -> Space:
    return Space(**{role: Simplex(*names) for role, names in strategies})


def _stacked(payoffs: Any, strategies: Any) -> tuple[Any, Space]:
    """The arrays as one, and the roles."""
    if not isinstance(payoffs, Mapping) or len(payoffs) < 2:
        raise InputError(
            "NormalForm takes an array for each of two or more roles, as in "
            f"NormalForm({{'row': A, 'column': B}}); got {payoffs!r:.80}"
        )
    library: Any = jnp if checks.is_traced(list(payoffs.values())) else np
    arrays = [
        jnp.asarray(it) if library is jnp else checks.real_array(f"the payoffs of {role}", it)
        for role, it in payoffs.items()
    ]
    if arrays[0].ndim != len(arrays):
        raise InputError(
            f"with {len(arrays)} roles, each array needs {len(arrays)} axes, one a role; that of "
            f"{next(iter(payoffs))} has shape {arrays[0].shape}"
        )
    if strategies is None:
        sizes = zip(payoffs, arrays[0].shape, strict=True)
        strategies = {role: [f"s{number}" for number in range(size)] for role, size in sizes}
    if not isinstance(strategies, Mapping) or set(strategies) != set(payoffs):
        raise InputError(
            f"strategies must name those of each role, {', '.join(map(str, payoffs))}; "
            f"got {strategies!r}"
        )
    names = tuple((role, _names(role, strategies[role])) for role in payoffs)
    for role, array in zip(payoffs, arrays, strict=True):
        _check_shape(role, array.shape, tuple(len(it) for _, it in names))
    return library.stack(arrays), _space_of(names)


def _names(role: str, names: object) -> tuple[str, ...]:
    checks.variable_name("a role", role)
    if isinstance(names, str) or not isinstance(names, Sequence | np.ndarray):
        raise InputError(f"the strategies of {role} must be a tuple of names, got {names!r}")
    return tuple(names)


def _check_shape(name: str, shape: tuple[int, ...], expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise InputError(
            f"the payoffs of {name} must have shape {expected}, with one axis a role in the same "
            f"order for all; got {shape}"
        )
