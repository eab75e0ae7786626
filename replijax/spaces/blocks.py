"""The blocks that a user builds a state from: the shares of some strategies, or one number."""

import dataclasses
import math
import numbers
from typing import TypeAlias

from replijax._core import checks
from replijax._core.errors import InputError


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Simplex:
    """A block of a `Space`: the shares of some strategies in one population, which sum to 1.

    Args:
        *strategies: Two or more names.

    Example:
        >>> import replijax as rx
        >>> rx.Simplex("C", "D").strategies
        ('C', 'D')
    """

    strategies: tuple[str, ...]

    def __init__(self, *strategies: str) -> None:
        if len(strategies) < 2 or not all(isinstance(it, str) for it in strategies):
            raise InputError(
                f"a Simplex takes two or more names, as in Simplex('C', 'D'); got {strategies!r}"
            )
        checks.distinct_names("strategy", strategies)
        object.__setattr__(self, "strategies", tuple(map(str, strategies)))

    def __repr__(self) -> str:
        return f"Simplex({', '.join(map(repr, self.strategies))})"


@dataclasses.dataclass(frozen=True, repr=False)
class Interval:
    """A block of a `Space`: one number between two bounds, such as a resource or a density.

    Args:
        low: The lower bound, which may be `-math.inf`.
        high: The upper bound, which may be `math.inf`.
        scale: If a bound is infinite, the order of magnitude of the number. By default that is
            measured from the dynamics, so it is rarely needed.

    Example:
        >>> import math
        >>> import replijax as rx
        >>> rx.Interval(0, 1), rx.Interval(0, math.inf)
        (Interval(0, 1), Interval(0, inf))
    """

    low: float
    high: float
    scale: float | None = None

    def __post_init__(self) -> None:
        if checks.is_traced((self.low, self.high, self.scale)):
            raise InputError(
                "an Interval cannot depend on a real parameter; divide the variable by that "
                "parameter, or make the bound infinite"
            )
        for name in ("low", "high"):
            bound = getattr(self, name)
            if not isinstance(bound, numbers.Real) or math.isnan(bound):
                raise InputError(
                    f"the bound {name} of an Interval must be a number or math.inf, got {bound!r}"
                )
            object.__setattr__(self, name, float(bound))
        if self.low >= self.high:
            raise InputError(f"an Interval needs low < high, got {self.low:g} and {self.high:g}")
        if self.scale is not None:
            if math.isfinite(self.high - self.low):
                raise InputError("a bounded Interval has its width as its scale; leave out scale")
            object.__setattr__(self, "scale", checks.positive("scale", self.scale))

    def __repr__(self) -> str:
        scale = "" if self.scale is None else f", scale={self.scale:g}"
        return f"Interval({self.low:.15g}, {self.high:.15g}{scale})"


Block: TypeAlias = Simplex | Interval
