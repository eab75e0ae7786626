"""How well the data fix each parameter, from the residuals and their Jacobian at the best fit."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from replijax.analysis.inference._fitting.problem import Problem

LEVEL = 0.95
# With the columns scaled to length 1, a direction of the unknowns that changes the residuals by
# less than this is one that the data cannot see. A parameter with this part in it is not fixed.
UNSEEN = 1e-7
PART_OF_UNSEEN = 1e-4
# A parameter is entangled with others if they inflate its variance by this factor.
ENTANGLED = 100
FULL_LEVERAGE = 1 - 1e-9  # a record that is fitted exactly says nothing about the noise
# The noise counts as larger than the model's if it is so by this many of its standard errors.
EXCESS_TO_WIDEN = 3
EXCESS_TO_WARN = 6
DISPERSION_TO_WARN = 2


class Uncertainty(NamedTuple):
    """The arrays have one entry a parameter."""

    standard_errors: np.ndarray
    half_widths: np.ndarray
    is_unidentified: np.ndarray
    dispersion: float  # the variance of the residuals over the model's, or NaN if it has none
    misfits: bool


def uncertainty(problem: Problem, unknowns: np.ndarray, sizes: np.ndarray) -> Uncertainty:
    """`sizes` are those of the parameters, beside which an interval counts as wide."""
    residuals = problem.residuals(unknowns)
    jacobian = problem.jacobian(unknowns)
    count = len(problem.names)
    if not np.isfinite(jacobian).all() or not np.isfinite(residuals).all():
        unknown = np.full(count, np.inf)
        return Uncertainty(unknown, unknown, np.zeros(count, bool), np.nan, False)
    flat = jacobian.reshape(-1, len(unknowns))
    lengths = np.linalg.norm(flat, axis=0)
    # What is left of a parameter without effect is rounding, which must not be scaled up.
    is_idle = lengths[:count] * np.where(sizes, sizes, 1) <= _rounding(problem)
    lengths[:count][is_idle] = np.inf
    lengths[lengths == 0] = np.inf
    basis, singular, directions = np.linalg.svd(flat / lengths, full_matrices=False)
    seen = singular > UNSEEN
    basis = basis[:, seen].reshape(*residuals.shape, -1)
    is_unseen = 1 - (directions[seen, :count] ** 2).sum(axis=0) > PART_OF_UNSEEN**2
    # Row k: the change of the k-th parameter for a change of the residuals along the basis.
    scaled = (directions[seen, :count] / singular[seen, None]).T
    response = scaled / lengths[:count, None]
    if problem.whitening is None:
        errors, freedom = _sandwich(basis, residuals, response)
        dispersion = np.nan
        excess = 0.0
    else:
        dispersion, excess = _dispersion(problem, basis, residuals)
        errors = np.linalg.norm(response, axis=1)
        errors *= np.sqrt(dispersion) if excess > EXCESS_TO_WIDEN else 1
        freedom = np.full(count, np.inf)
    errors[is_unseen] = np.inf
    half_widths = errors * stats.t.ppf((1 + LEVEL) / 2, freedom)
    is_entangled = ((scaled**2).sum(axis=1) > ENTANGLED) & np.isfinite(errors)
    is_blurred = is_entangled & (half_widths[is_entangled] > sizes[is_entangled]).any()
    misfits = excess > EXCESS_TO_WARN and dispersion > DISPERSION_TO_WARN
    return Uncertainty(errors, half_widths, is_unseen | is_blurred, dispersion, bool(misfits))


def _rounding(problem: Problem) -> float:
    """A change of the residuals that is no more than the rounding of the predictions."""
    unit = 1 if problem.whitening is None else 1 / np.sqrt(problem.floor.min() * 100)
    return 1e-13 * unit * np.sqrt(problem.entries.size)


def _sandwich(
    basis: np.ndarray, residuals: np.ndarray, response: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors that assume only that the records' errors are independent, and their dof.

    A few records of a transient often fix a parameter alone, and their residuals are then too
    small. The correction for that, and the degrees of freedom, are those of Bell and McCaffrey
    (2002), "Bias reduction in standard errors for linear regression with multi-stage samples".
    """
    axes, roots, _ = np.linalg.svd(basis, full_matrices=False)
    leverage = roots**2
    is_exact = leverage > FULL_LEVERAGE
    errors = np.empty(len(response))
    freedom = np.ones(len(response))
    for k, row in enumerate(response):
        along_axes = np.einsum("tia,ti->ta", axes, basis @ row)
        if (along_axes[is_exact] ** 2).sum() > UNSEEN * (row**2).sum():
            errors[k] = np.inf
            continue
        inflation = np.where(is_exact, 0, 1 / np.sqrt(1 - np.minimum(leverage, FULL_LEVERAGE)))
        weights = np.einsum("tia,ta->ti", axes, inflation * along_axes)
        errors[k] = np.linalg.norm((weights * residuals).sum(axis=1))
        weights /= np.abs(weights).max() or 1
        own = (weights**2).sum(axis=1)
        shared = np.einsum("ti,tip->tp", weights, basis)
        overlap = (shared**2).sum(axis=1)
        squares = (own**2).sum() - 2 * own @ overlap + ((shared.T @ shared) ** 2).sum()
        if squares > 0:
            freedom[k] = max((own - overlap).sum() ** 2 / squares, 1)
    return errors, freedom


def _dispersion(problem: Problem, basis: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """The variance of the residuals over the model's, and by how many errors that is above 1."""
    assert problem.whitening is not None
    of_floor = (problem.whitening**2 * problem.floor[:, None]).sum(axis=(1, 2))[problem.counted]
    expected = residuals.shape[1] - of_floor - (basis**2).sum(axis=(1, 2))
    squares = (residuals**2).sum(axis=1)
    if expected.sum() < 1:
        return np.nan, 0.0
    dispersion = squares.sum() / expected.sum()
    # Rare counts have heavier tails than a normal law, which the spread of the squares shows.
    spread = np.linalg.norm(squares - dispersion * expected) / max(dispersion, 1)
    error = max(np.sqrt(2 * expected.sum()), spread) / expected.sum()
    return float(dispersion), float((dispersion - 1) / error)
