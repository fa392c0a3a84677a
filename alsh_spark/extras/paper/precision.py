"""The paper's precision-recall experiment, with the users spread over Spark's tasks."""

import pickle

import numpy as np
import pyarrow as pa
from pyspark.sql import SparkSession

from alsh_spark.core.data.arrays import Matrix
from alsh_spark.core.data.catalogue import Catalogue
from alsh_spark.errors import InputError
from alsh_spark.extras.paper import ranking
from alsh_spark.extras.paper.vectors import Row, SampledVectors
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import parallelism
from alsh_spark.spark.transport.shipping import map_with_value

_USERS_PER_TASK = 500


def precision_recall(spark: SparkSession, vectors: SampledVectors, users: int, seed: int) -> list[Row]:
    """Return the mean precision at each level of recall, with a row for every scheme, r, K and T."""
    if len(vectors.catalogue) < ranking.TOPS[-1]:
        raise InputError(f"items: the evaluation needs at least {ranking.TOPS[-1]} items.")
    directions = vectors.directions[:users]
    hashes = ranking.Hashes.draw(directions.shape[1], seed)
    luck = np.random.default_rng([seed, 1]).random((len(directions), ranking.TOPS[-1]))

    def rank(shared: tuple[Catalogue, Matrix], batches: Batches) -> Batches:
        rows = [row for batch in batches for row in batch["id"].to_pylist()]
        if rows:
            ranks = ranking.true_item_ranks(shared[0], shared[1][rows], hashes, luck[rows])
            yield pa.record_batch([[pickle.dumps(ranks)]], names=["ranks"])

    tasks = max(parallelism(spark), len(directions) // _USERS_PER_TASK)
    numbers = spark.range(0, len(directions), 1, tasks)
    parts = map_with_value((vectors.catalogue, directions), numbers, rank, "ranks binary").collect()
    ranks = np.concatenate([pickle.loads(part.ranks) for part in parts])
    return [
        {
            "scheme": ranking.SCHEMES[scheme],
            "r": ranking.WIDTHS[width],
            "K": ranking.HASH_COUNTS[count],
            "T": top,
            "recall": (seen + 1) / top,
            "precision": round(float(precision), 5),
        }
        for top in ranking.TOPS
        for (scheme, width, count, seen), precision in np.ndenumerate(ranking.precisions(ranks, top).mean(axis=0))
    ]
