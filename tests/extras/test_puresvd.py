"""Sparse products and the SVD."""

import numpy as np
import pytest

from alsh_spark.extras.puresvd import sparse
from alsh_spark.extras.puresvd.subspace import top_singular_vectors


@pytest.mark.parametrize("with_scipy", [True, False])
def test_sparse_products_average_repeated_cells(monkeypatch, with_scipy):
    if not with_scipy:
        monkeypatch.setattr(sparse, "csr_matrix", None)
    rng = np.random.default_rng(0)
    rows, columns, values = rng.integers(50, size=20_000), rng.integers(400, size=20_000), rng.random(20_000)
    sums, counts = np.zeros((2, 50, 400))
    np.add.at(sums, (rows, columns), values)
    np.add.at(counts, (rows, columns), 1)
    dense, matrix = sums / np.maximum(counts, 1), sparse.SparseRows.of(rows, columns, values, (50, 400))
    assert matrix.times(np.eye(400, dtype=np.float32)) == pytest.approx(dense, abs=1e-6)
    assert matrix.transposed_times(np.eye(50, dtype=np.float32)) == pytest.approx(dense.T, abs=1e-6)


@pytest.mark.parametrize("true_rank", [3, 200])
def test_singular_values_match_a_dense_svd(true_rank):
    rng = np.random.default_rng(0)
    left = rng.standard_normal((300, true_rank)) / np.arange(1, true_rank + 1)
    matrix = (left @ rng.standard_normal((true_rank, 200))).astype(np.float32)
    vectors, values = top_singular_vectors(lambda basis: matrix.T @ (matrix @ basis), 200, 20, 0)
    expected = np.linalg.svd(matrix, compute_uv=False)[:20].tolist()
    assert values == pytest.approx(expected, rel=0.005, abs=1e-3 * expected[0])
    assert np.linalg.norm(matrix @ vectors, axis=0) == pytest.approx(values, abs=1e-3 * expected[0])


@pytest.mark.parametrize(("size", "rank"), [(1, 1), (33, 33), (500, 70)])
def test_a_value_that_repeats_is_found_each_time(size, rank):
    squares = np.where(np.arange(size) < rank, 4, 1).astype(np.float32)[:, None]
    vectors, values = top_singular_vectors(lambda basis: squares * basis, size, rank, 0)
    assert values == pytest.approx(np.full(rank, 2), rel=1e-3)
    assert vectors.T @ vectors == pytest.approx(np.eye(rank), abs=1e-3)
