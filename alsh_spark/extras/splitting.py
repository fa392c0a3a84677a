"""Splitting ratings into a training set and a held-out set, per user or by time."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from alsh_spark.config.rating_settings import SplitSettings
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.columns import roles
from alsh_spark.reading.columns.names import naming_hint
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.columns.times import Times
from alsh_spark.reading.ratings import picked_ratings, rating_faults, rating_names, rating_problem

# A part is far from its share if it is this many times too large or too small.
_FAR = 2


@dataclass(frozen=True)
class Split:
    """Both parts in the caller's own columns, and the number of rows in each."""

    train: DataFrame
    held_out: DataFrame
    counts: dict[str, int]


def split(ratings: DataFrame, settings: SplitSettings, journal: Journal) -> Split:
    """Split the ratings. Refuse a split that leaves a part empty, and note one that is far from its share."""
    given = Columns(ratings, "ratings")
    if not ratings.head(1):
        raise InputError("ratings: there are no rows.")
    given.frame = _with_valid_ratings(given, settings, journal)
    journal.require_sound()
    marked = _by_time(given, settings, journal) if settings.by == "time" else _by_user(journal, given, settings)
    rows, held = marked.agg(F.count("*"), F.count_if("is_held")).collect()[0]
    cause = "too many ratings share one time"
    if settings.by == "user":
        cause = f"each user's share is rounded down, and too many have fewer than {1 / settings.share:.3g} items"
    outcome = f"ratings: {held:,} of {rows:,} rows are held out, and a share of {settings.share:g} was asked for"
    if held in (0, rows):
        raise InputError(f"{outcome}: {cause}. Change --share or --by.")
    if _is_far(held / rows, settings.share):
        journal.note("uneven-split", f"{outcome}: {cause}.")
    own = given.frame.columns[: len(ratings.columns)]
    train, held_out = (marked.where(test).select(own).toDF(*ratings.columns) for test in ("not is_held", "is_held"))
    return Split(train, held_out, {"train": rows - held, "held_out": held})


def _with_valid_ratings(given: Columns, settings: SplitSettings, journal: Journal) -> DataFrame:
    """Refuse or set aside the rows that no model could be trained on."""
    names = rating_names(journal, given.names, settings)
    user, item, *rating = picked_ratings(journal, given, names)
    problem = rating_problem(user, item, next(iter(rating), F.lit(1.0)))
    faults = rating_faults(given.frame, problem, user, item)
    journal.refuse_or_skip(faults, given.frame.count() if faults else None)
    return given.frame.where(problem.isNull()) if faults else given.frame


def _is_far(found: float, asked: float) -> bool:
    return not all(1 / _FAR <= ratio <= _FAR for ratio in (found / asked, (1 - found) / (1 - asked)))


def _by_user(journal: Journal, given: Columns, settings: SplitSettings) -> DataFrame:
    """Hold out `share` of each user's items, rounded down. Repeats of a pair stay together."""
    names = roles.pair_columns(journal, given.names, "ratings", (settings.user_col, settings.item_col))
    user, item = (given.find(name)[0] for name in names)
    own = Window.partitionBy(user)
    ranked = given.frame.withColumn(
        "place", F.dense_rank().over(own.orderBy(F.xxhash64(F.lit(settings.seed), user, item)))
    )
    # The small addition keeps 0.29 x 100 from rounding down to 28.
    return ranked.withColumn("is_held", F.col("place") <= F.max("place").over(own) * settings.share + 1e-9)


def _by_time(given: Columns, settings: SplitSettings, journal: Journal) -> DataFrame:
    """Hold out all ratings from one moment on, which is chosen so that they are about `share` of all."""
    times = Times.of(given, settings.time_col, settings.time_format)
    timed = given.frame.withColumn("moment", times.moment)
    quantile = F.percentile_approx("moment", 1 - settings.share)
    cut, rows, read = timed.agg(quantile, F.count("*"), F.count("moment")).collect()[0]
    if read < rows:
        _refuse_or_skip_untimed(timed, times, rows, journal)
        timed = timed.where(F.col("moment").isNotNull())
    after, from_on = F.col("moment") > cut, F.col("moment") >= cut
    fewer, more = (count / read for count in timed.agg(F.count_if(after), F.count_if(from_on)).collect()[0])
    is_more_better = more < 1 and (fewer == 0 or (_is_far(fewer, settings.share) and not _is_far(more, settings.share)))
    marked = timed.withColumn("is_held", from_on if is_more_better else after)
    for name, moments in times.rivals.items():
        if not any(_agrees(marked, moment) for moment in moments):
            raise InputError(
                f"ratings: both {times.name!r} and {name!r} could be the time, and they order the rows in different "
                f"ways.{naming_hint('time_col')}"
            )
    return marked


def _refuse_or_skip_untimed(timed: DataFrame, times: Times, rows: int, journal: Journal) -> None:
    problem = F.when(F.col("moment").isNull(), f"have no time in {times.name!r} that can be read like the others")
    faults = find_faults(timed.select(problem.alias("problem"), times.text.alias("example")), "ratings", "text")
    try:
        journal.refuse_or_skip(faults, rows)
    except InputError as error:
        raise InputError(f"{error} For other spellings, pass a pattern such as --time-format %d%b%Y.") from None


def _agrees(marked: DataFrame, moment: Column) -> bool:
    """Return whether, by another time, no held-out row comes before a row of the training set."""
    rows = marked.select("is_held", moment.alias("other"))
    return rows.selectExpr("max(if(is_held, null, other)) > min(if(is_held, other, null))").collect()[0][0] is not True
