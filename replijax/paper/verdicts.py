"""A claim, and the verdict that a measurement gives it."""

import dataclasses
from collections.abc import Callable, Iterable

from replijax.paper.experiments import Experiments, Runs
from replijax.paper.runs import Results

HOLDS, FAILS, OPEN = "holds", "does not hold", "inconclusive"

Finding = tuple[str, str]  # the verdict, and the measurement in words


@dataclasses.dataclass(frozen=True)
class Claim:
    """What the paper says, how that is tested, and on which runs."""

    statement: str
    test: str
    runs: Callable[[Experiments], Runs]
    judge: Callable[[Results], Finding]


def whether(condition: object) -> str:
    """The verdict of an exact test."""
    return HOLDS if condition else FAILS


def beyond(margin: float, uncertainty: float) -> str:
    """The verdict of a claim that `margin` is positive. NaN is inconclusive."""
    return HOLDS if margin > uncertainty else FAILS if margin < -uncertainty else OPEN


def together(verdicts: Iterable[str]) -> str:
    """The verdict of several tests that must all pass."""
    return min(verdicts, key=[FAILS, OPEN, HOLDS].index)
