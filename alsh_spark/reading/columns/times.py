"""The time of each rating as a number: which columns hold it, and in which order their dates are written."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from alsh_spark.errors import InputError
from alsh_spark.reading.columns import cells, dates, roles
from alsh_spark.reading.columns.names import naming_hint
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.spark.udfs import Arguments, batch_udf

_ISO = r"^\d{4}-\d{1,2}(-\d{1,2}\b|$|-\d\dT)"
# A day that is taken for a year of two digits spreads the dates over decades.
_FAR_LONGER = 3


@dataclass(frozen=True)
class Reading:
    """One way to read a column of times."""

    moment: Column
    """A timestamp or a number. It is null where this reading fails."""
    order: str = ""


@dataclass(frozen=True)
class Times:
    """The ratings' times, as columns of `Columns.frame`."""

    name: str
    text: Column
    moment: Column
    """A number that grows with the time. It is null where the time is missing or cannot be read."""
    rivals: dict[str, list[Column]]
    """Each possible `moment` of the other columns that have a usual name for a time."""

    @classmethod
    def of(cls, given: Columns, time_col: str | None, time_format: str | None) -> "Times":
        """Find and read the times. A column of times of day is joined to the column of dates."""
        names = roles.time_columns(given.names, time_col)
        paths = {name: given.find(name)[0] for name in names}
        first = {name: given.first_values(f"cast({paths[name]} as string)") for name in names}
        clocks = [name for name in names if 2 * sum(map(dates.is_clock, first[name])) > len(first[name])]
        if not (dated := [name for name in names if name not in clocks]):
            raise InputError(f"ratings: {names[0]!r} holds times of day, with no date.{naming_hint('time_col')}")
        name, others = dated[0], dated[1:]
        text = F.trim(F.col(paths[name]).cast("string"))
        if clocks and _are_whole_days(first[name]):
            text = F.concat_ws(" ", F.regexp_replace(text, r"[ T]0?0:00(:00)?$", ""), F.col(paths[clocks[0]]))
            readings = readings_of_dates(given.frame, text, time_format)
        else:
            readings = _readings(given, name, time_format)
        if len(readings) > 1:
            raise _ambiguous(given.frame, name, text, readings)
        rivals = {
            other: [reading.moment.cast("double") for reading in _readings(given, other, None)] for other in others
        }
        return cls(name, text, readings[0].moment.cast("double"), rivals)


def _are_whole_days(examples: list[str]) -> bool:
    days = [dates.respelt(example, order) for example in examples for order in dates.ORDERS]
    return any(days) and all(day.partition("T")[2] in ("", "00:00:00") for day in days if day)


def _readings(given: Columns, name: str, time_format: str | None) -> list[Reading]:
    path, kind = given.find(name)
    if isinstance(kind, T.DateType | T.TimestampType | T.TimestampNTZType):
        return [Reading(F.col(path).cast("timestamp"))]
    text = F.trim(F.col(path).cast("string"))
    number = F.when(~text.rlike(cells.THOUSANDS), F.expr(f"nanvl({cells.number_in(f'cast({path} as string)')}, null)"))
    counts = (F.count_if(text != ""), F.count(number), F.count_if(text.rlike(dates.YEAR_LAST_DIGITS)))
    filled, numbers, dates_in_digits = given.frame.agg(*counts).collect()[0]
    if time_format is None and 2 * numbers > filled > dates_in_digits:
        return [Reading(number)]
    return readings_of_dates(given.frame, text, time_format)


def readings_of_dates(frame: DataFrame, text: Column, time_format: str | None) -> list[Reading]:
    """Return the readings under which the most texts are dates, and of those that are alike only one."""
    if time_format is not None:
        dates.order_of(time_format)
        return [Reading(_timestamp(_respelt(partial(dates.by_format, time_format=time_format), text)))]
    as_iso = _timestamp(F.when(text.rlike(_ISO), text))
    if not frame.where(as_iso.isNull() & (text != "")).head(1):
        return [Reading(as_iso)]
    readings = [
        Reading(F.coalesce(_timestamp(_respelt(partial(dates.respelt, order=order), text)), as_iso), order)
        for order in dates.ORDERS
    ]
    moments = frame.select(text.alias("text"), *(own.moment.cast("double").alias(own.order) for own in readings))
    facts = moments.agg(*map(_facts, dates.ORDERS)).collect()[0]
    most = max(own.dates for own in facts)
    spans = {order: facts[order].span or 0 for order in dates.ORDERS if facts[order].dates == most}
    if "ymd" in spans and len(spans) > 1:
        year_last = min(span for order, span in spans.items() if order != "ymd")
        if _FAR_LONGER * spans["ymd"] < year_last:
            return readings[-1:]
        if spans["ymd"] > _FAR_LONGER * year_last:
            del spans["ymd"]
    return list({facts[own.order].digest: own for own in reversed(readings) if own.order in spans}.values())[::-1]


def _facts(order: str) -> Column:
    span, digest = F.max(order) - F.min(order), F.sum(F.hash("text", order))
    return F.struct(F.count(order).alias("dates"), span.alias("span"), digest.alias("digest")).alias(order)


def _respelt(respell: partial[str | None], text: Column) -> Column:
    def respell_batches(batches: Arguments) -> Iterator[pa.Array]:
        for (texts,) in batches:
            coded = texts.cast(pa.string()).dictionary_encode()
            yield pa.array(map(respell, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)

    return batch_udf(respell_batches, T.StringType())(text)  # type: ignore[no-any-return]


def _timestamp(iso: Column) -> Column:
    return F.try_to_timestamp(iso).cast("timestamp")


def _ambiguous(frame: DataFrame, name: str, text: Column, readings: list[Reading]) -> InputError:
    patterns = ("/".join({"d": "dd", "m": "MM", "y": "yyyy"}[part] for part in own.order) for own in readings[:2])
    example, orders = in_doubt(frame, text, readings)
    return InputError(
        f"ratings: the dates in {name!r}, such as {example!r}, could be {orders}. Say which with --time-format "
        f"{' or '.join(patterns)} (time_format in Python)."
    )


def in_doubt(frame: DataFrame, text: Column, readings: list[Reading]) -> tuple[str, str]:
    """Return a date on which the first two readings differ, and those readings in words."""
    first, second = readings[:2]
    (example,) = frame.where(~first.moment.eqNullSafe(second.moment)).select(text).head(1)[0]
    return example, f"{dates.ORDERS[first.order]} or {dates.ORDERS[second.order]}"
