"""The eigenvalues of a long product of matrices, each to its own precision.

Over one period of a cycle, one direction may grow by 1e50 while another shrinks as much. The plain
product would lose all but the largest. The remedy is the periodic Schur decomposition (Bojanczyk,
Golub and Van Dooren 1992, The periodic Schur decomposition: algorithms and applications), which is
approached here by a few sweeps of periodic QR iteration without shifts.
"""

import itertools

import numpy as np

# An eigenvalue of the plain product is trusted down to this share of the product's largest entry,
# where it still has about 11 digits.
WIDEST_RANGE = 1e-5
SWEEPS = 4  # of QR iteration through all the factors
DECOUPLED = 1e-10  # a block below the diagonal counts as zero if its entries are less than this
LARGEST_LOG = 690  # its exponential is about 1e300, which a float can still hold
TINY = 1e-300  # keeps a matrix of zeros from being divided by zero


def product_eigenvalues(factors: np.ndarray, log_scale: float = 0) -> np.ndarray:
    """The eigenvalues of the product in which `factors[0]` acts first, times `exp(log_scale)`.

    One that would overflow is held at about 1e300.
    """
    if not factors.shape[-1]:
        return np.zeros(0, complex)
    product, log_size = scaled_product(factors)
    values = np.linalg.eigvals(product).astype(complex)
    if len(values) == 1 or np.abs(values).min() > WIDEST_RANGE:
        return _rescaled(values, log_size + log_scale)
    rotation, triangles = _periodic_qr(factors, product)
    # Eigenvalues of like size stay coupled, as a complex pair does. Their diagonal block can safely
    # be multiplied out.
    size = len(rotation)
    cuts = [k for k in range(1, size) if np.abs(rotation[k:, :k]).max() < DECOUPLED]
    parts = []
    for start, stop in itertools.pairwise([0, *cuts, size]):
        block = slice(start, stop)
        product, log_size = scaled_product(triangles[:, block, block])
        values = np.linalg.eigvals(rotation[block, block] @ product)
        parts.append(_rescaled(values, log_size + log_scale))
    return np.concatenate(parts).astype(complex)


def scaled_product(factors: np.ndarray) -> tuple[np.ndarray, float]:
    """The product with its largest entry scaled to 1, and the logarithm of that entry.

    Neighbours are multiplied in pairs, and rescaled after each round, so nothing overflows.
    """
    log_size = 0.0
    while True:
        sizes = np.abs(factors).max(axis=(1, 2), keepdims=True).clip(TINY)
        factors = factors / sizes
        log_size += np.log(sizes).sum()
        if len(factors) == 1:
            return factors[0], log_size
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])


def _periodic_qr(factors: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthogonal matrix and triangular factors, whose product is similar to `product`.

    Each sweep sorts the directions further by their growth, which takes the orthogonal matrix
    towards a block-diagonal one.
    """
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=product.shape))[0]
    basis = np.linalg.qr(product @ generic)[0]
    triangles = np.empty_like(factors)
    for _ in range(SWEEPS):
        first_basis = basis
        for number, factor in enumerate(factors):
            basis, triangles[number] = np.linalg.qr(factor @ basis)
    return first_basis.T @ basis, triangles


def _rescaled(values: np.ndarray, log_size: float) -> np.ndarray:
    return values * np.exp(min(log_size, LARGEST_LOG))
