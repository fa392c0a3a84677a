"""Linear transforms P and Q that keep every score, Q(q) . P(x) = q . x, and make both sides as short as can be.

Let Cq be the second moments of the users' directions, and Cx = L L' those of the centred items. With the
eigendecomposition L' Cq L = V S^2 V', the transforms are Q(q) = q L V S^-1/2 and P(x) = x L'^-1 V S^1/2. Both sides
then have the covariance S. A code's error grows with |Q(q)| |P(x)|, so a large direction that all users share does not
drown the rest. This is close to LeanVec (Tepper et al. 2023).
"""

import numpy as np

from alsh_spark.core.data.arrays import Matrix

# Fitting takes the cube of the dimensions. Longer vectors go untransformed.
MOST_DIMENSIONS = 2048
IDENTITY = np.zeros((0, 0), np.float32)
"""Stands for a transform that changes nothing, with no (d, d) matrix to store or multiply."""

_WHITENED_COLUMNS = 128


def fit_transforms(directions: Matrix, items: Matrix) -> tuple[Matrix, Matrix]:
    """Return the (d, d) matrices of Q and of P, fitted to samples of the users' unit vectors and of the items."""
    if items.shape[1] > MOST_DIMENSIONS:
        return IDENTITY, IDENTITY
    try:
        lower = np.linalg.cholesky(_moments(items - items.mean(axis=0)))
        squares, rotation = np.linalg.eigh(lower.T @ _moments(directions) @ lower)
    except np.linalg.LinAlgError:
        # A few giant items can drown the others' moments in float32's rounding. No transform is always right.
        return IDENTITY, IDENTITY
    roots = np.maximum(squares[::-1], 1e-14 * squares[-1]) ** 0.25
    rotation = rotation[:, ::-1]
    user_map = lower @ rotation / roots
    item_map = np.linalg.solve(lower.T, rotation * roots)
    return user_map.astype(np.float32, order="C"), item_map.astype(np.float32, order="C")


def fit_whitening(vectors: Matrix) -> Matrix:
    """Return a (d, n) matrix after which these vectors spread alike in all columns, or none if d is too large.

    Wide vectors are projected to fewer columns at random, which keeps their lengths well enough.
    """
    size = vectors.shape[1]
    if size > MOST_DIMENSIONS:
        return IDENTITY
    squares, axes = np.linalg.eigh(_moments(vectors))
    columns = np.linalg.qr(np.random.default_rng(0).standard_normal((size, min(size, _WHITENED_COLUMNS))))[0]
    return (axes / np.maximum(squares, 1e-6) ** 0.5 @ columns).astype(np.float32)


def mapped(vectors: Matrix, matrix: Matrix) -> Matrix:
    """Apply the matrix of P or Q to (n, d) vectors."""
    return vectors @ matrix if matrix.size else vectors


def _moments(vectors: Matrix) -> Matrix:
    """Return the (d, d) second moments, scaled to a mean variance of 1.

    A ridge makes them invertible, and is larger where the vectors are few.
    """
    count, size = vectors.shape
    vectors = vectors / max(np.abs(vectors).max(initial=0), np.float32(1e-37))
    moments = (vectors.T @ vectors).astype(np.float64)
    ridge = np.clip(0.1 * (size / max(1, count)) ** 4, 1e-4, 1)
    moments *= size / max(np.trace(moments), 1e-30)
    # The second term covers float32's rounding of the largest moment.
    return moments + (ridge + 1e-6 * size) * np.eye(size)
