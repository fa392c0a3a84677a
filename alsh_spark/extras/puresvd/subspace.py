"""The top singular vectors by subspace iteration, which suits Spark, since it needs few passes over the ratings."""

from collections.abc import Callable

import numpy as np

from alsh_spark.core.data.arrays import Array, Matrix

_MOST_PASSES = 20
_SETTLED = 3e-3


def top_singular_vectors(
    gram_times: Callable[[Matrix], Matrix], size: int, rank: int, seed: int
) -> tuple[Matrix, Array]:
    """Return V, which is (size, rank), and the singular values.

    Each pass multiplies a basis by R'R, less a shift, and makes it orthonormal again. The solver stops once no singular
    value moves by more than 0.3% in a pass.
    """
    width = min(size, rank + max(10, rank // 3))
    basis = orthonormal(np.random.default_rng(seed).standard_normal((size, width), np.float32))
    values = np.zeros(rank)
    for passes in range(1, _MOST_PASSES + 1):
        image = gram_times(basis)
        squares, rotation = np.linalg.eigh(_product(basis, image))
        squares = np.maximum(squares[::-1], 0)
        rotation = rotation[:, ::-1].astype(np.float32)
        earlier = values
        values = np.sqrt(squares[:rank])
        if passes == _MOST_PASSES or (abs(values - earlier) <= _SETTLED * (values + 1e-2 * values[0])).all():
            break
        # The unwanted eigenvalues lie between 0 and the last one here, so this shift halves them.
        image -= np.float32(squares[-1] / 2) * basis
        basis = orthonormal(image @ rotation)
    return with_fixed_signs(basis @ rotation[:, :rank]), values


def with_fixed_signs(vectors: Matrix) -> Matrix:
    """Flip columns in place so that the largest entry of each is positive, and return them."""
    vectors *= np.where(vectors.max(axis=0) >= -vectors.min(axis=0), 1, -1).astype(np.float32)
    return vectors


def orthonormal(block: Matrix) -> Matrix:
    """Overwrite a block with an orthonormal basis of its columns. It has a zero column for each rank that they lack."""
    gram = _product(block, block)
    lengths = np.sqrt(np.maximum(np.diag(gram), 1e-60))
    squares, rotation = np.linalg.eigh(gram / np.outer(lengths, lengths))
    scales = np.where(squares > 1e-10 * squares[-1], np.maximum(squares, 1e-60) ** -0.5, 0)
    mix = rotation * scales / lengths[:, None]
    for start in range(0, len(block), 8192):
        block[start : start + 8192] = block[start : start + 8192] @ mix
    return block


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Return left' right in float64, without making a float64 copy of either."""
    parts = (slice(start, start + 8192) for start in range(0, len(left), 8192))
    return np.sum([left[part].T.astype(np.float64) @ right[part].astype(np.float64) for part in parts], axis=0)
