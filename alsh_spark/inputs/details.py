"""The inputs `user_details` and `item_details`: tables that are joined to the vectors by id.

Any column that a setting names, such as a kept column, a group or a bias, may come from there.
"""

from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.errors import InputError
from alsh_spark.inputs.checks.faults import json_id
from alsh_spark.inputs.columns import ids
from alsh_spark.inputs.columns.names import format_names, matching
from alsh_spark.inputs.columns.picking import Columns
from alsh_spark.inputs.columns.roles import ALIASES, Side, usual_columns
from alsh_spark.inputs.readings import record_reading
from alsh_spark.spark.progress import warn

_MOST_MISSING = 0.5


def id_column(present: Sequence[str], name: str, side: Side, model_column: str = "") -> str:
    """Return the id column of a table of details: one with the vectors' name for it, a model's, or a usual one."""
    usual = usual_columns(("id", *ALIASES[f"{side.side}_id"]), present)
    if found := [*(matching(model_column, present) if model_column else []), *matching(side.id_col, present), *usual]:
        return found[0]
    raise InputError(f"{name}: there is no column '{side.side}_id' or 'id'. The columns are {format_names(present)}.")


def with_details(
    vectors: DataFrame, details: DataFrame, side: Side, model_column: str = ""
) -> tuple[DataFrame, dict[str, Any]]:
    """Return the vectors with the columns of `details` that the settings name, and what matched, for the report."""
    name = f"{side.side}_details"
    own = Columns(vectors, side.name)
    theirs = Columns(details, name)
    wanted = list(dict.fromkeys(column for other in side.others for column in matching(other, theirs.names)))
    key = id_column(theirs.names, name, side, model_column)
    record_reading(name, id=key, columns=wanted)
    if not wanted:
        warn(
            "unused-details",
            f"{name}: no setting names one of its columns, so it is not used. Pass --keep-{side.side}-cols, say.",
        )
        return vectors, {}

    rows = own.frame.withColumn("id", own.ids(side.id(own.names)))
    values = [F.col(theirs.find(column)[0]).alias(f"_d{place}") for place, column in enumerate(wanted)]
    extra = theirs.frame.select(theirs.ids(key).alias("id"), *values).where(F.col("id").isNotNull())
    extra = ids.cast_ids(extra, "id", name, rows, side.name)
    account = _account(rows.select("id"), extra.select("id"), name, side)

    kept = [place for place, column in enumerate(vectors.columns) if not matching(column, wanted)]
    joined = rows.join(extra, "id", "left").select(*(f"_c{place}" for place in kept), *extra.columns[1:])
    return joined.toDF(*(vectors.columns[place] for place in kept), *wanted), account


def _account(known: DataFrame, given: DataFrame, name: str, side: Side) -> dict[str, Any]:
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
        warn(
            "missing-details",
            f"{name}: only {matched:,} of the {total:,} {side.name} have a row there. {json_id(missing)!r} has none.",
        )
    examples = [] if missing is None else [json_id(missing)]
    return {"values": total, "matched": matched, "missing": total - matched, "unmatched_examples": examples}
