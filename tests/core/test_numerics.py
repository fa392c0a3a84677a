"""The SVD and the recall interval."""

import numpy as np
import pytest

from alsh_spark.core import sparse
from alsh_spark.core.audit import Comparison, interval, user_recalls
from alsh_spark.core.subspace import top_singular_vectors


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


def test_interval_covers_the_mean_about_95_times_in_100():
    rng = np.random.default_rng(0)
    ends = [interval(rng.binomial(10, rng.beta(9.5, 0.5, 300)) / 10) for _ in range(400)]
    assert 0.92 <= np.mean([low <= 0.95 <= high for low, high in ends]) <= 0.98


def test_a_sample_with_no_miss_does_not_claim_certainty():
    assert interval(np.ones(100)) == pytest.approx((0.963, 1), abs=1e-3)


def test_recall_is_taken_over_the_merged_nodes():
    first = Comparison(found=np.array([[9.0, 1]]), true=np.array([[9.0, 8]]), pairs_scored=0)
    second = Comparison(found=np.array([[7.0, -np.inf]]), true=np.array([[7.0, 2]]), pairs_scored=0)
    assert user_recalls([first, second], 2).tolist() == [0.5]
