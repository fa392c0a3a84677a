"""The codes and the true scores that a user costs, on catalogues of several sizes. It needs no Spark.

    python -m benchmarks.growth FOLDER [FOLDER ...]

Each catalogue is tuned as one node for all its users. The counts are those of 2,000 other users, the guard's included.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.dataset

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.queries import Queries
from alsh_spark.core.data.topk import scores_of
from alsh_spark.core.search import find
from alsh_spark.core.search.scoring import Scorer
from alsh_spark.core.tuning.tuner import tuned_node
from benchmarks.workload import JUDGED_USERS, read_vectors

_K = 10
_TUNING_USERS = 10_000
_TIE = 2e-6


def large_matrix(folder: Path, dimensions: int) -> np.ndarray:
    """Read vectors a file at a time, so that they are held only once."""
    dataset = pyarrow.dataset.dataset(folder)
    matrix, end = np.empty((dataset.count_rows(), dimensions), np.float32), 0
    for file in dataset.files:
        vectors = read_vectors(Path(file))[1]
        matrix[end : end + len(vectors)] = vectors
        end += len(vectors)
    return matrix


def main() -> None:
    for folder in map(Path, sys.argv[1:]):
        users = np.random.default_rng(0).permutation(read_vectors(folder / "users")[1])
        items = large_matrix(folder / "items", users.shape[1])
        node = tuned_node(items, users[:_TUNING_USERS], len(users), Settings(_K))
        queries = Queries.of(users[-JUDGED_USERS:])
        scorer = Scorer(node.catalogue, queries, _K)
        found = find._search(scorer, _K, node.tables, is_exact=np.zeros(len(queries), bool))
        last = scores_of(node.top_k(queries, _K, find.EVERYONE).best.keys[:, -1:])
        recall = (scores_of(found.best.keys) >= last - _TIE * np.abs(last)).mean()
        codes, true_scores = (round(count / len(queries)) for count in (scorer.pairs_scored, scorer.true_scores))
        print(f"{len(items):,} items: {codes:,} codes, {true_scores:,} true scores, recall {recall:.4f}", flush=True)


if __name__ == "__main__":
    main()
