"""Ratings: the columns that a model takes, and all columns for a step that passes the rows on."""

import re
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.rating_settings import RatingColumns, SplitSettings
from alsh_spark.errors import InputError
from alsh_spark.journal import Fault, Journal
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.columns import cells, ids, roles
from alsh_spark.reading.columns.picking import FIRST_ROWS, Columns

LARGEST_RATING = 1e9
USUAL_NAMES = ("user_id", "item_id", "rating")

# Such as "1 2" or "N1,N2". A title has words with no digit.
_IDS_IN_A_ROW = re.compile(r"[^\s,;|\d]*\d[^\s,;|]*([\s,;|]+[^\s,;|\d]*\d[^\s,;|]*)+")
_FEW_ODD_IDS = 0.2
_ARE_PAIRS = "alsh_spark.are_pairs"
"""Metadata of the item column, which says that no other column is a rating."""


def rating_names(journal: Journal, present: Sequence[str], named: RatingColumns) -> list[str]:
    """Return the names of the ratings' user and item columns and, unless there are only pairs, of the rating.

    A split passes all columns on, so those with no usual name for a rating give it no cause for doubt.
    """
    present = [name for name in present if name != getattr(named, "time_col", None)]
    pair = roles.pair_columns(journal, present, "ratings", (named.user_col, named.item_col))
    has_no_rating = named.rating_col is None and not roles.usual_columns(roles.ALIASES["rating"], present)
    if has_no_rating and isinstance(named, SplitSettings):
        return pair
    rating = roles.find_rating(journal, named.rating_col, present, pair, "ratings")
    return pair if rating is None else [*pair, rating]


def pick_ratings(journal: Journal, frame: DataFrame, named: RatingColumns) -> DataFrame:
    """Select `user_id`, `item_id` and, unless there are only pairs, `rating`."""
    if named.rating_col is None and any(_ARE_PAIRS in (field.metadata or {}) for field in frame.schema):
        named = RatingColumns(named.user_col, named.item_col, roles.NO_RATING)
    given = Columns(frame, "ratings")
    return without_lists(
        given.frame.select(picked_ratings(journal, given, rating_names(journal, frame.columns, named)))
    )


def with_usual_names(journal: Journal, frame: DataFrame, settings: SplitSettings) -> DataFrame:
    """Return the columns of `pick_ratings` and then all others. A named column of times becomes `timestamp`."""
    given = Columns(frame, "ratings")
    names = rating_names(journal, frame.columns, settings)
    picked = picked_ratings(journal, given, names)
    if settings.rating_col == roles.NO_RATING:
        picked[1] = given.ids(names[1]).alias("item_id", metadata={_ARE_PAIRS: True})
    others = {f"_c{place}": name for place, name in enumerate(frame.columns) if name not in names}
    if settings.by == "time" and len(times := roles.time_columns(given.names, settings.time_col)) == 1:
        path = given.find(times[0])[0]
        others = {path: "timestamp"} | {other: name for other, name in others.items() if other != path}
    own_names = distinct_names([*USUAL_NAMES[: len(names)], *others.values()])[len(names) :]
    kept = (F.col(path).alias(name) for path, name in zip(others, own_names, strict=True))
    return without_lists(given.frame.select(*picked, *kept))


def distinct_names(names: Sequence[str]) -> list[str]:
    """Return column names with a number after each that Spark would take for an earlier one."""
    distinct: dict[str, str] = {}
    for name in names:
        spellings = (name if number == 1 else f"{name}_{number}" for number in range(1, len(names) + 1))
        free = next(spelling for spelling in spellings if spelling.lower() not in distinct)
        distinct[free.lower()] = free
    return list(distinct.values())


def without_lists(ratings: DataFrame) -> DataFrame:
    """Return ratings as they are, or refuse them if their item cells hold lists."""
    if ids.is_text(ratings.schema["item_id"].dataType):
        first = [item for (item,) in ratings.select("item_id").head(FIRST_ROWS) if item]
        lists = [item for item in first if cells.is_list(item, "") or _IDS_IN_A_ROW.fullmatch(item)]
        if len(lists) > _FEW_ODD_IDS * len(first):
            raise InputError(f"ratings: the item column holds lists, such as {lists[0][:60]!r}. Give one pair a row.")
    return ratings


def picked_ratings(journal: Journal, given: Columns, names: Sequence[str]) -> list[Column]:
    """Return the columns that `rating_names` has found, under their usual names."""
    journal.record_reading("ratings", **dict(zip(("user", "item", "rating"), names, strict=False)))
    columns = [*map(given.ids, names[:2]), *(_numbers(given, name) for name in names[2:])]
    return [column.alias(name) for column, name in zip(columns, USUAL_NAMES, strict=False)]


def rating_problem(user: Column, item: Column, rating: Column) -> Column:
    """Return a column with each row's problem in words, which is null for a valid row."""
    return F.when(user.isNull() | item.isNull(), "have a null id").when(
        ~F.coalesce(F.abs(rating) <= LARGEST_RATING, F.lit(False)),
        f"have a rating that is missing, not a number, or beyond {LARGEST_RATING:g}",
    )


def rating_faults(ratings: DataFrame, problem: Column, user: Column, item: Column) -> list[Fault]:
    """Return the faults of the ratings that have a `problem`, with some of their pairs as examples."""
    pair = F.concat_ws(", ", user.cast("string"), item.cast("string"))
    return find_faults(ratings.select(problem.alias("problem"), pair.alias("example")), "ratings", "user and item")


def _numbers(given: Columns, name: str) -> Column:
    """Return ratings as doubles. They may be text, as a column of a CSV file is after `split`."""
    path, kind = given.find(name)
    if not ids.is_text(kind):
        return given.number(name)
    number = F.expr(f"try_cast({path} as double)")
    for (example,) in given.frame.where(number.isNull() & ~F.col(path).rlike(cells.MISSING)).select(path).head(1):
        raise InputError(f"ratings: column {name!r} is string, and its value {example[:60]!r} is not a number.")
    return number
