"""The inputs `user_details` and `item_details`: tables that are joined to the vectors by id.

Any column that a setting names, such as a kept column, a group or a bias, may come from there.
"""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.options import flag
from alsh_spark.errors import InputError
from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.log import notice
from alsh_spark.reading.checks.faults import json_id
from alsh_spark.reading.columns import ids
from alsh_spark.reading.columns.names import find_name, format_names, matching, naming_hint
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.columns.roles import ALIASES, Side, usual_columns
from alsh_spark.storage.catalog import quoted

_MOST_MISSING = 0.5
# A second column is a rival for the id if it names this share of the ids that the best one does.
_AS_GOOD = 0.9


def id_columns(present: Sequence[str], name: str, side: Side, preferred: Sequence[str] = ()) -> list[str]:
    """Return the columns that could be the id of a table of details. `preferred` are the vectors' names for it."""
    setting = f"{name}_id_col" if name.endswith("_details") else f"{side.side}_id_col"
    if side.details_id_col is not None and name.endswith("_details"):
        return [find_name(side.details_id_col, present, name, setting)]
    for column in (*preferred, side.id_col):
        if column not in ("", "id") and (found := matching(column, present)):
            return found[:1]
    if usual := usual_columns(("id", *ALIASES[f"{side.side}_id"]), present):
        return usual
    raise InputError(
        f"{name}: there is no column '{side.side}_id' or 'id'. The columns are {format_names(present)}."
        + naming_hint(setting)
    )


def given_names(present: Sequence[str], name: str, side: Side) -> list[str]:
    """Return the columns' names under `--item-details-columns`, which names the first ones unless all are there."""
    names = side.details_columns
    if all(matching(column, present) for column in names):
        return list(present)
    if len(names) > len(present):
        raise InputError(f"{name}: {flag(f'{name}_columns')} has {len(names)} names for {len(present)} columns.")
    if len(names) < len(present):
        notice(f"{name}: {flag(f'{name}_columns')} names the first {len(names)} of its {len(present)} columns.")
    return [*names, *("" if matching(column, names) else column for column in present[len(names) :])]


def as_items(details: DataFrame, side: Side) -> DataFrame:
    """Return details that stand in for the items beside an index. No vector among them is meant to be searched."""
    unused = [column for column in side.find_features(details.columns) if not matching(column, side.others)]
    rows = details.drop(*unused) if unused else details
    if side.details_id_col is None:
        return rows
    (key,) = id_columns(rows.columns, f"{side.side}_details", side)
    return rows.withColumn(side.id_col, F.col(quoted(key)))


def named_details(details: DataFrame, side: Side) -> list[str]:
    """Return the columns of `details` that the settings name."""
    present = Columns(details, f"{side.side}_details").names
    return list(dict.fromkeys(column for other in side.others for column in matching(other, present)))


def with_details(
    journal: Journal, vectors: DataFrame, details: DataFrame, side: Side, model_column: str = ""
) -> tuple[DataFrame, dict[str, Any]]:
    """Return the vectors with the columns of `details` that the settings name, and what matched, for the report."""
    name = f"{side.side}_details"
    own = Columns(vectors, side.name)
    theirs = Columns(details, name)
    wanted = named_details(details, side)
    own_id = side.id(own.names)
    rows = own.frame.withColumn("id", own.ids(own_id))
    key = _best_id(theirs, id_columns(theirs.names, name, side, (model_column, own_id)), rows)
    journal.record_reading(name, id=key, columns=wanted)
    if not wanted:
        journal.note(
            "unused-details",
            f"{name}: no setting names one of its columns, so it is not used. Pass --keep-{side.side}-cols, say.",
        )
        return vectors, {}

    values = [F.col(theirs.find(column)[0]).alias(f"_d{place}") for place, column in enumerate(wanted)]
    extra = theirs.frame.select(theirs.ids(key).alias("id"), *values).where(F.col("id").isNotNull())
    extra = ids.cast_ids(extra, "id", name, rows, side.name)
    account = _account(journal, rows.select("id"), extra.select("id"), name, side)

    kept = [place for place, column in enumerate(vectors.columns) if not matching(column, wanted)]
    joined = rows.join(extra, "id", "left").select(*(f"_c{place}" for place in kept), *extra.columns[1:])
    return joined.toDF(*(vectors.columns[place] for place in kept), *wanted), account


def _best_id(details: Columns, candidates: Sequence[str], known: DataFrame) -> str:
    """Return the column that names the most `known` ids. Refuse two that name about as many, in different rows."""
    candidates = [name for name in candidates if isinstance(details.find(name)[1], ids.ID_TYPES)] or candidates
    if len(candidates) == 1:
        return candidates[0]

    def as_text(column: Column) -> Column:
        return F.regexp_replace(column.cast("string"), r"\.0$", "")

    texts = {name: as_text(F.col(details.find(name)[0])) for name in candidates}
    wanted = known.select(as_text(F.col("id")).alias("id")).distinct()
    matches = {
        name: wanted.join(details.frame.select(text.alias("id")), "id", "left_semi").count()
        for name, text in texts.items()
    }
    best, *others = sorted(candidates, key=matches.__getitem__, reverse=True)
    for other in others:
        if matches[other] > _AS_GOOD * matches[best] and details.frame.where(texts[best] != texts[other]).head(1):
            raise InputError(
                f"{details.name}: both {best!r} and {other!r} could be the id.{naming_hint(f'{details.name}_id_col')}"
            )
    return best


def _account(journal: Journal, known: DataFrame, given: DataFrame, name: str, side: Side) -> dict[str, Any]:
    """Refuse a repeated id, and count the users or items that have no details."""
    is_missing = F.col("count").isNull()
    counts = known.join(given.groupBy("id").count(), "id", "left").agg(
        F.count("*"),
        F.count("count"),
        F.min(F.when(is_missing, F.col("id"))),
        F.min(F.when(F.col("count") > 1, F.col("id"))),
    )
    total, matched, missing, repeated = counts.collect()[0]
    if repeated is not None:
        raise InputError(f"{name}: the id {json_id(repeated)!r} is repeated, so it is not clear which row to use.")
    if total - matched > _MOST_MISSING * total:
        journal.stop(
            "missing-details",
            f"{name}: only {matched:,} of the {total:,} {side.name} have a row there. {json_id(missing)!r} has none. "
            "Is it the right table, with the right id column?",
            unless=matched > 0 and total < FEW,
        )
    examples = [] if missing is None else [json_id(missing)]
    return {"values": total, "matched": matched, "missing": total - matched, "unmatched_examples": examples}
