"""Putting given lists through the rules, which keeps their order, their scores and their other fields.

The usual search says which pairs the filters allow: each list is its user's `candidates`, under made-up vectors. A cap
then gives out the pairs by their place in the lists, and among equal places by their score.
"""

from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import MAX_K, Settings
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.engine.result import Result
from alsh_spark.engine.run import run
from alsh_spark.errors import InputError
from alsh_spark.findings import Finding
from alsh_spark.journal import Journal
from alsh_spark.reading.arrow_tables import pinned
from alsh_spark.reading.columns.roles import OUTPUT_NAMES
from alsh_spark.reading.sources import Sources
from alsh_spark.report_keys import Account
from alsh_spark.shaping.markets import Markets

_VECTOR = "_alsh_vector"


def under_the_rules(
    journal: Journal, lists: DataFrame, names: tuple[str, str], longest: int, sources: Sources, settings: Settings
) -> tuple[DataFrame, dict[str, Account]]:
    """Return the lists without the pairs that a rule bars and cut to any given k, and what each rule matched."""
    if longest > MAX_K:
        raise InputError(f"lists: one has {longest:,} items, and rules take at most {MAX_K:,}. Cut them.")
    owner, item = names
    result = _searched(journal, lists, names, sources, replace(settings, k=longest))
    filtering = replace(result.request, shape=Shape(longest))
    kept = _with_only(lists, replace(result, request=filtering).lists(), names)
    length = settings.k if "k" in settings.given else longest
    if settings.cap is not None:
        shape = Shape(length, cap=settings.cap)
        claims = F.transform(
            "recommendations", lambda pair, place: F.struct(pair[item].alias(item), _claim(pair, place))
        )
        markets = Markets(replace(result.spec, shape=shape), shape, result.owners.rows, result.request.capacities)
        bids = kept.select(owner, claims.alias("recommendations"), F.lit(True).alias("is_new"))
        kept = _with_only(kept, markets.allotted(bids), names)
    matches = {name: account for name, account in result.request.matches.items() if name != "candidates"}
    return pinned(kept.withColumn("recommendations", F.slice("recommendations", 1, length))), matches


def _searched(
    journal: Journal, lists: DataFrame, names: tuple[str, str], sources: Sources, settings: Settings
) -> Result:
    """Run the job on the lists' own ids. Any given users and items serve as their details."""
    direction = next(name for name, own in OUTPUT_NAMES.items() if own == names)
    owners = lists.select(F.col(names[0]).alias("id"))
    pairs = lists.select(names[0], F.explode(f"recommendations.{names[1]}").alias(names[1]))
    listed = pairs.select(F.col(names[1]).alias("id"))
    users, items = {"items": (owners, listed), "users": (listed, owners)}.get(direction, (None, owners.union(listed)))
    vector = F.array(*(F.hash("id", F.lit(column)) / 2**31 for column in range(2))).alias(_VECTOR)
    as_user_and_item = pairs.select("user_id", "item_id") if direction == "users" else pairs
    sources = replace(
        sources,
        users=None if users is None else pinned(users.distinct().select("id", vector)),
        items=pinned(items.distinct().select("id", vector)),
        user_details=sources.users if sources.user_details is None else sources.user_details,
        item_details=sources.items if sources.item_details is None else sources.item_details,
        candidates=as_user_and_item.toDF(settings.exclude_user_col, settings.exclude_item_col),
        direction=direction,
    )
    result = run(journal, sources, replace(settings, user_features_col=_VECTOR, item_features_col=_VECTOR))
    for name in ("users", "items", "candidates"):
        journal.readings.pop(name, None)
    journal.found[:] = map(_for_given_lists, journal.found)
    return result


def _for_given_lists(finding: Finding) -> Finding:
    """With no catalogue to compare with, a sound deny list may name none of the listed items."""
    is_excused = finding.name == "unmatched-ids" and finding.text.startswith("deny")
    return replace(finding, stops=False) if is_excused else finding


def _claim(pair: Column, place: Column) -> Column:
    score = F.coalesce(pair["score"], F.lit(0))
    return (score / (1 + F.abs(score)) / 4 - place).cast("float").alias("score")


def _with_only(lists: DataFrame, allowed: DataFrame, names: tuple[str, str]) -> DataFrame:
    """Return the lists with only the items that the same user has in some `allowed` lists."""
    owner, item = names
    joined = lists.join(allowed.select(owner, F.col(f"recommendations.{item}").alias("_alsh_allowed")), owner)
    left = F.filter("recommendations", lambda pair: F.array_contains("_alsh_allowed", pair[item]))
    return joined.withColumn("recommendations", left).drop("_alsh_allowed")
