"""A claim, and the verdict that a measurement gives it."""

import dataclasses
from collections.abc import Callable, Iterable

from replijax.paper.experiments import Experiments, Runs
from replijax.paper.runs import Results

HOLDS, FAILS, OPEN = "holds", "does not hold", "inconclusive"

Finding = tuple[str, str]  # the verdict, and the measurement in words


@dataclasses.dataclass(frozen=True)
class Control:
    """A case in which a claim is false, so that its test must not pass."""

    case: str
    runs: Callable[[Experiments], Runs] | None = None  # by default the claim's own
    view: Callable[[Results], Results] = dict  # what to make of their results


@dataclasses.dataclass(frozen=True)
class Claim:
    """What the paper says, how that is tested, and on which runs."""

    statement: str
    test: str
    runs: Callable[[Experiments], Runs]
    judge: Callable[[Results], Finding]
    control: Control
    view: Callable[[Results], Results] = dict

    def control_runs(self, experiments: Experiments) -> Runs:
        """The runs that the control reads."""
        return (self.control.runs or self.runs)(experiments)

    def verdicts(self, results: Results, of_control: Results) -> tuple[Finding, str]:
        """The finding, and the same test's verdict on the control, which must not pass."""
        verdict, measured = self.judge(self.view(results))
        control, _ = self.judge(self.control.view(of_control))
        if verdict == control == HOLDS:
            verdict = OPEN
        return (verdict, measured), control


def swapped(results: Results) -> Results:
    """Two results, each under the other's name."""
    return dict(zip(results, reversed(list(results.values())), strict=True))


def selected(**ranges: slice) -> Callable[[Results], Results]:
    """A view of the results within some ranges. One that has no such axis stays whole."""
    return lambda results: {
        label: it.sel({name: part for name, part in ranges.items() if name in it.dims})
        for label, it in results.items()
    }


def whether(condition: object) -> str:
    """The verdict of an exact test."""
    return HOLDS if condition else FAILS


def beyond(margin: float, uncertainty: float) -> str:
    """The verdict of a claim that `margin` is positive. NaN is inconclusive."""
    return HOLDS if margin > uncertainty else FAILS if margin < -uncertainty else OPEN


def together(verdicts: Iterable[str]) -> str:
    """The verdict of several tests that must all pass."""
    return min(verdicts, key=[FAILS, OPEN, HOLDS].index)
