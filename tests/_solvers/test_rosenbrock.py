import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from replijax._solvers.stepping import rosenbrock
from replijax._solvers.stepping.log_model import LogModel
from replijax.spaces.factors import Shares
from replijax.spaces.flat import FlatSpace


def test_the_method_is_of_fourth_order_and_its_estimate_of_third(x64):
    payoffs, logs = np.array([[0, -2, 1], [1, 0, -2], [-2, 1.5, 0]]), np.log([0.5, 0.3, 0.2])
    space = FlatSpace(players=Shares("R", "P", "S"))
    model = LogModel(space, lambda logs: payoffs @ jnp.exp(space.centred(logs)), jnp.zeros_like)

    def rates(_, logs):
        return payoffs @ np.exp(logs) / np.exp(logs).sum()

    def errors(span):
        exact = solve_ivp(rates, (0, span), logs, "DOP853", rtol=1e-13, atol=1e-15).y[:, -1] - logs
        change, estimate, _ = rosenbrock.increment(model, jnp.asarray(logs), span)
        return np.abs([change - (exact - exact[0]), estimate]).max(axis=1)

    np.testing.assert_allclose(np.log2(errors(0.04) / errors(0.02)), [5, 4], atol=0.15)
