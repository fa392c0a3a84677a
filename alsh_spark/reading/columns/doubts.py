"""The findings for an input that has two plausible readings. Each names the flag that decides."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from alsh_spark.config.options import flag
from alsh_spark.findings import FEW
from alsh_spark.journal import Journal
from alsh_spark.reading.columns.dimensions import Dimensions
from alsh_spark.reading.columns.names import format_names, normalized
from alsh_spark.reading.columns.roles import ALIASES, Side, is_pandas_index
from alsh_spark.reading.readings import shortened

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
    journal: Journal,
    side: Side,
    rows: DataFrame,
    id_column: tuple[str, str],
    vector_names: Sequence[str],
    spare: Mapping[str, SpareColumn],
) -> Dimensions:
    """Record how the users or the items are read, and stop the run if a `spare` column suggests another reading.

    `id_column` has the name of the ids, and SQL for them in `rows`.
    """
    id_name = id_column[0]
    left_out = [name for name, column in spare.items() if column.is_numeric]
    journal.record_reading(side.name, id=id_name, vectors=shortened(vector_names), numbers_left_out=shortened(left_out))
    if "id" not in side.decided and (rivals := _rival_ids(side, rows, id_column, spare)):
        journal.stop(
            "ambiguous-id",
            f"{side.name}: the id is taken from {id_name!r}, but {format_names(rivals)} could be the id too. "
            f"Name the right one with {flag(f'{side.side}_id_col')}.",
        )
    biases = [name for name in left_out if "bias" in name.lower()]
    for name in biases if "bias" not in side.decided else ():
        if rows.where(f"not cast({spare[name].sql} as string) rlike r'^-?0*[.,]?0*$'").head(1):
            journal.stop(
                "unused-column",
                f"{side.name}: {name!r} is not added to the scores. If it is a bias, pass --{side.side}-bias-col.",
            )
    fractional = [name for name in left_out if spare[name].is_fractional and name not in biases]
    if len(vector_names) == 1:
        return Dimensions()
    return Dimensions.of(vector_names, [] if "features" in side.decided else fractional)


def _rival_ids(side: Side, rows: DataFrame, id_column: tuple[str, str], spare: Mapping[str, SpareColumn]) -> list[str]:
    """Return the columns that could be meant as the id, and would give other ids.

    One with a usual name always could. One such as `sku` could where the ids are just the rows' numbers.
    """
    id_name, id_sql = id_column
    is_stand_in = is_pandas_index(id_name) or id_name == ROW_NUMBER
    names = [
        name
        for name, column in spare.items()
        if not column.is_fractional and (is_stand_in or is_named_like_an_id(name, side))
    ]
    texts = (f"cast({sql} as string)" for sql in (id_sql, *(spare[name].sql for name in names)))
    first = rows.selectExpr(*texts).head(FIRST_ROWS) if names else []
    ids, *columns = list(zip(*first, strict=True)) or [()]
    numbers = sorted(int(id_) for id_ in ids if id_ and id_.isdecimal())
    are_row_numbers = len(numbers) == len(ids) >= FEW and numbers[-1] - numbers[0] == len(ids) - 1 and numbers[0] <= 1
    return [
        name
        for name, values in zip(names, columns, strict=False)
        if len(set(filter(None, values))) == len(first)
        and values != ids
        and (is_stand_in or are_row_numbers or normalized(name) in ALIASES[f"{side.side}_id"])
    ]


def share_known(rows: Sequence[Sequence[str | None]], known: Sequence[DataFrame]) -> float:
    """Return the share of rows whose first text is an `id` of the first of the `known` frames, and so on."""
    fits = [bool(known)] * len(rows)
    for place, ids in enumerate(known):
        values = [(row[place] or "").removesuffix(".0") for row in rows]
        texts = ids.select(F.regexp_replace(F.col("id").cast("string"), r"\.0$", "").alias("id"))
        found = {id_ for (id_,) in texts.where(F.col("id").isin(list(set(values)))).collect()}
        fits = [so_far and value in found for so_far, value in zip(fits, values, strict=True)]
    return sum(fits) / max(1, len(rows))


def check_for_raw_ids(journal: Journal, name: str, column: str, model_column: str) -> None:
    """Stop the run where an ALS model was fitted on a column of indexes, and an input has one of another name."""
    usual = {"id", *ALIASES["user_id"], *ALIASES["item_id"]}
    if normalized(model_column) not in {*usual, normalized(column)}:
        journal.stop(
            "model-columns",
            f"{name}: the model's ids are those of its column {model_column!r}, and this input has {column!r} instead. "
            f"If those are other ids, the wrong rows match. Pass the column {model_column!r}, or the whole pipeline.",
        )


def is_named_like_an_id(name: str, side: Side) -> bool:
    """Return whether a column's name is a usual one for this side's ids, or ends as such names do."""
    return normalized(name) in ALIASES[f"{side.side}_id"] or bool(_ENDS_LIKE_AN_ID.search(name))
