"""Other ways to get every user's top k on Spark. Each returns rows of (user, list of (item, score))."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.ml.feature import BucketedRandomProjectionLSH
from pyspark.ml.functions import array_to_vector
from pyspark.ml.recommendation import ALSModel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.spark.collecting import collect_arrow

TopK = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def with_seen(users: DataFrame, seen: DataFrame) -> DataFrame:
    """The users, with the ids of each one's seen items in the column `seen`."""
    lists = seen.groupBy(F.col("user_id").alias("id")).agg(F.collect_list("item_id").alias("seen"))
    return users.join(lists, "id", "left")


def floor(users: DataFrame, items: DataFrame, k: int, seen: DataFrame | None = None) -> DataFrame:
    """Read the users and write k pairs each, with no search: what any Arrow UDF must pay."""
    if seen is not None:
        users = with_seen(users, seen)
    ids = collect_arrow(items.select("id").limit(5000))["id"].combine_chunks()

    def made_up() -> TopK:
        rng = np.random.default_rng(0)
        return lambda block: (rng.random((len(block), k), np.float32), rng.integers(len(ids), size=(len(block), k)))

    return _in_arrow(users, items, ids, made_up)


def save_as_als_model(users: DataFrame, items: DataFrame, folder: Path) -> None:
    """Lay vectors out as MLlib saves a model. Its ids must be 32-bit."""
    spark = users.sparkSession
    for name, frame in (("userFactors", users), ("itemFactors", items)):
        # MLlib's own default is ten blocks a side; one per core leaves its multiplies fuller.
        frame = frame.select(F.col("id").cast("int"), "features").repartition(spark.sparkContext.defaultParallelism)
        frame.write.mode("overwrite").parquet(str(folder / name))
    metadata = {
        "class": "org.apache.spark.ml.recommendation.ALSModel",
        "timestamp": 0,
        "sparkVersion": spark.version,
        "uid": "benchmark",
        "paramMap": {},
        "defaultParamMap": {"userCol": "user", "itemCol": "item", "blockSize": 4096},
        "rank": len(items.head().features),
    }
    (folder / "metadata").mkdir(exist_ok=True)
    (folder / "metadata" / "part-00000").write_text(json.dumps(metadata))


def mllib(folder: Path, k: int) -> DataFrame:
    """`ALSModel.recommendForAllUsers`."""
    return ALSModel.load(str(folder)).recommendForAllUsers(k)


def nearest_by_join(users: DataFrame, items: DataFrame, k: int) -> DataFrame:
    """Spark 4.2's top-k join."""
    items = items.select(F.col("id").alias("item"), F.col("features").alias("x"))
    score = F.expr("vector_inner_product(features, x)")
    joined = users.nearestByJoin(items, score, numResults=k, mode="exact", direction="similarity")
    return joined.groupBy("id").agg(F.collect_list(F.struct("item", score.alias("score"))))


def random_projection_lsh(users: DataFrame, items: DataFrame, k: int) -> DataFrame:
    """MLlib's Euclidean LSH, after the usual extra dimension that makes nearest mean largest product."""
    squared = F.aggregate("features", F.lit(0.0), lambda total, value: total + value * value)
    longest = items.agg(F.sqrt(F.max(squared))).head()[0]
    items = items.withColumn("scale", F.lit(longest)).withColumn("extra", F.sqrt(F.abs(1 - squared / longest**2)))
    users = users.withColumn("scale", F.sqrt(squared) + 1e-30).withColumn("extra", F.lit(0.0))
    vector = array_to_vector(F.concat(F.transform("features", lambda value: value / F.col("scale")), F.array("extra")))
    items, users = (frame.select("id", vector.alias("v")) for frame in (items, users))
    model = BucketedRandomProjectionLSH(inputCol="v", outputCol="h", bucketLength=0.3, numHashTables=2, seed=0).fit(
        items
    )
    pairs = model.approxSimilarityJoin(users, items, 2.0).select(
        F.col("datasetA.id").alias("id"), F.struct("distCol", F.col("datasetB.id").alias("item")).alias("pair")
    )
    best = F.slice(F.sort_array(F.collect_list("pair")), 1, k)
    return pairs.groupBy("id").agg(F.transform(best, lambda pair: F.struct(pair.item, pair.distCol)).alias("best"))


def numpy_multiply(users: DataFrame, items: DataFrame, k: int) -> DataFrame:
    """A broadcast matrix, a multiply and `argpartition`."""
    ids, vectors = _collected(items)
    shared = users.sparkSession.sparkContext.broadcast(vectors)

    def top_k(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = []
        for start in range(0, len(block), 256):
            scores = block[start : start + 256] @ shared.value.T
            best = np.argpartition(scores, -k, axis=1)[:, -k:]
            best = np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1), axis=1), 1)
            found.append((np.take_along_axis(scores, best, 1), best))
        return np.vstack([part[0] for part in found]), np.vstack([part[1] for part in found])

    return _in_arrow(users, items, ids, lambda: top_k)


def faiss_index(users: DataFrame, items: DataFrame, k: int, setting: str) -> DataFrame:
    """A FAISS index with a setting from the one-core sweep, built on the driver and broadcast."""
    import faiss

    from benchmarks.peers import tuned_faiss

    ids, vectors = _collected(items)
    shared = users.sparkSession.sparkContext.broadcast(faiss.serialize_index(tuned_faiss(vectors, setting)))

    def load() -> TopK:
        index = faiss.deserialize_index(shared.value)
        return lambda block: index.search(block, k)

    return _in_arrow(users, items, ids, load)


def _collected(items: DataFrame) -> tuple[pa.Array, np.ndarray]:
    table = collect_arrow(items).combine_chunks()
    return table["id"].chunk(0), table["features"].chunk(0).flatten().to_numpy().reshape(len(table), -1)


def _in_arrow(users: DataFrame, items: DataFrame, ids: pa.Array, load: Callable[[], TopK]) -> DataFrame:
    def answer(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        top_k = load()
        for batch in batches:
            scores, rows = top_k(batch["features"].flatten().to_numpy().reshape(len(batch), -1))
            pairs = pa.StructArray.from_arrays(
                [ids.take(np.maximum(rows.ravel(), 0)), scores.ravel()], ["item", "score"]
            )
            offsets = np.arange(len(batch) + 1, dtype=np.int32) * rows.shape[1]
            yield pa.record_batch([batch["id"], pa.ListArray.from_arrays(offsets, pairs)], names=["id", "best"])

    user, item = (frame.schema["id"].dataType.simpleString() for frame in (users, items))
    return users.mapInArrow(answer, f"id {user}, best array<struct<item: {item}, score: float>>")
