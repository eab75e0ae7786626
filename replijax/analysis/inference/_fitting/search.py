"""The best values of a fit's unknowns, by a trust-region method within their ranges."""

import dataclasses

import numpy as np
from scipy.optimize import least_squares

from replijax._core.errors import InputError
from replijax.analysis.inference._fitting.problem import Problem

# The search ends at this relative gain in the loss. Before the weights are final, less will do.
TOLERANCE = 1e-12
ROUGH_TOLERANCE = 1e-4
MOST_REWEIGHTINGS = 30
# The weights are final once new ones move the unknowns by this many standard errors, all together.
SETTLED = 0.01


@dataclasses.dataclass
class Search:
    """The best unknowns so far, and the loss at each iteration."""

    problem: Problem
    unknowns: np.ndarray
    bounds: np.ndarray  # the lower ones, and the upper ones
    status: str = "converged"
    history: list[float] = dataclasses.field(default_factory=list)

    def descend(self, iterations: int) -> None:
        """Minimise the problem's sum of squares as it stands."""
        problem = self.problem
        tolerance = ROUGH_TOLERANCE if problem.has_noise_model else TOLERANCE

        def jacobian(unknowns: np.ndarray) -> np.ndarray:
            slopes = problem.jacobian(unknowns).reshape(-1, len(unknowns))
            if not np.isfinite(slopes).all():
                raise FloatingPointError
            self.unknowns = unknowns.copy()  # it is asked for only after a step that has gained
            self.history.append(problem.divergence(unknowns))
            return slopes

        try:
            if not np.isfinite(problem.residuals(self.unknowns)).all():
                raise FloatingPointError
            with np.errstate(all="ignore"):
                found = least_squares(
                    lambda unknowns: problem.residuals(unknowns).ravel(),
                    self.unknowns,
                    jacobian,
                    tuple(self.bounds),
                    x_scale="jac",
                    ftol=tolerance,
                    xtol=TOLERANCE,
                    gtol=np.finfo(float).eps,
                    max_nfev=iterations,
                )
            self.status = "converged" if found.success else "max_steps"
        except FloatingPointError:
            self.status = "invalid"
        if not self.history:
            raise InputError(
                "the predictions or their gradient are not finite at the first values; check that "
                "the population can be simulated from the data there"
            )

    def weigh_by_noise(self, iterations: int) -> None:
        """Solve the quasi-likelihood equations, by iteratively reweighted least squares.

        They need only the means to be right for the estimate to be. See Wedderburn (1974),
        "Quasi-likelihood functions, generalized linear models, and the Gauss-Newton method".
        """
        starts = self.problem.first_starts
        self.unknowns = np.append(self.unknowns, starts)
        self.bounds = np.hstack([self.bounds, np.tile([[0], [np.inf]], len(starts))])
        for round_number in range(MOST_REWEIGHTINGS):
            before = self.unknowns
            try:
                self.problem = self.problem.reweighted(before)
            except FloatingPointError:
                self.status = "invalid"
                return
            self.descend(iterations)
            moved = self.problem.residuals(self.unknowns) - self.problem.residuals(before)
            if self.status == "invalid" or np.linalg.norm(moved) <= SETTLED:
                return
            if round_number >= MOST_REWEIGHTINGS // 3:  # it may be going to and fro
                self.unknowns = (self.unknowns + before) / 2
        self.status = "max_steps"
