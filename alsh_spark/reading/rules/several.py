"""The rule `several_vectors`: rows that share an id are one user.

The search takes each row for a user of its own, under an id such as "17#2" for the second row of user 17. Its lists
are merged afterwards, by `pipeline.allot`.
"""

from dataclasses import replace

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, DataType

from alsh_spark.reading.checks.counts import PartitionCounts
from alsh_spark.reading.checks.vectors import Vectors, has_vector
from alsh_spark.reading.columns.ids import widened


def as_rows_of_their_own(
    users: Vectors, pairs: dict[str, DataFrame], allows_cold: bool
) -> tuple[Vectors, dict[str, DataFrame]]:
    """Give each row an id of its own, and with it all of its user's seen items and `pairs`.

    If `allows_cold`, a row with no vector counts only where its user has no other.
    """
    rows = users.frame
    of_the_user = Window.partitionBy("id")
    if "seen" in rows.columns:
        rows = rows.withColumn("seen", F.array_distinct(F.flatten(F.collect_list("seen").over(of_the_user))))
    content = F.xxhash64(*(column for column in rows.columns if column not in ("seen", "candidates")))
    rows = rows.withColumn("number", F.row_number().over(of_the_user.orderBy(has_vector().desc(), content)))
    rows = rows.where(has_vector() | (F.col("number") == 1)) if allows_cold else rows
    rows = rows.withColumn("user", F.col("id").cast(widened(users.id_type)))
    rows = rows.withColumn("id", F.concat(_as_text("id", users.id_type), F.lit("#"), F.col("number").cast("string")))

    def of_each_row(own: DataFrame) -> DataFrame:
        row_id = F.coalesce("id", _as_text("user", users.id_type))
        return own.join(rows.select("user", "id"), "user", "left").select(row_id.alias("user"), "item")

    return replace(users, frame=rows.drop("number", "user")), {name: of_each_row(own) for name, own in pairs.items()}


def user_of(row_id: str, id_type: DataType) -> Column:
    """Return the user's own id, from a column of the ids that `as_rows_of_their_own` gave."""
    text = F.regexp_replace(row_id, r"#\d+\z", "")
    return F.unhex(text) if id_type == BinaryType() else text.cast(id_type)


def count_users(rows: Vectors, id_type: DataType) -> PartitionCounts:
    """Count the users that some rows belong to."""
    return PartitionCounts.of(rows.frame.select(user_of("id", id_type).alias("id")).distinct())


def _as_text(column: str, id_type: DataType) -> Column:
    return F.hex(column) if id_type == BinaryType() else F.col(column).cast("string")
