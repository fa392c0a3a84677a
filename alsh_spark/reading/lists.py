"""Finished lists that come from elsewhere, nested or flat: finding their columns, and checking them."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.names import format_names, matching, normalized
from alsh_spark.reading.columns.pairs import Named
from alsh_spark.reading.columns.roles import ALIASES, OUTPUT_NAMES, usual_columns
from alsh_spark.reading.rules.kept import IS_FALLBACK
from alsh_spark.storage.catalog import quoted

_LISTS = "recommendations"
_SCORES = ("score", "rating", "prediction")


@dataclass(frozen=True)
class GivenLists:
    """Lists in the nested layout of a result, with all their other columns and fields."""

    frame: DataFrame
    """Has a last column `problem`, which says what is wrong with a list."""
    names: tuple[str, str]

    @classmethod
    def of(cls, journal: Journal, rows: DataFrame, direction: str, named: Named = (None, None)) -> "GivenLists":
        """Find the columns. Flat rows are put in the order of their `rank`, or else by falling score.

        The `direction` "items" is only the default, and gives way to what the lists themselves show. `named` are the
        names that the user and the item column have elsewhere, and may have here.
        """
        roles = zip(OUTPUT_NAMES["items"], named, strict=True)
        finder = _IdFinder({role: (normalized(name or role), *ALIASES[role]) for role, name in roles})
        names = OUTPUT_NAMES[finder.direction(rows) if direction == "items" else direction]
        nested = (_nested if matching(_LISTS, rows.columns) else _of_flat)(journal, rows, names, finder)
        items = F.col(f"{_LISTS}.{names[1]}")
        problem = (
            F.when(F.col(names[0]).isNull(), "have a null id")
            .when(F.col(_LISTS).isNull(), "have a null in place of a list")
            .when(F.exists(items, lambda item: item.isNull()), "list a null item")
            .when(F.size(F.array_distinct(items)) < F.size(items), "list an item twice")
            .when(
                F.exists(f"{_LISTS}.score", lambda score: ~(F.abs(score) < float("inf"))),
                "have a NaN or infinite score",
            )
        )
        for own, kind in ((F.array(names[0]), nested.schema[0].dataType), (items, _item_type(nested))):
            if kind in ids.LARGEST_FLOAT_ID:
                is_rounded = _has_rounded_id(own, ids.LARGEST_FLOAT_ID[kind])
                problem = problem.when(is_rounded, "have an id that is a fraction, or too large for a float to hold")
        return cls(nested.withColumn("problem", F.coalesce(problem, "problem")), names)

    def checked(self, journal: Journal) -> DataFrame:
        """Refuse the lists that have a problem, or return the others."""
        faults = find_faults(self.frame.select("problem", F.col(self.names[0]).alias("example")), "lists")
        journal.refuse_or_skip(faults, self.frame.count() if faults else None)
        return self.frame.where(F.col("problem").isNull()).drop("problem")


@dataclass(frozen=True)
class _IdFinder:
    """Tells which columns hold the ids, by their names or because no other could."""

    aliases: dict[str, tuple[str, ...]]
    """The normalized names of `user_id` and of `item_id`. One that the caller gave comes first."""

    def named(self, wanted: str, present: Sequence[str]) -> list[str]:
        """Return the columns whose names say that they hold the ids which a result calls `wanted`."""
        aliases = self.aliases.get(wanted, ("similarid",))
        return usual_columns(aliases[:1], present) or matching(wanted, present) or usual_columns(aliases, present)

    def column(self, wanted: str, present: Sequence[str]) -> str:
        """Return the one column that holds the ids which a result calls `wanted`, or raise `InputError`."""
        found = self.named(wanted, present)
        if not found:
            taken = [*self.aliases["user_id"], *(self.aliases["item_id"] if wanted == "user_id" else ())]
            found = [name for name in present if normalized(name) not in (*taken, *_SCORES, "rank", "isfallback")]
        if len(found) != 1:
            fault = f"{format_names(found)} could each be" if found else "there is no column"
            raise InputError(
                f"lists: {fault} {wanted!r}. The columns are {format_names(present)}. Rename one, or say with "
                "--direction which side the lists belong to."
            )
        return found[0]

    def direction(self, rows: DataFrame) -> str:
        """Return what the lists hold, as far as they show it, and otherwise "items"."""
        if column := next(iter(matching(_LISTS, rows.columns)), None):
            listed = getattr(getattr(rows.schema[column].dataType, "elementType", None), "names", [])
            if self.named("similar_id", listed):
                return "similar"
            has_items = self.named("item_id", listed) or self.named("user_id", rows.columns)
            return "users" if self.named("user_id", listed) and not has_items else "items"
        if self.named("similar_id", rows.columns):
            return "similar"
        user, item, rank = (*(self.named(role, rows.columns) for role in self.aliases), matching("rank", rows.columns))
        if not (user and item and rank) or rows.columns.index(user[0]) < rows.columns.index(item[0]):
            return "items"
        # The owner has each rank once.
        places = (F.count_distinct(F.struct(quoted(side[0]), quoted(rank[0]))) for side in (user, item))
        of_users, of_items = rows.where(F.col(quoted(rank[0])).isNotNull()).agg(*places).collect()[0]
        is_our_layout = rows.columns[:3] == ["item_id", "rank", "user_id"]
        return "users" if of_items > of_users or (of_items == of_users and is_our_layout) else "items"


def _item_type(lists: DataFrame) -> T.DataType:
    return lists.select(F.inline(_LISTS)).schema[0].dataType


def _has_rounded_id(values: Column, largest: int) -> Column:
    return F.exists(values, lambda id_: (F.abs(id_) >= largest) | (id_ % 1 != 0))


def _nested(journal: Journal, rows: DataFrame, names: tuple[str, str], finder: _IdFinder) -> DataFrame:
    column = matching(_LISTS, rows.columns)[0]
    others = [name for name in rows.columns if name != column]
    owner = finder.column(names[0], others)
    element = getattr(rows.schema[column].dataType, "elementType", None)
    if element is None:
        raise InputError(f"lists: column {column!r} is {rows.schema[column].dataType.simpleString()}, and no array.")
    journal.record_reading("lists", layout="nested", owner=owner)

    def as_pair(entry: Column) -> Column:
        if not isinstance(element, T.StructType):
            return _pair({names[1]: entry}, T.StructType().add(names[1], element), names[1], finder)
        return _pair({name: entry[name] for name in element.names}, element, names[1], finder)

    is_repeated = F.count("*").over(Window.partitionBy(quoted(owner))) > 1
    return rows.select(
        _ids(F.col(quoted(owner)), rows.schema[owner]).alias(names[0]),
        F.transform(quoted(column), as_pair).alias(_LISTS),
        *_others([name for name in others if name != owner]),
        F.when(is_repeated, "have a repeated id").alias("problem"),
    )


def _of_flat(journal: Journal, rows: DataFrame, names: tuple[str, str], finder: _IdFinder) -> DataFrame:
    owner = finder.column(names[0], rows.columns)
    rank = next(iter(matching("rank", rows.columns)), None)
    fields = T.StructType([own for own in rows.schema if own.name not in (owner, rank, IS_FALLBACK)])
    pair = _pair({name: F.col(quoted(name)) for name in fields.names}, fields, names[1], finder)
    if rank is None and not usual_columns(_SCORES, fields.names):
        raise InputError("lists: flat rows have no order of their own, so they need a column 'rank' or 'score'.")
    if rank is not None and not isinstance(rows.schema[rank].dataType, T.NumericType):
        raise InputError(f"lists: column {rank!r} is {rows.schema[rank].dataType.simpleString()}, and not a number.")
    journal.record_reading("lists", layout="flat", owner=owner, order=rank or "falling score")
    # Not the pair's own score: in float32, large ones would tie.
    place = -F.col(quoted(usual_columns(_SCORES, fields.names)[0])) if rank is None else F.col(quoted(rank))
    flags = [F.max(IS_FALLBACK).alias(IS_FALLBACK)] if IS_FALLBACK in rows.columns else []
    # A row with neither a place nor an item stands for an empty list.
    entry = F.when(place.isNotNull() | pair[names[1]].isNotNull(), F.struct(place.alias("place"), pair.alias("pair")))
    lists = rows.groupBy(_ids(F.col(quoted(owner)), rows.schema[owner]).alias(names[0]))
    entries = lists.agg(F.collect_list(entry).alias(_LISTS), *flags)

    def compared(left: Column, right: Column) -> Column:
        first, second = (F.struct(own["place"], own["pair"][names[1]]) for own in (left, right))
        return F.when(first < second, -1).when(first > second, 1).otherwise(0)

    places = F.col(f"{_LISTS}.place")
    problem = F.when(F.exists(places, lambda own: own.isNull()), f"have an item with no {rank or 'score'}")
    if rank is not None:
        problem = problem.when(F.size(F.array_distinct(places)) < F.size(places), "have two items at one rank")
    return entries.withColumn("problem", problem).withColumn(_LISTS, F.array_sort(_LISTS, compared)["pair"])


def _pair(values: dict[str, Column], fields: T.StructType, item_name: str, finder: _IdFinder) -> Column:
    """Return the struct of an item's id, its score or a null, and any other fields."""
    item = finder.column(item_name, fields.names)
    score = next(iter(usual_columns(_SCORES, fields.names)), None)
    if score is not None and not isinstance(fields[score].dataType, T.NumericType | T.NullType):
        raise InputError(f"lists: {score!r} is {fields[score].dataType.simpleString()}, and not a number.")
    others = [name for name in fields.names if name not in (item, score)]
    return F.struct(
        _ids(values[item], fields[item]).alias(item_name),
        (F.lit(None) if score is None else values[score]).cast("float").alias("score"),
        *(values[name].alias(name) for name in others),
    )


def _ids(values: Column, field: T.StructField) -> Column:
    if not isinstance(field.dataType, ids.ID_TYPES):
        raise InputError(f"lists: {field.name!r} is {field.dataType.simpleString()}, but ids are numbers or text.")
    if field.dataType in ids.LARGEST_FLOAT_ID:
        # NaN is what pandas has for a missing id.
        return F.when(~F.isnan(values), values)
    return values


def _others(names: list[str]) -> list[str]:
    if taken := matching("problem", names) + matching("rank", names):
        raise InputError(f"lists: a column beside the lists cannot be called {taken[0]!r}. Rename it.")
    return list(map(quoted, names))
