"""The goodness-of-fit test that the seeded statistical tests share."""

import numpy as np
from scipy import stats

ACCEPT, REJECT = 1e-3, 1e-9


def p_value(observed, expected, constraints=1):
    """Pearson's test, with the rare outcomes pooled."""
    observed, expected = np.ravel(observed), np.ravel(expected)
    common = expected >= 5
    statistic = ((observed[common] - expected[common]) ** 2 / expected[common]).sum()
    statistic += (observed[~common].sum() - expected[~common].sum()) ** 2 / max(
        expected[~common].sum(), 1
    )
    return stats.chi2.sf(statistic, max(common.sum() + 1 - constraints, 1))
