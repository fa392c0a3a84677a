"""The findings for an input that has two plausible readings. Each names the flag that decides."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame

from alsh_spark.config.options import flag
from alsh_spark.findings import stop
from alsh_spark.inputs.columns.names import format_names, normalized
from alsh_spark.inputs.columns.roles import ALIASES, Side, is_pandas_index
from alsh_spark.inputs.readings import record_reading, shortened

FIRST_ROWS = 1000
"""A question about the values of a column is settled on this many rows."""

ROW_NUMBER = "the row's number"

_ENDS_LIKE_AN_ID = re.compile(r"((^|[\W_])(?i:id|no|nr|key|sku|code|number)|[a-z](Id|ID|No|Key|Code))s?$")


@dataclass(frozen=True)
class SpareColumn:
    """A column that a reading leaves out."""

    sql: str
    is_numeric: bool
    is_fractional: bool


def describe_vectors(
    side: Side, rows: DataFrame, id_name: str, vector_names: Sequence[str], spare: Mapping[str, SpareColumn]
) -> None:
    """Record how the users or the items are read, and stop the run if a `spare` column suggests another reading."""
    left_out = [name for name, column in spare.items() if column.is_numeric]
    record_reading(side.name, id=id_name, vectors=shortened(vector_names), numbers_left_out=shortened(left_out))
    if "id" not in side.decided:
        is_stand_in = is_pandas_index(id_name) or id_name == ROW_NUMBER
        rivals = {
            name: column.sql
            for name, column in spare.items()
            if not column.is_fractional and (is_stand_in or is_named_like_an_id(name, side))
        }
        if distinct := _with_distinct_values(rows, rivals):
            stop(
                "ambiguous-id",
                f"{side.name}: the id is taken from {id_name!r}, but {format_names(distinct)} could be the id too. "
                f"Name the right one with {flag(f'{side.side}_id_col')}.",
            )
    biases = [name for name in left_out if "bias" in name.lower()]
    if biases and "bias" not in side.decided:
        stop(
            "unused-column",
            f"{side.name}: {biases[0]!r} is not added to the scores. If it is a bias, pass --{side.side}-bias-col.",
        )
    fractional = [name for name in left_out if spare[name].is_fractional and name not in biases]
    if len(vector_names) > 1 and fractional and "features" not in side.decided:
        stop(
            "unused-column",
            f"{side.name}: the vectors are {format_names(shortened(vector_names))}, not {format_names(fractional)}. "
            f"If that is right, give their names' common start with {flag(f'{side.side}_features_col')}.",
        )


def check_for_raw_ids(name: str, column: str, model_column: str) -> None:
    """Stop the run where an ALS model was fitted on a column of indexes, and an input has one of another name."""
    usual = {"id", *ALIASES["user_id"], *ALIASES["item_id"]}
    if normalized(model_column) not in {*usual, normalized(column)}:
        stop(
            "model-columns",
            f"{name}: the model's ids are those of its column {model_column!r}, and this input has {column!r} instead. "
            f"If those are other ids, the wrong rows match. Pass the column {model_column!r}, or the whole pipeline.",
        )


def is_named_like_an_id(name: str, side: Side) -> bool:
    """Return whether a column's name is a usual one for this side's ids, or ends as such names do."""
    return normalized(name) in ALIASES[f"{side.side}_id"] or bool(_ENDS_LIKE_AN_ID.search(name))


def _with_distinct_values(rows: DataFrame, columns: Mapping[str, str]) -> list[str]:
    """Return the names of the columns whose first values are all there, and all differ."""
    first = rows.selectExpr(*(f"cast({sql} as string)" for sql in columns.values())).head(FIRST_ROWS) if columns else []
    values = zip(*first, strict=True)
    return [name for name, own in zip(columns, values, strict=False) if len(set(filter(None, own))) == len(first)]
