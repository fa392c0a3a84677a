"""Checking the ratings, and the limits on their size, before they are factorized."""

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.rating_settings import MAX_ITEMS_TIMES_RANK
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.ratings import USUAL_NAMES, rating_faults, rating_problem
from alsh_spark.spark.collecting import collect_arrow


def checked(ratings: DataFrame, rank: int, journal: Journal) -> tuple[DataFrame, pa.Array, int]:
    """Refuse or set aside invalid ratings. Return the valid ones, their sorted item ids, and their number.

    A pair with no rating counts as 1.
    """
    if "rating" not in ratings.columns:
        ratings = ratings.withColumn("rating", F.lit(1.0))
    problem = rating_problem(*map(F.col, USUAL_NAMES))
    most = MAX_ITEMS_TIMES_RANK // rank
    counts = ratings.groupBy("item_id").agg(F.count("*").alias("all"), F.count(problem).alias("invalid"))
    per_item = collect_arrow(counts.limit(most + 1))
    if len(per_item) > most:
        raise InputError(
            f"ratings: {counts.count():,} items at rank {rank} pass the limit of {MAX_ITEMS_TIMES_RANK:,} "
            "for items x rank. Lower the rank, or leave out rare items."
        )
    total, invalid = (pc.sum(per_item[column]).as_py() or 0 for column in ("all", "invalid"))
    if not total:
        raise InputError("ratings: there are no rows.")
    if invalid:
        journal.refuse_or_skip(rating_faults(ratings, problem, F.col("user_id"), F.col("item_id")), total)
        ratings = ratings.where(problem.isNull())
    ids = per_item["item_id"].filter(pc.greater(per_item["all"], per_item["invalid"]))
    return (ratings.withColumn("rating", F.col("rating").cast("float")), ids.combine_chunks().sort(), total - invalid)


def require_room_for(rank: int, users: int, items: int) -> None:
    """Refuse a rank that the matrix cannot have."""
    if rank > min(users, items):
        raise InputError(f"ratings: {users:,} users and {items:,} items are too few for rank {rank}.")
