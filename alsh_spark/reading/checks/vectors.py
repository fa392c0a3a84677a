"""The users' or the items' vectors in the pipeline's columns, and the checks on them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

from alsh_spark.config.settings import MAX_DIMENSIONS, MAX_VALUE, Settings
from alsh_spark.errors import InputError
from alsh_spark.journal import Journal
from alsh_spark.pipeline.plans.building import is_usable
from alsh_spark.pipeline.plans.sample import HashSampler
from alsh_spark.pipeline.validity import faults_of
from alsh_spark.reading.checks.counts import PartitionCounts, value_counts
from alsh_spark.reading.checks.faults import find_faults
from alsh_spark.reading.columns.dimensions import Dimensions
from alsh_spark.reading.columns.doubts import describe_vectors
from alsh_spark.reading.columns.ids import collation_of
from alsh_spark.reading.columns.picking import Columns, require_narrow
from alsh_spark.reading.columns.roles import Side
from alsh_spark.spark.batch_sizes import with_unweighed_batches
from alsh_spark.spark.capabilities import norm_expression
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.failures import input_changed

_HOLDS_INFINITY = "array_contains(features, cast('infinity' as float))"
_WEIGHT_IS_VALID = f"weight > 0 and weight <= {MAX_VALUE}"
_BAD_BIAS = "have a bias that is null, NaN, infinite or too large"
_BAD_WEIGHT = "have a weight that is null, NaN, not above 0 or too large"
_NO_CODE = "are no code of whole bytes"
_FIRST_ROWS = 200
# The JVM fills small batches about twice as fast as its usual ones. Beyond the second size, holding them costs more.
_BATCH_BYTES, _MOST_IN_SMALL_BATCHES = 2**21, 2**29
_LISTS = ("features", "groups", "seen", "candidates")


@dataclass(frozen=True)
class Vectors:
    """One side of a search: a DataFrame of `id`, `features` and the other columns that `pipeline/transform.py` lists.

    A usual run has no invalid row, so the checks come in two kinds. Quick ones ride on passes that are needed anyway,
    and say only whether any row is invalid. `cleaned` finds out which, and runs only after one of those has failed.
    """

    side: Side
    frame: DataFrame
    collation: str | None = None
    """The collation that the caller's ids had, unless it is the one that compares bytes."""
    value_type: str = "float"
    """The type in which the pipeline takes the vectors' values. True Euclidean distances need doubles."""
    holders: tuple[tuple[str, str], ...] = ()
    """For each problem of a bias or a weight, the input that holds that column."""
    columns: Dimensions = field(default_factory=Dimensions)

    @classmethod
    def of(
        cls,
        journal: Journal,
        given: Columns,
        side: Side,
        settings: Settings,
        is_in_lists: bool = False,
        **others: Column,
    ) -> "Vectors":
        """Pick and rename the columns of the users or the items.

        Args:
            given: the caller's rows.
            side: which input they are.
            settings: names the columns.
            is_in_lists: whether this side is what the lists hold, so that a quota applies to it.
            others: more columns to add.
        """
        id_col = side.id(given.names)
        picked = {"id": given.ids(id_col), "features": given.features(side), **others}
        bias_option = f"{side.side}_bias_col"
        if getattr(settings, bias_option) is not None:
            picked["bias"] = given.number(getattr(settings, bias_option), bias_option)
        if side.side == "item" and settings.item_weight_col is not None:
            picked["weight"] = given.number(settings.item_weight_col, "item_weight_col")
        if settings.group_col is not None:
            picked["groups"] = given.groups(settings.group_col)
        if is_in_lists and settings.quota_col is not None:
            picked["category"] = given.category(settings.quota_col, picked["id"])
        columns = describe_vectors(journal, given, side)
        frame = given.frame.select([column.alias(alias) for alias, column in picked.items()])
        named = {_BAD_BIAS: getattr(settings, bias_option), _BAD_WEIGHT: settings.item_weight_col}
        holders = tuple((problem, given.holder(column)) for problem, column in named.items() if column)
        return cls(side, frame, collation_of(given.find(id_col)[1]), holders=holders, columns=columns)

    @classmethod
    def of_items(cls, journal: Journal, frame: DataFrame) -> "Vectors":
        """Pick the ids and the vectors of items, by their usual names."""
        return cls.of(journal, Columns(frame, "items"), Side.of("item", Settings()), Settings())

    @property
    def name(self) -> str:
        """What errors call this input."""
        return self.side.name

    @property
    def id_type(self) -> DataType:
        """The Spark type of the ids, which is the type that they were given in."""
        return self.frame.schema["id"].dataType

    @property
    def _dimensions_per_value(self) -> int:
        return 8 if self.side.has_bits else 1

    def _size(self) -> Column:
        """Return a column with the dimensions of each vector."""
        return F.coalesce(F.size("features"), F.lit(0)) * self._dimensions_per_value

    def for_pipeline(self) -> DataFrame:
        """Return the rows with their vectors in `value_type`."""
        return self.frame.withColumn("features", F.col("features").cast(f"array<{self.value_type}>"))

    def in_order_of(self, names: Sequence[str]) -> "Vectors":
        """Return the vectors with their dimensions in the order of the items' columns, which have these names."""
        return replace(self, frame=self.columns.in_order_of(names, self.frame, self.name))

    def with_cold(self, dimensions: int) -> "Vectors":
        """Make the rows with no vector valid: they get a zero vector, and are `blocked` from the search.

        A new column `cold` marks those of them that no rule had blocked already.
        """
        has = self.frame.columns
        blocked = F.col("blocked") if "blocked" in has else F.lit(False)
        zeros = F.array_repeat(F.lit(0), dimensions // self._dimensions_per_value)
        stand_ins = {"features": zeros.cast(self.frame.schema["features"].dataType)}
        stand_ins |= {"bias": F.lit(0.0), "weight": F.lit(1.0)}
        changed = {
            name: F.when(has_vector(), F.col(name)).otherwise(stand_ins[name]) for name in stand_ins if name in has
        }
        changed |= {"cold": ~has_vector() & ~blocked, "blocked": ~has_vector() | blocked}
        kept = [name for name in has if name not in changed]
        return replace(self, frame=self.frame.select(*kept, *(value.alias(name) for name, value in changed.items())))

    def count(self) -> int:
        """Return the number of rows, which Spark can mostly tell without reading a vector."""
        return self.frame.count()

    def first_dimensions(self) -> int:
        """Return the number of dimensions that most of the first vectors have, if any of them is usable."""
        first = self.frame.select(self._size()).head(_FIRST_ROWS)
        sizes = Counter(size for (size,) in first if 0 < size <= MAX_DIMENSIONS)
        return max((rows, size) for size, rows in sizes.items())[1] if sizes else self.usual_dimensions()

    def usual_dimensions(self) -> int:
        """Return the number of dimensions that most vectors have. This reads all of them."""
        sizes = value_counts(self.frame, self._size())
        if not sizes:
            raise InputError(f"{self.name}: there are no rows, so there is nothing to recommend.")
        usable = [(rows, size) for size, rows in sizes.items() if size > 0]
        if not usable:
            raise InputError(f"{self.name}: all {sizes.total():,} vectors are null or empty.")
        dimensions = max(usable)[1]
        require_narrow(dimensions, self.name)
        return dimensions

    def has_repeated_ids(self, counts: PartitionCounts) -> bool:
        """Return whether any id occurs twice. Unless counting has settled that, this reads the ids once more."""
        return not counts.ids_are_distinct and bool(self._repeated_ids().groupBy().count().collect()[0][0])

    def count_usable(self, dimensions: int | None) -> int | None:
        """Return the number of rows that are not blocked, or None if any row is invalid.

        With no `dimensions`, only the ids are read and judged.
        """
        is_valid = F.col("id").isNotNull() if dimensions is None else self._is_valid(dimensions)
        per_id = self.frame.groupBy("id").agg(
            (F.min(is_valid) & (F.count("*") == 1)).alias("valid"), F.max(is_usable(self.frame)).alias("usable")
        )
        valid, count = per_id.agg(F.min("valid"), F.count(F.when(F.col("usable"), 1))).collect()[0]
        return None if valid is False else count

    def collect(self, count: int, dimensions: int) -> pa.Table | None:
        """Bring all rows, of which there are about `count`, to the driver. Return None if any is invalid."""
        values = dimensions // self._dimensions_per_value
        frame, row_bytes = self.for_pipeline(), (4 if self.value_type == "float" else 8) * values + 16
        if _BATCH_BYTES < count * row_bytes < _MOST_IN_SMALL_BATCHES:
            frame = with_unweighed_batches(frame, _BATCH_BYTES // row_bytes + 1)
        rows = collect_arrow(frame, count * row_bytes)
        return rows if _are_valid(rows, values) else None

    def draw(self, dimensions: int, sampler: HashSampler, counts: PartitionCounts) -> pa.Table | None:
        """Bring the rows that the sampler picks to the driver. Return None if any row of the whole input is invalid."""
        flagged = self.flagged(dimensions, sampler.id_hash(F.col("id")).alias("id_hash"))
        drawn = flagged.where(f"id_hash < {sampler.limit} or not valid")
        if counts.ids_are_distinct:
            # A limit costs a shuffle. The driver has held every id, so it can take invalid rows without their lists.
            drawn = drawn.selectExpr(*(f"if(valid, {n}, null) as {n}" if n in _LISTS else n for n in flagged.columns))
        else:
            drawn = drawn.limit(sampler.most_rows)
        rows = collect_arrow(drawn)
        return rows.drop(["valid"]) if len(rows) < sampler.most_rows and rows["valid"].to_numpy().all() else None

    def cleaned(self, dimensions: int, journal: Journal) -> "Vectors":
        """Refuse the invalid rows, or return the vectors without them. Every copy of a repeated id is invalid."""
        repeats = self._repeated_ids().select("id", F.lit(True).alias("repeated"))
        judged = self.frame.join(repeats, "id", "left").withColumn("problem", self._problem(dimensions))
        faults = find_faults(judged.select("problem", F.col("id").alias("example")), self.name)
        if not faults:
            raise input_changed(self.name, "invalid rows came and went")
        faults = [replace(fault, input=dict(self.holders).get(fault.problem, self.name)) for fault in faults]
        journal.refuse_or_skip(faults, self.frame.count())
        return replace(self, frame=judged.where(F.col("problem").isNull()).select(self.frame.columns))

    def _repeated_ids(self) -> DataFrame:
        return self.frame.groupBy("id").count().where(F.col("count") > 1)

    def flagged(self, dimensions: int, *more: Column) -> DataFrame:
        """Return the rows as the pipeline takes them, with a column `valid`."""
        others = [column for column in self.frame.columns if column != "features"]
        valid = self._is_valid(dimensions).alias("valid")
        return self.frame.select(
            *others, F.expr(f"cast(features as array<{self.value_type}>) as features"), valid, *more
        )

    def _is_valid(self, dimensions: int) -> Column:
        # These three loops are compiled, while `exists` with a lambda is interpreted. To Spark NaN is
        # above every number, and `array_contains` is null when it meets a null and finds nothing.
        bounded = (
            f"array_max(features) <= {MAX_VALUE} and array_min(features) >= {-MAX_VALUE} and not {_HOLDS_INFINITY}"
        )
        if norm := norm_expression(self.frame, "features"):
            # One quicker loop clears nearly every row. A null or a NaN carries through to the norm.
            bounded = f"({norm} <= {MAX_VALUE / 2} or {bounded})"
        conditions = ["id is not null", f"size(features) = {dimensions // self._dimensions_per_value}", bounded]
        if "bias" in self.frame.columns:
            conditions.append(f"abs(bias) <= {MAX_VALUE}")
        if "weight" in self.frame.columns:
            conditions.append(_WEIGHT_IS_VALID)
        return F.expr(f"coalesce({' and '.join(conditions)}, false)")

    def _problem(self, dimensions: int) -> Column:
        """Return a column with each row's problem in words, which is null for a valid row."""
        largest = F.greatest(F.abs(F.array_max("features")), F.abs(F.array_min("features")))
        size = self._size()
        no_number = "hold a value that is null or no number"
        problem = (
            F.when(F.col("id").isNull(), "have a null id")
            .when(F.col("features").isNull(), "have a null vector")
            .when(size != dimensions, F.format_string(f"have %d dimensions, not {dimensions}", size))
            .when(F.isnan(largest), "hold NaN")
            .when(largest == float("inf"), "hold an infinite value")
            .when(F.expr(_HOLDS_INFINITY).isNull(), _NO_CODE if self.side.has_bits else no_number)
            .when(largest > MAX_VALUE, f"hold a value too large for float32 scores (above {MAX_VALUE:g})")
        )
        if "bias" in self.frame.columns:
            bad_bias = ~F.coalesce(F.abs("bias") <= MAX_VALUE, F.lit(False))
            problem = problem.when(bad_bias, _BAD_BIAS)
        if "weight" in self.frame.columns:
            bad_weight = F.expr(f"not coalesce({_WEIGHT_IS_VALID}, false)")
            problem = problem.when(bad_weight, _BAD_WEIGHT)
        return problem.when(F.col("repeated"), "have a repeated id")


def has_vector() -> Column:
    """Return a column that is false where `features` is null or empty."""
    return F.coalesce(F.size("features") > 0, F.lit(False))


def _are_valid(rows: pa.Table, values: int) -> bool:
    """Judge rows that have reached the driver as `Vectors.flagged` would, and see that no id repeats."""
    if rows["id"].null_count or len(rows["id"].unique()) < len(rows):
        return False
    return not any(faults_of(batch, values) for batch in rows.to_batches())
