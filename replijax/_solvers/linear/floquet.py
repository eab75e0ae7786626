"""The eigenvalues of a long product of matrices, each to its own precision.

Over one lap of a cycle, one direction may grow by 1e50 while another shrinks as much. The plain
product would lose all but the largest.
"""

import itertools

import numpy as np

WIDEST_RANGE = 1e-5  # the least ratio to a product's norm at which its eigenvalue is trusted
SWEEPS, SEPARATE = 4, 1e-10
LARGEST_LOG = 690


def product_eigenvalues(factors: np.ndarray, log_scale: float = 0) -> np.ndarray:
    """Those of the product in which `factors[0]` acts first, times `exp(log_scale)`.

    They are held within the range of a float.
    """
    if not factors.shape[-1]:
        return np.zeros(0, complex)
    product, log_size = scaled_product(factors)
    values = np.linalg.eigvals(product).astype(complex)
    if len(values) == 1 or np.abs(values).min() > WIDEST_RANGE:
        return _rescaled(values, log_size + log_scale)
    # Repeated QR round the lap sorts the directions by growth, and makes each factor triangular.
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=product.shape))[0]
    frame, triangles = np.linalg.qr(product @ frame)[0], np.empty_like(factors)
    for _ in range(SWEEPS):
        first = frame
        for number, factor in enumerate(factors):
            frame, triangles[number] = np.linalg.qr(factor @ frame)
    turn, parts = first.T @ frame, []
    cuts = [k for k in range(1, len(turn)) if np.abs(turn[k:, :k]).max() < SEPARATE]
    for block in itertools.starmap(slice, itertools.pairwise([0, *cuts, len(turn)])):
        product, log_size = scaled_product(triangles[:, block, block])
        values = np.linalg.eigvals(turn[block, block] @ product)
        parts.append(_rescaled(values, log_size + log_scale))
    return np.concatenate(parts).astype(complex)


def scaled_product(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """The product with its largest entry scaled to 1, and the logarithm of that entry."""
    log_size = 0.0
    while True:
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True).clip(1e-300)
        factors, log_size = factors / sizes, log_size + np.log(sizes).sum()
        if len(factors) == 1:
            return factors[0], log_size
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])


def _rescaled(values: np.ndarray, log_size: float) -> np.ndarray:
    return values * np.exp(min(log_size, LARGEST_LOG))
