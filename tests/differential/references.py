"""The map and the flow in plain NumPy and SciPy, in logarithms."""

import itertools
import warnings
from typing import NamedTuple

import mpmath
import numpy as np
from scipy.integrate import odeint

MAP_STEPS, RECORDS, MOST_CALLS = 20_000, 400, 25_000


def log_sum(logs, axis):
    top = np.maximum(logs.max(axis=axis, keepdims=True), -1e300)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def iterate(cases, steps, every):
    """The logarithms of cases of one shape, as (case, record, strategy), from step 0 on."""
    mates, ways = cases[0].mates, cases[0].ways
    exponents = np.array([it.beta * it.table + np.log(ways) for it in cases])
    with np.errstate(divide="ignore"):
        mutation = np.log([it.mutation for it in cases])
    records = [logs := np.log([it.start for it in cases])]
    for step in range(1, steps + 1):
        parents = logs + log_sum(exponents + (logs @ mates.T)[:, None], 2)
        logs = log_sum(parents[:, :, None] + mutation, 1)
        logs = logs - log_sum(logs, 1)[:, None]
        if step % every == 0 or step > steps - RECORDS:
            records.append(logs)
    return np.stack(records, axis=1)


def flow_rates(case):
    mates, table = case.mates, case.beta * case.table * case.ways
    gains = np.where(np.eye(case.n), 0, case.mutation)

    def rates(logs):
        logs = logs - logs.max()
        shares = np.exp(logs) / np.exp(logs).sum()
        fitness = table @ np.prod(shares**mates, axis=1)
        inflow = (gains * np.exp(np.minimum(logs[:, None] - logs, 300))).sum(axis=0)
        return fitness - shares @ fitness + inflow - case.nu

    return rates


def integrate(case, times):
    """The logarithms at these times, or None if the integrator gives up."""
    rates, calls = flow_rates(case), itertools.count()

    def within_budget(logs, time):
        if next(calls) > MOST_CALLS:
            raise TimeoutError
        return rates(logs)

    try:
        with warnings.catch_warnings(action="ignore"):
            logs, report = odeint(
                within_budget,
                np.log(case.start),
                times,
                rtol=1e-11,
                atol=1e-10,
                mxstep=MOST_CALLS,
                full_output=True,
            )
    except TimeoutError:
        return None
    return logs - log_sum(logs, 1)[:, None] if "success" in report["message"] else None


class LongRun(NamedTuple):
    """ "rest", "oscillation" or "open", with the limit or the mean, and its error."""

    kind: str
    frequency: np.ndarray = None
    error: float = 0.0
    period: int = 0
    beside: tuple = ()  # the long runs with the payoffs pushed a little down, and up


def long_runs(cases):
    if cases[0].flow:
        return [_long_run_of_flow(case) for case in cases]
    records = iterate(cases, MAP_STEPS, 47)
    return [
        _read(case, it[:-RECORDS], it[-RECORDS:]) for case, it in zip(cases, records, strict=True)
    ]


def _long_run_of_flow(case):
    logs = integrate(case, np.linspace(0, 600, 2000) / case.beta)
    found = LongRun("open") if logs is None else _read(case, logs, logs[-RECORDS:])
    if (
        logs is None
        or found.kind == "oscillation"
        or np.ptp(np.exp(logs[-RECORDS:]), axis=0).max() > 0.02
    ):
        return found
    # Mutation may act long after selection has finished.
    horizon = max(1e6 / case.beta, 100 / case.nu if case.nu > 1e-20 else 0)
    logs = integrate(case, np.append(0, np.geomspace(1e-3 / case.beta, horizon, 400)))
    return LongRun("open") if logs is None else _read(case, logs[-30:], logs[-8:])


def _read(case, records, last):
    """Judge from records spread over the run, and those at its very end."""
    late = np.vstack([records[len(records) // 2 :], last])
    shares, change = np.exp(late), np.ptp(np.exp(late), axis=0).max()
    # Twins' mutation may need longer than any run, and a rare strategy may be on its way back.
    stirring = 0 < case.nu < 1e-3 and case.flavour != "real" and not (case.flow and case.nu > 1e-20)
    rising = (late[-1] < -9) & (late[-1] > late.min(axis=0) + 1e-7 + 1e-9 * abs(late[-1]))
    if change < 1e-3 and not rising.any() and not stirring and not _is_creeping(shares):
        # Under extreme selection, a strategy that is still sinking may be all that holds an
        # invader down, and for longer than this run.
        survivors = np.where(late[-1] < np.minimum(late[0] - 1, -20), -1e200, late[-1])
        if can_be_invaded(case, survivors):
            return LongRun("open")
        return LongRun("rest", shares[-1], 1e-6 + 10 * change)
    halves = np.array_split(shares[: -len(last)], 2)
    ranges = [np.ptp(it, axis=0).max() for it in halves]
    depths = [it.min(axis=0) for it in np.array_split(late[: -len(last)], 2)]
    recurs = late.max(axis=0) > -20
    deepening = (depths[1] < 1.05 * depths[0] - 1)[recurs].any()
    turns = (np.diff(np.sign(np.diff(np.exp(last), axis=0)), axis=0) != 0).sum(axis=0).max()
    if (
        min(ranges) > 0.01
        and abs(ranges[1] / ranges[0] - 1) < 0.02
        and turns > 4
        and not (deepening or stirring or (rising & ~recurs).any())
    ):
        for period in range(1, 0 if case.flow else len(last) // 3):
            if np.abs(last[period:] - last[:-period])[:, recurs].max() < 1e-9:
                return LongRun("oscillation", np.exp(last[-period:]).mean(axis=0), 1e-7, period)
        return LongRun("oscillation", shares.mean(axis=0), 0.25 * max(ranges))
    return LongRun("open")


def can_be_invaded(case, logs):
    """Whether, in a map without mutation, an absent strategy is clearly fitter than the mean."""
    if case.flow or case.nu:
        return False
    fitness = log_sum(case.beta * case.table + np.log(case.ways) + case.mates @ logs, 1)
    growth = fitness - log_sum(logs + fitness, 0)
    return bool((growth[logs == -1e200] > 0.01).any())


def _is_creeping(shares):
    """Whether a small change shows no sign of dying down."""
    thirds = shares[np.linspace(0, len(shares) - 1, 4).astype(int)]
    first, _, last = np.abs(np.diff(thirds, axis=0)).max(axis=1)
    return last > 1e-11 and last > 0.8 * first


def growth_rates(case, state):
    """At a state, in 60 digits or more: the largest drift, and each eigenvalue's growth rate."""
    digits = 60 + int(0 if case.flow else case.beta * np.ptp(case.table))
    with mpmath.workdps(digits):
        table = mpmath.matrix(case.table.tolist()) * case.beta
        table = table if case.flow else table.apply(mpmath.exp)
        nu, n, ways = mpmath.mpf(case.nu), case.n, case.ways.tolist()
        mates = case.mates.tolist()

        def drift(x):
            chances = [
                w * mpmath.fprod(s**k for s, k in zip(x, row, strict=True))
                for w, row in zip(ways, mates, strict=True)
            ]
            fitness = table * mpmath.matrix(chances)
            births = mpmath.matrix([s * f for s, f in zip(x, fitness, strict=True)])
            parents = x if case.flow else births / sum(births)
            mutants = ((1 - parents) / (n - 1) - parents) * nu
            return mutants + (births - x * sum(births) if case.flow else parents - x)

        x = mpmath.matrix(state.tolist())
        x /= sum(x)
        nudge, jacobian, here = mpmath.mpf(10) ** (-digits * 2 // 3), mpmath.zeros(n - 1), drift(x)
        for j in range(n - 1):
            moved = x.copy()
            moved[j], moved[n - 1] = x[j] + nudge, x[n - 1] - nudge
            jacobian[:, j] = (drift(moved) - here)[: n - 1, 0] / nudge
        values = _eigenvalues(jacobian)
        growth = [it.real if case.flow else mpmath.log(abs(1 + it) + nudge) for it in values]
        return float(max(map(abs, here))), np.sort([float(it) for it in growth])[::-1]


def _eigenvalues(matrix):
    if len(matrix) == 1:
        return [matrix[0, 0]]
    # mpmath's iteration fails on a repeated eigenvalue, which this splits by next to nothing.
    split = mpmath.diag(range(len(matrix))) * mpmath.mpf(10) ** -25
    return mpmath.eig(matrix + split, right=False)


def fixation(case, size):
    """Entry (resident, invader) for a Moran process, from the textbook sum."""
    chances, seats = np.full((case.n, case.n), 1 / size), case.group_size - 1
    columns = {tuple(it): k for k, it in enumerate(case.mates.tolist())}
    table, own = case.table, np.eye(case.n, dtype=int)

    def payoff(i, j, strangers):
        return mpmath.fsum(
            mpmath.binomial(strangers, m) * mpmath.binomial(size - 1 - strangers, seats - m)
            * table[i, columns[tuple(m * own[j] + (seats - m) * own[i])]]
            for m in range(seats + 1)
        ) / mpmath.binomial(size - 1, seats)  # fmt: skip

    with mpmath.workdps(30):
        for i, j in zip(*np.nonzero(1 - own), strict=True):
            gaps = np.cumsum([payoff(i, j, k) - payoff(j, i, size - k) for k in range(1, size)])
            chances[i, j] = 1 / (1 + mpmath.fsum(mpmath.exp(case.beta * it) for it in gaps))
    return chances
