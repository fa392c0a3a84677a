"""How well lists predict held-out pairs. This judges the model, while the report's recall judges only the search.

The measures are those of Spark's `RankingEvaluator`. For a user with n held-out items and h hits in its top k:

    precision = h / k
    recall = h / n
    ndcg = (the sum of 1 / log2(rank + 1) over the hits) / (the same sum for min(n, k) hits at the top)
    map = (the sum of the precision at each hit) / min(n, k)
    hit_rate = 1 if h > 0, and else 0

Each is averaged over all users with a held-out pair. One who has no list scores 0.
"""

import math
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.errors import InputError
from alsh_spark.inputs.columns import ids
from alsh_spark.inputs.columns.pairs import pair_names
from alsh_spark.inputs.columns.picking import Columns
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.progress import warn
from alsh_spark.storage.catalog import quoted

MEASURES = ("precision", "recall", "ndcg", "map", "hit_rate", "coverage")


def measure(lists: DataFrame, held_out: DataFrame, k: int, train: DataFrame | None) -> dict[str, Any]:
    """Return the measures of a result. `held_out` and `train` have the columns `user` and `item`."""
    held_out = _single_pairs(held_out, "held_out")
    ranked = _like(_ranked_pairs(lists).where(F.col("rank") <= k), "lists", held_out)
    known = [ranked, held_out]
    contenders = [ranked]
    if train is not None:
        train = _like(_single_pairs(train, "train"), "train", held_out)
        known.append(train)
        contenders.append(_most_popular(train, held_out, k))
    items = known[0].select("item")
    for frame in known[1:]:
        items = items.union(frame.select("item"))
    catalogue, found, *baseline = run_concurrently(
        lists.sparkSession, items.distinct().count, *(lambda own=own: _means(own, held_out, k) for own in contenders)
    )
    if found["users_with_a_list"] < found["users"] / 2:
        warn(
            "unmatched-ids",
            f"only {found['users_with_a_list']:,} of the {found['users']:,} held-out users have a list.",
        )
    for figures in (found, *baseline):
        figures["coverage"] /= catalogue
    return found | ({"most_popular": {name: baseline[0][name] for name in MEASURES}} if baseline else {})


def _single_pairs(pairs: DataFrame, name: str) -> DataFrame:
    given = Columns(pairs, name)
    if given.find("item")[1].typeName() == "array":
        given = Columns(pairs.select("user", F.explode("item").alias("item")), name)
    return given.frame.select([given.ids(column).alias(column) for column in ("user", "item")]).dropna().distinct()


def _ranked_pairs(lists: DataFrame) -> DataFrame:
    """Return a nested or a flat result as rows of `user`, `item` and `rank`, from 1."""
    if "recommendations" in lists.columns:
        # JSON's reader sorts columns and fields by name, so they are known by what they are not.
        owner = next(
            name for name in ("user_id", *lists.columns) if name in lists.columns and name != "recommendations"
        )
        rows = lists.select(F.col(quoted(owner)).alias("user"), F.posexplode("recommendations"))
        is_struct = rows.schema["col"].dataType.typeName() == "struct"
        fields = rows.select("col.*").columns if is_struct else []
        item = F.col("col")["item_id" if "item_id" in fields else fields[0]] if fields else F.col("col")
        return rows.select("user", item.alias("item"), (F.col("pos") + 1).alias("rank"))
    given = Columns(lists, "lists")
    user, item = map(given.ids, pair_names(given.names, "lists", (None, None), ()))
    return given.frame.select(user.alias("user"), item.alias("item"), given.number("rank").alias("rank"))


def _like(pairs: DataFrame, name: str, held_out: DataFrame) -> DataFrame:
    """Give pairs the id types of the held-out ones."""
    for column in ("user", "item"):
        pairs = ids.cast_ids(pairs, column, name, held_out.select(F.col(column).alias("id")), "held_out")
    return pairs


def _most_popular(train: DataFrame, held_out: DataFrame, k: int) -> DataFrame:
    """Return, for each held-out user, the k items with the most training pairs that the user has not seen."""
    seen = train.groupBy("user").agg(F.collect_list("item").alias("seen"))
    longest = seen.agg(F.max(F.size("seen"))).collect()[0][0] or 0
    counts = train.groupBy("item").count().orderBy(F.desc("count"), "item").limit(k + longest)
    popular = counts.agg(F.sort_array(F.collect_list(F.struct(-F.col("count"), "item")))["item"].alias("popular"))
    users = held_out.select("user").distinct().join(seen, "user", "left").crossJoin(F.broadcast(popular))
    unseen = f"if(seen is null, popular, array_except(slice(popular, 1, {k} + size(seen)), seen))"
    return users.selectExpr("`user`", f"posexplode(slice({unseen}, 1, {k})) as (place, item)").withColumn(
        "rank", F.col("place") + 1
    )


def _means(ranked: DataFrame, held_out: DataFrame, k: int) -> dict[str, Any]:
    """Return each measure's mean. `coverage` is still the number of distinct items."""
    ranks = F.sort_array(F.collect_list(F.col("rank").cast("double")))
    per_user = held_out.join(ranked, ["user", "item"], "left").groupBy("user")
    hits = per_user.agg(F.count("*").alias("relevant"), ranks.alias("ranks"))
    best_gains = [0.0]
    for rank in range(1, k + 1):
        best_gains.append(best_gains[-1] + 1 / math.log2(rank + 1))
    possible = F.least("relevant", F.lit(k)).cast("int")
    gain = F.expr("aggregate(ranks, 0D, (total, rank) -> total + 1 / log2(rank + 1))")
    precisions = F.expr("aggregate(transform(ranks, (rank, at) -> (at + 1) / rank), 0D, (total, one) -> total + one)")
    figures = {
        "precision": F.size("ranks") / k,
        "recall": F.size("ranks") / F.col("relevant"),
        "ndcg": gain / F.element_at(F.lit(best_gains), possible + 1),
        "map": precisions / possible,
        "hit_rate": (F.size("ranks") > 0).cast("double"),
    }
    users, *means = hits.agg(F.count("*"), *map(F.avg, figures.values())).collect()[0]
    if not users:
        raise InputError("held_out: there are no pairs.")
    judged = ranked.join(held_out.select("user"), "user", "left_semi")
    listed, distinct = judged.agg(F.count_distinct("user"), F.count_distinct("item")).collect()[0]
    return dict(zip(figures, means, strict=True)) | {"coverage": distinct, "users": users, "users_with_a_list": listed}
