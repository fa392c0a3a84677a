"""The inputs of an update, as checked changes to an index (see `pipeline/plans/changes.py`)."""

from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.settings import Settings
from alsh_spark.core.data.terms import item_column
from alsh_spark.core.search.node import VectorSpace
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.pipeline.held import IS_REMOVED
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.columns.roles import Side
from alsh_spark.reading.sources import Sources
from alsh_spark.reading.stamps import check_for_two_runs, stamp_of
from alsh_spark.reading.where.syntax import ITEM
from alsh_spark.reading.where.terms import Where, carried_type


def new_items(journal: Journal, sources: Sources, space: VectorSpace, settings: Settings, held: DataFrame) -> Vectors:
    """Return the items of an update in the columns that the index's own had. No row is checked yet."""
    side = Side.of("item", settings)
    check_for_two_runs(
        journal, space.training_run, stamp_of(sources.items, settings.item_features_col), "index's items"
    )
    tables = {ITEM: sources.table("items", side, space.column_types.get(ITEM, {}))}
    columns = Where.of(settings.where, tables, ITEM, space.terms).columns[ITEM]
    given = tables[ITEM].columns
    if space.quota:
        columns["category"] = _categories(given, side, str(settings.quota_col), held)
    elif (
        settings.quota_col is not None
        and (lists := given.category_lists(settings.quota_col, are_lists=True)) is not None
    ):
        columns[item_column(len(space.terms) - 1)] = lists
    items = Vectors.of(journal, given, side, settings, False, **columns).in_order_of(space.dimension_names)
    ids.refuse_collation(items.collation or space.collation, items.name)
    return replace(items, frame=_with_ids_like(items.frame, held))


def checked(items: Vectors, space: VectorSpace, journal: Journal) -> Vectors:
    """Refuse the invalid rows, or return the items without them."""
    return items if items.count_usable(space.dimensions) is not None else items.cleaned(space.dimensions, journal)


def as_changes(items: Vectors | None, removed: DataFrame | None, space: VectorSpace, held: DataFrame) -> DataFrame:
    """Return new items and the `id` of those to remove as one DataFrame. An item that `where` blocks is removed."""
    types = {"features": "array<double>" if space.centre else "array<float>"}
    optional = (
        ("bias", "double", space.has_item_bias),
        ("weight", "double", space.has_weights),
        ("groups", "array<string>", space.has_groups),
        ("category", "long", space.quota),
    )
    types |= {name: kind for name, kind, is_there in optional if is_there}
    types |= {item_column(number): carried_type(term) for number, term in enumerate(space.terms)}
    blanks = (F.lit(None).cast(kind).alias(name) for name, kind in types.items())
    if removed is None:
        removed = held.sparkSession.range(0).select(F.lit(None).cast(held.schema["id"].dataType).alias("id"))
    changes = removed.select("id", *blanks, F.lit(True).alias(IS_REMOVED))
    if items is None:
        return changes
    is_blocked = F.col("blocked") if "blocked" in items.frame.columns else F.lit(False)
    values = (F.col(name).cast(kind) for name, kind in types.items())
    return items.frame.select("id", *values, is_blocked.alias(IS_REMOVED)).unionByName(changes)


def _with_ids_like(rows: DataFrame, held: DataFrame) -> DataFrame:
    """Give new ids the type of the index's own, which must be able to hold all."""
    given, wanted = rows.schema["id"].dataType, held.schema["id"].dataType
    if given == wanted:
        return rows
    cast = F.expr(ids.lossless_cast("id", given, wanted))
    for (example,) in rows.where(F.col("id").isNotNull() & cast.isNull()).select("id").head(1):
        raise InputError(
            f"items: the index's ids are {wanted.simpleString()}, and {json_id(example)!r} is none. "
            "Build the index again with ids of a type that holds it."
        )
    return rows.withColumn("id", cast)


def _categories(given: Columns, side: Side, column: str, held: DataFrame) -> Column:
    """Return hashes of the categories that agree with the index's, even if its 7 was an int and this one is text."""
    if given.category_lists(column) is not None:
        raise InputError(f"items: {column!r} holds lists of categories, and the index has one for each item.")
    own_id = given.ids(side.id(given.names))
    spellings = [given.category(column, own_id, whole_type) for whole_type in (None, "int", "long", "string")]
    rows = given.frame.select(F.posexplode(F.array(*spellings)).alias("spelling", "category"))
    counts = rows.join(held, "category", "left_semi").groupBy("spelling").count()
    matches = {row["spelling"]: row["count"] for row in counts.collect()}
    return spellings[max(range(len(spellings)), key=lambda place: matches.get(place, 0))]
