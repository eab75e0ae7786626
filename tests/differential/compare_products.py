"""The analyses on products of spaces against SciPy, on the random models of `products`.

`python -m tests.differential.compare_products 120` runs that many of each family. The verdicts are
those of `compare`.
"""

import collections
import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import odeint

import replijax as rx
from tests.differential.compare import OSCILLATIONS, count_verdict, verdict
from tests.differential.products import FAMILIES, random_case

DURATION = 2000  # in time or in steps
MOST_CALLS = 60_000  # of a flow's velocity, after which the reference gives up
SHORT_RUN = 6


class Truth(NamedTuple):
    kind: str  # "rest", "oscillation", "unbounded" or "open"
    state: np.ndarray = None
    error: float = 0


def orbit(case, times):
    """The reference's own coordinates at these times, one array a block; or None."""
    cuts = np.cumsum([len(it) for it in case.first])[:-1]
    parts = [slice(*ends) for ends in zip([0, *cuts], [*cuts, None], strict=True)]
    calls = iter(range(MOST_CALLS))

    def move(row, _=None):
        return np.concatenate(case.move([row[it] for it in parts]))

    def velocity(row, _):
        return move(row) if next(calls, None) is not None else 0 * row

    rows = [np.concatenate(case.first)]
    if case.is_flow:
        rows = odeint(velocity, rows[0], times, rtol=1e-10, atol=1e-11, mxstep=10**6)
    else:
        for _ in times[1:]:
            rows.append(move(rows[-1]))
    return np.split(np.array(rows), cuts, axis=1) if next(calls, None) is not None else None


def smooth_mean(rows):
    phase = (np.arange(len(rows)) + 0.5) / len(rows)
    return np.average(rows, axis=0, weights=np.exp(-1 / (phase * (1 - phase))))


def long_run(case):
    times = np.linspace(0, DURATION, (4 if case.is_flow else 1) * DURATION + 1)
    blocks = orbit(case, times)
    if blocks is None:
        return Truth("open")
    own = np.hstack(blocks)[len(times) // 2 :]
    rows = case.values(blocks)[len(times) // 2 :]
    far = np.abs(rows).max(axis=1)
    if far.min() > 1e30 or (far[0] > 50 and np.diff(far).min() > 0 and far[-1] > 1.95 * far[0]):
        return Truth("unbounded")
    early, late = np.array_split(own, 2)
    is_rising = (late.max(axis=0) > early.max(axis=0) + 0.01) & (early.max(axis=0) < -15)
    is_deepening = (late.min(axis=0) < early.min(axis=0) - 0.3) & (late.max(axis=0) > -15)
    if is_rising.any() or is_deepening.any():
        return Truth("open")
    ranges = [np.ptp(it, axis=0).max() for it in np.array_split(rows, 2)]
    # A pause at a saddle is no rest, and a steady drift is no oscillation.
    is_returning = (own[-1] < -15) & (own[-1] > own[-2] + 1e-6)
    is_returning |= own[-1] < -1e12  # so deep that a rise would be lost in rounding
    if (ranges[1] < 1e-8 and is_returning.any()) or np.diff(far).min() > 1e-6:
        return Truth("open")
    if ranges[1] < 1e-8:
        return Truth("rest", rows[-1], 1e-6)
    turns = (np.diff(np.sign(np.diff(rows, axis=0)), axis=0) != 0).sum(axis=0).max()
    if min(ranges) > 0.01 and abs(ranges[1] / ranges[0] - 1) < 2e-3 and turns > 40:
        means = [smooth_mean(it) for it in np.array_split(rows, 2)]
        gap = np.abs(means[0] - means[1]).max()
        # Where the two halves disagree at all, the reference's mean is only a sample.
        return Truth("oscillation", smooth_mean(rows), 1e-3 if gap < 1e-4 else 0.2 * ranges[1])
    return Truth("open")


def row_of(case, state):
    """A dict by block, or a result, as a row in natural units."""
    return np.hstack([np.ravel(state[name]) for name in case.start]) / case.units


def rate_of_change(case, row):
    return case.plain(row) - (0 if case.is_flow else row)


def growth_rates(case, row):
    """Of the eigenvalues in the free directions, by differences that stay inside the space."""
    ends = np.cumsum(case.widths)
    directions = []
    free = []
    for first, stop in zip(ends - case.widths, ends, strict=True):
        reference = first + row[first:stop].argmax() if stop - first > 1 else None
        for entry in (it for it in range(first, stop) if it != reference):
            directions.append(np.eye(len(row))[entry] - (np.arange(len(row)) == reference))
            free.append(entry)
    step = 1e-7

    def slope(direction):
        here, near, far = (case.plain(row + k * step * direction) for k in range(3))
        return (4 * near - 3 * here - far)[free] / (2 * step)

    values = np.linalg.eigvals(np.array([slope(it) for it in directions]))
    return np.sort(values.real if case.is_flow else np.abs(values) - 1)[::-1]


def has_kinks(case):
    return isinstance(case.population, rx.Smith | rx.BrownVonNeumannNash)


def judged(case, truth, status, row):
    if truth.kind == "unbounded" or status == "unbounded":
        is_result = status in ("converged", *OSCILLATIONS)
        if truth.kind == status:
            return "right"
        return "open" if truth.kind == "open" else "wrong" if is_result else "flagged"
    if status not in ("converged", *OSCILLATIONS):
        return "open" if truth.kind == "open" else "flagged"
    if truth.kind == "rest" or (truth.kind == "oscillation" and status != "converged"):
        same_kind = (status == "converged") == (truth.kind == "rest")
        return verdict(same_kind and np.abs(row - truth.state).max() <= truth.error)
    if status == "converged":
        repels = not has_kinks(case) and growth_rates(case, row)[0] > 1e-4
        if repels or np.abs(rate_of_change(case, row)).max() > 1e-8:
            return "wrong"
    return "open"


def check_sweep(case, truth):
    steps = 16_384 if truth.kind == "open" else None
    it = rx.sweep(case.population, {}, start=case.start, max_steps=steps, progress=False)
    return judged(case, truth, it.status.item(), row_of(case, it))


def check_basins(case, truth):
    if truth.kind not in ("rest", "oscillation"):
        return None
    it = rx.basins(case.population, starts=[case.start], progress=False)
    if not it.sizes["attractor"]:
        return "flagged"
    return judged(case, truth, it.kind.item().replace("fixed_point", "converged"), row_of(case, it))


def check_simulate(case, truth):
    expected = case.values(orbit(case, np.arange(SHORT_RUN + 1)))[-1]
    half = rx.simulate(case.population, SHORT_RUN // 2, start=case.start, progress=False)
    end = rx.simulate(case.population, SHORT_RUN // 2, start=half, progress=False).isel(time=-1)
    return verdict(np.allclose(row_of(case, end), expected, rtol=1e-5, atol=1e-6))


def check_equilibria(case, truth):
    found = rx.equilibria(case.population, starts=200)
    for it in found:
        row = row_of(case, it.state)
        if np.abs(rate_of_change(case, row)).max() > 1e-9 * max(np.abs(row).max(), 1):
            return "wrong"
        # Differences resolve neither a kink nor a share far below their own step.
        if (
            has_kinks(case)
            or ((row > 0) & (row < 1e-4)).any()
            or np.abs(it.eigenvalues).max() > 1e3
        ):
            continue
        ours = it.eigenvalues.real if case.is_flow else np.abs(it.eigenvalues) - 1
        if not np.allclose(ours, growth_rates(case, row), rtol=1e-4, atol=1e-4):
            return "wrong"
    if truth.kind == "rest":
        stable = [row_of(case, it.state) for it in found if it.stability == "stable"]
        return verdict(any(np.abs(it - truth.state).max() <= truth.error for it in stable))
    return "right"


ONE_IN = {check_sweep: 1, check_simulate: 4, check_basins: 4, check_equilibria: 4}


def compare(family, seeds, checks=tuple(ONE_IN)):
    """The number of each (analysis, verdict), and the cases that were wrong or flagged."""
    counts = collections.Counter()
    notable = []
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        for seed in seeds:
            case = random_case(family, seed)
            truth = long_run(case)
            counts["reference", truth.kind] += 1
            for check in (it for it in checks if seed % ONE_IN[it] == 0):
                name, outcome = count_verdict(counts, check, case, truth)
                if outcome in ("wrong", "flagged"):
                    notable.append(f"{outcome}: {name} of {family}, {seed}, which is {truth.kind}")
    return counts, notable


if __name__ == "__main__":
    total = collections.Counter()
    seeds = [range(int(sys.argv[1]))] * len(FAMILIES)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for family, (counts, notable) in zip(
            FAMILIES, pool.map(compare, FAMILIES, seeds), strict=True
        ):
            total += counts
            print(family, *notable, sep="\n  ", flush=True)
    for (name, outcome), count in sorted(total.items()):
        print(f"{name}, {outcome}: {count:,}")
    sys.exit(any(outcome == "wrong" for _, outcome in total))
