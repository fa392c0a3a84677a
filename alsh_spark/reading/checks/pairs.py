"""The sample of an input of pairs. One pass draws it, and shows whether any pair lacks an id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.core.data.arrays import Array, offsets_of
from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.pipeline.plans.sample import HASH_RANGE, HashSampler
from alsh_spark.reading.columns.ids import narrowed
from alsh_spark.spark.collecting import collect_arrow

# Pairs of unknown users are taken one by one up to about 2 to this power, and ever more thinly after that.
_DENSE_BITS = 13
_MOST_UNKNOWN_PAIRS = 2**16
# `monotonically_increasing_id` has the partition above these bits, and the row's number in them.
_ROW_BITS = 33


def sample_pairs(pairs: DataFrame, users: DataFrame, sampler: HashSampler) -> pa.Table:
    """Collect every pair of the users that the sampler draws, some pairs of unknown users, and those with a null.

    The columns are `user`, `item`, `is_known`, and `weight`, which is the number of drawn pairs that a row stands
    for. Unknown users are thinned out because a few users may be asked with the pairs of everyone.
    """
    has_null = F.col("user").isNull() | F.col("item").isNull()
    drawn_users = users.where(sampler.id_hash(F.col("id")) < sampler.limit)
    known = drawn_users.select(F.col("id").alias("user"), F.lit(True).alias("is_known"))
    # Spark hashes a number by its type too.
    drawn = pairs.where((sampler.id_hash(narrowed("user", users.schema["id"].dataType)) < sampler.limit) | has_null)
    drawn = drawn.join(F.broadcast(known), "user", "left").withColumn("place", F.monotonically_increasing_id())
    number = f"(place % {2**_ROW_BITS} + 1)"
    thinning = f"greatest(0, cast(log2({number} * (shiftright(place, {_ROW_BITS}) + 1)) as int) - {_DENSE_BITS})"
    weight = F.when(F.col("is_known"), 1).otherwise(F.expr(f"shiftleft(1L, {thinning})"))
    kept = drawn.withColumn("weight", weight).where(F.expr(f"{number} % weight = 0") | has_null)
    return collect_arrow(kept.select("user", "item", F.col("is_known").isNotNull().alias("is_known"), "weight"))


def sample_packed(pairs: PackedPairs, drawn: pa.ChunkedArray, known: pa.ChunkedArray, sampler: HashSampler) -> pa.Table:
    """Return the same sample as `sample_pairs`, from packed pairs and the ids of the `drawn` and of all users."""

    def is_among(ids: pa.ChunkedArray) -> Array:
        found = pc.is_in(pairs.users, value_set=ids.cast(pairs.users.type).combine_chunks())
        return found.to_numpy(zero_copy_only=False)

    def every_nth_pair(users: Array, is_known: bool) -> pa.Table:
        starts = pairs.lists.offsets[users]
        offsets = offsets_of(pairs.lists.offsets[users + 1] - starts)
        step = 1 if is_known else int(offsets[-1]) // _MOST_UNKNOWN_PAIRS + 1
        places = np.arange(0, offsets[-1], step)
        owners = np.searchsorted(offsets, places, side="right") - 1
        items = pairs.items.take(pairs.lists.values[starts[owners] + places - offsets[owners]])
        weights = {"is_known": np.full(len(places), is_known), "weight": np.full(len(places), step)}
        return pa.table({"user": pairs.users.take(users[owners]), "item": items, **weights})

    is_lucky = np.random.default_rng(sampler.seed).random(len(pairs.users)) < sampler.limit / HASH_RANGE
    unknown = np.flatnonzero(is_lucky & ~is_among(known))
    return pa.concat_tables([every_nth_pair(np.flatnonzero(is_among(drawn)), True), every_nth_pair(unknown, False)])


def has_null_ids(sample: pa.Table) -> bool:
    """Return whether any pair of the whole input lacks its user or its item."""
    return bool(sample["user"].null_count + sample["item"].null_count)
