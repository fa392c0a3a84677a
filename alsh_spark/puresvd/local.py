"""PureSVD on the driver, for ratings that fit one machine. It needs no Spark job for each pass."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import SvdSettings
from alsh_spark.core.data.arrays import Array, Matrix
from alsh_spark.inputs.checks.faults import InvalidRows
from alsh_spark.inputs.ratings import LARGEST_RATING
from alsh_spark.log import Stages
from alsh_spark.puresvd.factors import Factors, vector_rows, vector_schema, with_signs_of
from alsh_spark.puresvd.krylov import most_columns, top_singular_vectors_by_krylov
from alsh_spark.puresvd.ratings import checked, require_few_items, require_room_for
from alsh_spark.puresvd.sparse import SparseRows
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.capabilities import collect_arrow, parallelism
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.launcher import machine_bytes
from alsh_spark.spark.transport.shipping import map_with_value, to_dataframe_in_task

_BYTES_PER_RATING = 80
_MEMORY_SHARE = 0.25
_USERS_PER_TASK = 200_000
_MOST_THREADS = 16


def factorize_on_driver(
    ratings: DataFrame, settings: SvdSettings, invalid: InvalidRows, stages: Stages, earlier: pa.Table | None = None
) -> Factors | None:
    """Return the factors, or None if the ratings or their vectors would not fit.

    In that case no row has been set aside.
    """
    spark = ratings.sparkSession
    rank = settings.rank
    room = _MEMORY_SHARE * machine_bytes()
    with stages("check the ratings"):
        count = ratings.count()
        if count * _BYTES_PER_RATING > room:
            return None
        table = _collected(ratings, count)
        users, items = (pc.unique(table[column]).sort() for column in ("user_id", "item_id"))
        # The users' vectors are held here, in a broadcast file, and by each worker.
        if 4 * (len(users) * rank * (2 + parallelism(spark)) + len(items) * most_columns(rank)) > room:
            return None
        if not _is_valid(table):
            ratings, items, count = checked(ratings, rank, invalid)
            table = _collected(ratings, count)
            users = pc.unique(table["user_id"]).sort()
            if not _is_valid(table) or pc.index_in(table["item_id"], items).null_count:
                raise input_changed("ratings", "it now has other items or invalid rows")
        require_few_items(len(items), rank)
        require_room_for(rank, len(users), len(items))
    threads = min(_MOST_THREADS, parallelism(spark))
    count = len(table)
    with stages("group the ratings by user"):
        rows, columns = (
            pc.index_in(table[name], ids).to_numpy() for name, ids in (("user_id", users), ("item_id", items))
        )
        matrix = SparseRows.of(rows, columns, table["rating"].to_numpy(), (len(users), len(items)))
        del table, rows, columns
    with stages("factorize"):
        user_vectors, item_vectors, values = _factorize(
            matrix, settings, threads, partial(with_signs_of, earlier, items)
        )
    tasks = max(min(threads, len(users) // 10_000), -(-len(users) // _USERS_PER_TASK))

    def user_rows(all_users: tuple[pa.Array, Matrix], batches: Batches) -> Batches:
        ids, vectors = all_users
        for task in (task for batch in batches for task in batch["id"].to_pylist()):
            part = slice(task * len(ids) // tasks, (task + 1) * len(ids) // tasks)
            yield from vector_rows(ids[part], vectors[part])

    return Factors(
        map_with_value(
            (users, user_vectors),
            spark.range(0, tasks, 1, tasks),
            user_rows,
            vector_schema(ratings, "user_id", item_vectors),
        ),
        to_dataframe_in_task(
            spark,
            (items, item_vectors),
            lambda side: vector_rows(*side),
            vector_schema(ratings, "item_id", item_vectors),
        ),
        values,
        {"ratings": count, "repeats_averaged": count - len(matrix.values), "users": len(users), "items": len(items)},
    )


def _collected(ratings: DataFrame, count: int) -> pa.Table:
    rating = F.when(F.abs("rating") <= LARGEST_RATING, F.col("rating")).cast("float")
    return collect_arrow(ratings.select("user_id", "item_id", rating.alias("rating")), 20 * count)


def _is_valid(table: pa.Table) -> bool:
    return len(table) > 0 and not any(column.null_count for column in table.columns)


def _factorize(
    matrix: SparseRows, settings: SvdSettings, threads: int, signed: Callable[[Matrix], Matrix]
) -> tuple[Matrix, Matrix, Array]:
    """Return the users' vectors, the items' and the singular values.

    Each thread takes a band of the users, since SciPy's products release the GIL.
    """
    edges = np.searchsorted(matrix.columns.offsets, np.linspace(0, len(matrix.values), threads + 1))
    bands = [matrix.band(start, end) for start, end in pairwise(np.unique(edges))]
    with ThreadPoolExecutor(threads) as pool:

        def gram_times(block: Matrix) -> Matrix:
            return np.sum(list(pool.map(lambda band: band.transposed_times(band.times(block)), bands)), axis=0)

        items, values = top_singular_vectors_by_krylov(gram_times, matrix.width, settings.rank, settings.seed)
        items = signed(items)
        return np.vstack(list(pool.map(lambda band: band.times(items), bands))), items, values
