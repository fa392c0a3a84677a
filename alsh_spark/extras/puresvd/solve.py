"""PureSVD of ratings of any size.

The ratings stay in Spark, as sparse blocks of whole users. Each pass sends V to the tasks and gets
R'R V back, so the driver holds a few matrices of items x rank and never a rating.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.rating_settings import SvdSettings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.extras.puresvd.factors import Factors, vector_rows, vector_schema, with_signs_of
from alsh_spark.extras.puresvd.ratings import checked, require_room_for
from alsh_spark.extras.puresvd.sparse import SparseRows
from alsh_spark.extras.puresvd.subspace import top_singular_vectors
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import cached, parallelism
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.transport.shipping import map_with_value, to_dataframe_in_task

_RATINGS_PER_BLOCK = 2_000_000
_ROWS_AT_ONCE = 2048


@contextmanager
def factorized(
    ratings: DataFrame, settings: SvdSettings, journal: Journal, previous_items: DataFrame | None = None
) -> Iterator[Factors]:
    """Provide the factors of `user_id, item_id[, rating]` rows, which stay cached while the block runs.

    Each dimension takes the sign that it has in any `previous_items`.
    """
    earlier = None
    if previous_items is not None:
        earlier = collect_arrow(Vectors.of_items(journal, previous_items).for_pipeline())
    spark = ratings.sparkSession
    rank = settings.rank
    with journal.stages("check the ratings"):
        ratings, item_ids, count = checked(ratings, rank, journal)
    cores = parallelism(spark)
    # Grouped in the JVM: handing single ratings to Arrow costs Spark more than this whole shuffle.
    by_user = ratings.groupBy("user_id").agg(F.collect_list(F.struct("item_id", "rating")).alias("rated"))
    with cached(map_with_value(item_ids, by_user, _blocks, "users long, entries long, block binary")) as blocks:
        with journal.stages("group the ratings by user"):
            users, entries = blocks.agg(F.sum("users"), F.sum("entries")).collect()[0]
        require_room_for(rank, users, len(item_ids))
        payloads = blocks.select("block").coalesce(cores)
        with journal.stages("factorize"):
            vectors, values = top_singular_vectors(partial(_gram_times, payloads), len(item_ids), rank, settings.seed)
        vectors = with_signs_of(earlier, item_ids, vectors)
        yield Factors(
            map_with_value(vectors, blocks.select("block"), _user_rows, vector_schema(ratings, "user_id", vectors)),
            to_dataframe_in_task(
                spark,
                (item_ids, vectors),
                lambda items: vector_rows(*items),
                vector_schema(ratings, "item_id", vectors),
            ),
            values,
            {"ratings": count, "repeats_averaged": count - entries, "users": users, "items": len(item_ids)},
        )


def _blocks(item_ids: pa.Array, batches: Batches) -> Batches:
    """Pack users and their ratings into sparse blocks of a bounded size."""
    held: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += len(batch["rated"].flatten())
        if count >= _RATINGS_PER_BLOCK:
            yield _block(item_ids, pa.Table.from_batches(held))
            held = []
            count = 0
    if sum(map(len, held)):
        yield _block(item_ids, pa.Table.from_batches(held))


def _block(item_ids: pa.Array, users: pa.Table) -> pa.RecordBatch:
    rated = users["rated"].combine_chunks()
    items = pc.index_in(rated.flatten().field(0), item_ids)
    values = rated.flatten().field(1)
    if items.null_count or users["user_id"].null_count or not np.isfinite(values.to_numpy(zero_copy_only=False)).all():
        raise input_changed("ratings", "it now has other items or invalid rows")
    rows = np.repeat(np.arange(len(users)), rated.value_lengths().to_numpy())
    matrix = SparseRows.of(rows, items.to_numpy(), values.to_numpy(), (len(users), len(item_ids)))
    columns = [[len(users)], [len(matrix.values)], [pickle.dumps((users["user_id"].combine_chunks(), matrix))]]
    return pa.record_batch(columns, names=["users", "entries", "block"])


def _unpacked(batches: Batches) -> Iterator[tuple[pa.Array, SparseRows]]:
    return (pickle.loads(block.as_buffer()) for batch in batches for block in batch["block"])


def _gram_times(blocks: DataFrame, basis: Matrix) -> Matrix:
    """Return R'R V for an (items, width) basis V. Spark adds up the tasks' shares, a band of rows at a time."""

    def shares(basis: Matrix, batches: Batches) -> Batches:
        total = np.zeros_like(basis)
        for _, matrix in _unpacked(batches):
            total += matrix.transposed_times(matrix.times(basis))
        for start in range(0, len(total), _ROWS_AT_ONCE):
            yield _band(start, total[start : start + _ROWS_AT_ONCE])

    def sums(batches: Batches) -> Batches:
        totals: dict[int, Array] = {}
        for batch in batches:
            for start, band in zip(batch["start"].to_pylist(), batch["band"], strict=True):
                totals[start] = totals.get(start, 0) + np.frombuffer(band.as_py(), np.float32)
        yield from (_band(start, total) for start, total in totals.items())

    schema = "start long, band binary"
    bands = map_with_value(basis, blocks, shares, schema).repartition("start").mapInArrow(sums, schema)
    image = np.empty_like(basis)
    rows = collect_arrow(bands, basis.nbytes)
    for start, band in zip(rows["start"].to_pylist(), rows["band"], strict=True):
        image[start : start + _ROWS_AT_ONCE] = np.frombuffer(band.as_py(), np.float32).reshape(-1, basis.shape[1])
    return image


def _band(start: int, values: Array) -> pa.RecordBatch:
    return pa.record_batch([[start], [values.tobytes()]], names=["start", "band"])


def _user_rows(vectors: Matrix, batches: Batches) -> Batches:
    for ids, matrix in _unpacked(batches):
        yield from vector_rows(ids, matrix.times(vectors))
