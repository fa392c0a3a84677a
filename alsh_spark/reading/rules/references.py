"""Inputs that refer to users and items by id: pairs, and lists of items."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, IntegralType, NumericType, StringType

from alsh_spark.config.settings import Settings
from alsh_spark.journal import Journal
from alsh_spark.reading.arrow_tables import to_frame
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.checks.vectors import Vectors
from alsh_spark.reading.columns import cells, ids, roles
from alsh_spark.reading.columns.doubts import check_for_raw_ids
from alsh_spark.reading.columns.names import matching
from alsh_spark.reading.columns.picking import Columns
from alsh_spark.reading.rules.matches import list_account
from alsh_spark.report_keys import Account


@dataclass(frozen=True)
class References:
    """Reads such inputs, and gives their ids the types that `users` and `items` have."""

    users: Vectors
    items: Vectors
    settings: Settings
    journal: Journal
    model_columns: Sequence[str] = ()
    """The user and item column of the model that the vectors are from."""

    def pairs(self, frame: DataFrame, name: str) -> DataFrame:
        """Return rows of one `user` and one `item`, from rows whose `item` may be a list. Integers become long."""
        given = Columns(frame, name)
        item = self._single_items(given, "item")
        given = Columns(given.frame.selectExpr(f"{given.find('user')[0]} as `user`", f"{item} as item"), name)
        pairs = given.frame.select([given.ids(column).alias(column) for column in given.names])
        for column, vectors in (("user", self.users), ("item", self.items)):
            _refuse_collations(given, column, vectors)
            if isinstance(vectors.id_type, IntegralType) and isinstance(pairs.schema[column].dataType, IntegralType):
                pairs = pairs.withColumn(column, F.col(column).cast("long"))
            else:
                pairs = ids.cast_ids(pairs, column, name, vectors.frame, vectors.name)
        return pairs

    def item_list(self, frame: DataFrame, name: str, is_ranked: bool = False) -> tuple[DataFrame, Account]:
        """Return the `id` of each item that a list names with its `place` there, and how many of the ids are known."""
        given = Columns(frame, name)
        column = roles.list_column(self.journal, frame.columns, name, self.settings, self.model_columns)
        self.journal.record_reading(name, item=column)
        if self.model_columns and column != self.settings.exclude_item_col:
            check_for_raw_ids(self.journal, name, column, self.model_columns[1])
        ordering = frame.columns if is_ranked else []
        order = [given.find(found)[0] for found in matching("rank", ordering)]
        order += [f"-{given.find(found)[0]}" for found in matching("score", ordering)]
        rows = given.frame.selectExpr(f"{self._single_items(given, column)} as id", f"{(*order, 0)[0]} as place")
        if is_ranked and not order:
            rows = rows.withColumn("place", F.monotonically_increasing_id())

        given = Columns(rows, name)
        _refuse_collations(given, "id", self.items)
        rows = given.frame.select(given.ids("id").alias("given"), F.col(given.find("place")[0]).alias("place"))
        rows = rows.withColumn("id", ids.as_known_type(rows, "given", name, self.items.frame, self.items.name))
        account = list_account(name, rows, self.items.frame, self.journal)
        return rows.where(F.col("id").isNotNull()).groupBy("id").agg(F.min("place").alias("place")), account

    def _single_items(self, given: Columns, column: str) -> str:
        """Return SQL that gives a row for each item of a column, whose cells may hold lists as arrays or as text."""
        path, kind = given.find(column)
        if isinstance(kind, ArrayType):
            return f"explode({path})"
        if not (ids.is_text(kind) and _holds_lists(given.frame, path, cells.SEPARATORS)):
            return path
        separators = cells.free_separators(self.items.frame)
        if separators is None or not _holds_lists(given.frame, path, separators):
            return path
        self.journal.record_reading(given.name, item_cells="lists")
        id_type = self.items.id_type if isinstance(self.items.id_type, NumericType) else StringType()
        values = f"coalesce({cells.list_in(path, separators)}, array(null))"
        # A value that is no number stays as it is, so that it is counted as unmatched.
        plain = f"coalesce(cast({ids.from_text('one', id_type)} as string), one)"
        return f"explode(transform({values}, one -> {plain}))"


def _holds_lists(frame: DataFrame, path: str, separators: str) -> bool:
    """Return whether any cell of a text column is a list. The first such cell may stand anywhere."""
    return bool(frame.where(cells.is_list_in(path, separators)).head(1))


def _refuse_collations(given: Columns, column: str, vectors: Vectors) -> None:
    ids.refuse_collation(vectors.collation, vectors.name)
    ids.refuse_collation(ids.collation_of(given.find(column)[1]), given.name)


def without_null_ids(pairs: DataFrame, name: str, journal: Journal) -> DataFrame:
    """Refuse the pairs that lack an id, or set them aside."""
    lacking = F.col("user").isNull() | F.col("item").isNull()
    example = F.coalesce(F.col("user").cast("string"), F.col("item").cast("string"))
    rows = pairs.select(F.when(lacking, "have a null id").alias("problem"), example.alias("example"))
    journal.refuse_or_skip(find_faults(rows, name, "beside ids"), pairs.count())
    return pairs.where(~lacking)


def id_frames(spark: SparkSession, id_lists: Mapping[str, pa.Array]) -> dict[str, DataFrame]:
    """Return the lists that an index holds as rows of `id`."""
    return {name: to_frame(spark, pa.table({"id": ids})) for name, ids in id_lists.items()}


def with_blocked(items: Vectors, allow: DataFrame | None, deny: DataFrame | None) -> Vectors:
    """Return the items with a column `blocked`, which is true for one that is denied or not allowed."""
    frame = items.frame
    blocked = F.col("blocked") if "blocked" in frame.columns else F.lit(False)
    for name, listed in (("allow", allow), ("deny", deny)):
        if listed is not None:
            frame = frame.join(listed.select("id", F.lit(True).alias(name)), "id", "left")
            blocked |= F.col(name).isNull() if name == "allow" else F.col(name).isNotNull()
    if allow is None and deny is None:
        return items
    return replace(items, frame=frame.withColumn("blocked", blocked).drop("allow", "deny"))
