"""Queries that run no Spark job of their own: a column of lists, for streams and pipelines, and a SQL function.

With no sample of the users, nothing is tuned or audited. What the build's tuning does not cover is searched exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import LongType

from alsh_spark.config.settings import LAZY_SETTINGS, MAX_K, Settings
from alsh_spark.config.subjects import RULES
from alsh_spark.core.shaping.shape import Shape
from alsh_spark.errors import InputError, SettingsError
from alsh_spark.journal import Journal
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.broadcast import Broadcast
from alsh_spark.pipeline.plans.placed import BuiltIndex
from alsh_spark.pipeline.rowwise import RowSearch
from alsh_spark.reading.columns.roles import OUTPUT_NAMES
from alsh_spark.reading.rules.kept import kept_names
from alsh_spark.reading.stamps import check_for_two_runs, stamp_of
from alsh_spark.reading.unanalysed import UserColumns
from alsh_spark.reading.where.syntax import USER, Comparison, columns_named, parse
from alsh_spark.spark.transport.shipping import loader
from alsh_spark.spark.udfs import Arguments, batch_udf

_NAMES = OUTPUT_NAMES["items"]
# A rule that is not named here is refused, so that none can be ignored.
_RULES_OF_A_FUNCTION = frozenset(
    [
        *("seen_col", "where", "min_score", "max_score", "quota_col", "quota", "diversity"),
        *("similarity", "item_weight_col", "item_bias_col", "global_mean"),
    ]
)
_RULES_OF_A_ROW = _RULES_OF_A_FUNCTION | {"group_col", "user_bias_col"}


def lazy_lists(journal: Journal, index: BuiltIndex, users: DataFrame, asked: Settings) -> DataFrame:
    """Return a row with the list of each row of `users`."""
    settings = _settings_of(journal, index, asked)
    given = UserColumns.of(users, settings)
    if given.schema is not None:
        check_for_two_runs(journal, stamp_of(users, settings.user_features_col), index.items.space.training_run)
    picked = given.picked(index.items.space)
    lists = _udf(index, settings, list(picked))(*picked.values())
    kept = (
        F.expr(given.sql(own, "keep_user_cols")).alias(name) for own, name in kept_names(settings, "items")[0].items()
    )
    return users.select(F.expr(given.id).alias(_NAMES[0]), lists.alias("recommendations"), *kept)


def sql_function(journal: Journal, index: BuiltIndex, asked: Settings) -> Any:
    """Return a UDF of a vector, and perhaps of the ids of the items to hide."""
    settings = _settings_of(journal, index, asked)
    if needed := [*_other_rules(settings, _RULES_OF_A_FUNCTION).values(), *columns_named(settings.where, USER)]:
        raise SettingsError(
            f"this index's rules need the users' column {needed[0]!r}, and a SQL function gets only vectors and seen "
            "items. Use index.search or index.recommend."
        )
    if any(isinstance(part, Comparison) or part.table == USER for part in parse(settings.where, True).parts):
        raise SettingsError("this index's where reads the clock, which a SQL function cannot. Use index.search.")
    return _udf(index, settings, ("features", "seen"))


def _settings_of(journal: Journal, index: BuiltIndex, asked: Settings) -> Settings:
    """Return the query's settings, or refuse what one pass over each row cannot do."""
    if not isinstance(nodes := index.items.nodes, Broadcast):
        raise SettingsError(
            f"a search with no Spark job needs an index that fits one host, and this one is {nodes.name} over "
            f"{nodes.count} nodes. Use index.recommend, in foreachBatch for a stream."
        )
    if others := [
        name for name in asked.given - LAZY_SETTINGS if getattr(asked, name) != getattr(index.settings, name)
    ]:
        raise SettingsError(f"a search with no Spark job cannot choose {min(others)}. Use index.recommend.")
    if index.settings.similarity == "hamming":
        raise SettingsError("a search with no Spark job cannot read binary codes. Use index.recommend.")
    if index.flaw:
        journal.stop("stale-index", index.flaw)
    settings = index.settings.for_query(asked)
    settings.require_consistent()
    others = [*_other_rules(settings, _RULES_OF_A_ROW), *["a fallback list"] * (settings.cold_users == "fallback")]
    if others:
        raise SettingsError(f"a search with no Spark job cannot apply {others[0]}. Use index.recommend.")
    return settings


def _other_rules(settings: Settings, known: frozenset[str]) -> dict[str, Any]:
    """Return the value of each rule that is in force and is not among the `known`."""
    defaults = Settings().as_dict()
    changed = {name: value for name, value in settings.as_dict().items() if value != defaults[name]}
    return {name: value for name, value in changed.items() if name in RULES and name not in known}


def _udf(index: BuiltIndex, settings: Settings, names: Sequence[str]) -> Any:
    nodes = index.items.nodes
    assert isinstance(nodes, Broadcast)
    search = RowSearch(_spec_of(index, settings), settings)
    load = loader(nodes.spark, nodes.node)

    def named(columns: list[pa.Array]) -> dict[str, pa.Array]:
        if len(columns) > len(names):
            raise InputError(f"the function takes a vector and the seen items, and not {len(columns)} arguments.")
        return dict(zip(names, columns, strict=False))

    def lists(batches: Arguments) -> Iterator[pa.Array]:
        return search.lists(load(), map(named, batches))

    return batch_udf(lists, search.spec.schema["recommendations"].dataType)


def _spec_of(index: BuiltIndex, settings: Settings) -> ListSpec:
    has_category_lists = any(term.is_of_the_quota for term in index.items.space.terms)
    shape = Shape(settings.k, settings.diversity, settings.quota if has_category_lists else None)
    if not index.vouches_for(settings, shape.depth):
        index = replace(index, tuning=index.tuning.exact(min(MAX_K, shape.depth)))
    return index.list_spec(_NAMES, LongType(), shape, settings.min_score)
