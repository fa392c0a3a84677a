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

from alsh_spark.config.rating_settings import QualitySettings
from alsh_spark.errors import InputError
from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.columns import cells, ids
from alsh_spark.reading.columns.names import matching
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.columns.roles import OUTPUT_NAMES
from alsh_spark.reading.lists import GivenLists
from alsh_spark.reading.reader import Reader
from alsh_spark.spark.capabilities import run_concurrently

MEASURES = ("precision", "recall", "ndcg", "map", "hit_rate", "coverage")


def measure(reader: Reader, lists: Any, held_out: Any, train: Any, settings: QualitySettings) -> dict[str, Any]:
    """Read lists, held-out pairs and any training pairs, and return the measures.

    From here on, `user` is whoever owns a list and `item` is what it holds, so lists of users swap the two.
    """
    journal, k, named = reader.journal, settings.k, (settings.user_col, settings.item_col)
    given = GivenLists.of(journal, _only_what_is_judged(reader.lists(lists, named)), settings.direction, named)
    ranked = _ranked_pairs(given, journal).where(F.col("rank") <= k)
    are_users_listed = given.names == OUTPUT_NAMES["users"]
    listed_items = ranked.select(F.col("user" if are_users_listed else "item").alias("id"))

    def single_pairs(source: Any, name: str) -> DataFrame:
        pairs = _single_pairs(reader.pairs(source, name, named), name, listed_items)
        return pairs.select("item", "user").toDF("user", "item") if are_users_listed else pairs

    held_out = single_pairs(held_out, "held_out")
    ranked = _like(ranked, "lists", held_out)
    known = [ranked, held_out]
    contenders = [ranked]
    if train is not None:
        train = _like(single_pairs(train, "train"), "train", held_out)
        _require_unseen(journal, held_out, train)
        known.append(train)
        contenders.append(_most_popular(train, held_out, k))
    items = known[0].select("item")
    for frame in known[1:]:
        items = items.union(frame.select("item"))
    catalogue, found, *baseline = run_concurrently(
        reader.spark, items.distinct().count, *(lambda own=own: _means(own, held_out, k) for own in contenders)
    )
    if found["users_with_a_list"] < found["users"] / 2:
        journal.stop(
            "unmatched-ids",
            f"only {found['users_with_a_list']:,} of the {found['users']:,} held-out users have a list. "
            "Are these the lists for these pairs?",
            unless=found["users_with_a_list"] > 0 and found["users"] < FEW,
        )
    if not found["hit_rate"]:
        _check_for_strange_items(journal, ranked, held_out, train)
    for figures in (found, *baseline):
        figures["coverage"] /= catalogue
    return found | ({"most_popular": {name: baseline[0][name] for name in MEASURES}} if baseline else {})


def _single_pairs(pairs: DataFrame, name: str, known_items: DataFrame) -> DataFrame:
    """Return one row for each distinct pair, also where a cell lists several items."""
    kind = pairs.schema["item"].dataType
    if kind.typeName() == "array":
        pairs = pairs.select("user", F.explode("item").alias("item"))
    elif ids.is_text(kind) and cells.free_separators(known_items) is not None:
        pairs = pairs.select("user", F.explode(F.expr(cells.list_in("item"))).alias("item"))
    given = Columns(pairs, name)
    return given.frame.select([given.ids(column).alias(column) for column in ("user", "item")]).dropna().distinct()


def _only_what_is_judged(lists: DataFrame) -> DataFrame:
    """Return nested lists with an empty one for each null, and without columns that could not be published."""
    for column in matching("recommendations", lists.columns)[:1]:
        if lists.schema[column].dataType.typeName() == "array":
            return lists.withColumn(column, F.coalesce(column, F.array())).drop("rank", "problem")
    return lists


def _ranked_pairs(given: GivenLists, journal: Journal) -> DataFrame:
    """Return checked lists as rows of `user`, `item` and `rank`, which counts from 1."""
    owner, listed = given.names
    rows = given.checked(journal).select(owner, F.posexplode(f"recommendations.{listed}"))
    return rows.select(F.col(owner).alias("user"), F.col("col").alias("item"), (F.col("pos") + 1).alias("rank"))


def _require_unseen(journal: Journal, held_out: DataFrame, train: DataFrame) -> None:
    """Refuse held-out pairs that are all in the training set. Some may be, where people buy an item again."""
    joined = held_out.join(train.withColumn("seen", F.lit(True)), ["user", "item"], "left")
    pairs, seen = joined.agg(F.count("*"), F.count("seen")).collect()[0]
    fault = f"held_out: {seen:,} of its {pairs:,} pairs are in train too"
    if seen == pairs > 0:
        raise InputError(f"{fault}, so none was held out. Pass the two parts of one split.")
    if seen > pairs / 2:
        journal.stop(
            "leaked-pairs", f"{fault}, so the figures say little about new items. Pass the two parts of one split."
        )


def _check_for_strange_items(journal: Journal, ranked: DataFrame, held_out: DataFrame, train: DataFrame | None) -> None:
    known = held_out if train is None else held_out.union(train)
    if not ranked.join(known.select("item"), "item", "left_semi").head(1):
        for (example,) in ranked.select("item").head(1):
            text = f"lists: no id in them, such as {json_id(example)!r}, is in any of the pairs."
            journal.stop("unmatched-ids", text, unless=held_out.limit(FEW).count() < FEW)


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
