"""How a computation ended: a small integer inside compiled code, a name outside."""

import enum
import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from replijax._core.errors import ConvergenceWarning


class Code(enum.IntEnum):
    """The statuses. Results hold their lower-case names."""

    PENDING = 0
    CONVERGED = 1
    COMPLETED = 2
    MAX_STEPS = 3
    UNSTABLE = 4
    INVALID = 5
    CYCLE = 6
    QUASIPERIODIC = 7
    HETEROCLINIC = 8
    REDUCIBLE = 9
    STALLED = 10  # a flow that rounding stopped; only results stored by earlier releases have it
    CHAOTIC = 11
    INFERRED = 12
    UNBOUNDED = 13


FAILED = -1  # fills a state of integers once a payoff is not finite, since they have no NaN

# A run holds this for as long as it is undecided, and so keeps it if the steps run out.
UNDECIDED = Code.MAX_STEPS
STATUS_NAMES = np.array([code.name.lower() for code in Code])
ATTRACTORS = (Code.CONVERGED, Code.CYCLE, Code.QUASIPERIODIC, Code.CHAOTIC)
OSCILLATIONS = ("cycle", "quasiperiodic", "chaotic")
RESULTS = ("converged", "completed", "inferred", *OSCILLATIONS)
MESSAGES = {
    "pending": "not computed yet",
    "converged": "at a fixed point",
    "completed": "ran for the steps that were asked for",
    "inferred": "not computed, but filled in from computed cells around it that agree",
    "max_steps": "still moving; raise max_steps",
    "unstable": "balanced on a fixed point or a cycle that repels; move the start off it",
    "invalid": "a payoff is not finite, a fitness is negative, or a step underflowed or left the "
    "simplex or an interval; check the model at these parameters, and for a linear fitness "
    "lower beta",
    "reducible": "the chain is reducible, since some state cannot be reached from another; let "
    "mutation connect all the strategies, and if a linear fitness is zero, lower beta",
    "stalled": "stopped by rounding, since some payoffs dwarf those that matter here; use float64, "
    "or smaller extremes",
    "cycle": "on a periodic orbit",
    "quasiperiodic": "on an orbit that recurs without repeating",
    "chaotic": "on an orbit that never repeats, and from which its neighbours part exponentially",
    "unbounded": "a variable grows without bound, so there is no long run; check the model at "
    "these parameters, or simulate it for a time",
    "heteroclinic": "circling ever nearer to the boundary and ever more slowly, so that no state "
    "or average is the long run; add mutation",
}


def tally(codes: np.ndarray) -> dict[str, int]:
    """How often each status occurs."""
    counts = np.bincount(codes.ravel(), minlength=len(STATUS_NAMES))
    return dict(zip(STATUS_NAMES.tolist(), counts.tolist(), strict=True))


def count_names(names: np.ndarray, known: Iterable[str] = STATUS_NAMES) -> dict[str, int]:
    """How often each of the `known` names occurs in an array; by default, each status."""
    return {str(name): int(np.count_nonzero(names == name)) for name in known}


def warn_of_failures(counts: Mapping[str, int], unit: str) -> None:
    """One warning that counts everything whose status is not a result."""
    failed = {word: n for word, n in counts.items() if n and word not in RESULTS}
    if failed:
        causes = ", ".join(f"{n:,} {word} ({MESSAGES[word]})" for word, n in failed.items())
        summary = f"{sum(failed.values()):,} of {sum(counts.values()):,} {unit} did not converge"
        warnings.warn(f"{summary}: {causes}", ConvergenceWarning, stacklevel=3)
