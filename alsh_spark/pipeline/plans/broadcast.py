"""The broadcast plan: the whole catalogue is one node, which is sent to every task. Users need no shuffle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from alsh_spark.core.data.lookup import places_in
from alsh_spark.core.data.pairs import PackedPairs
from alsh_spark.core.search.node import Node, Step
from alsh_spark.core.tuning.nodes import Result
from alsh_spark.pipeline import Join, PartitionedUsers
from alsh_spark.pipeline.lists import ListSpec
from alsh_spark.pipeline.plans.base import Plan, UserWork
from alsh_spark.pipeline.reduce import Reduce
from alsh_spark.pipeline.transform import with_exclusions
from alsh_spark.spark.arrow import Batches
from alsh_spark.spark.collecting import collect_arrow
from alsh_spark.spark.tasks import FEWEST_USERS, most_cores, task_count
from alsh_spark.spark.transport.shipping import Parcel, to_dataframe_in_task

# What repartitioning the users costs: once, and for each of them.
_SHUFFLE_SECONDS = 1
_SHUFFLE_SECONDS_PER_USER = 1e-5
# A partition may hold this many times a task's fair share of the users before it counts as skewed.
_TOLERATED_SKEW = 1.5


@dataclass(frozen=True)
class Broadcast(Plan):
    """One node, which the driver holds."""

    name: ClassVar[str] = "broadcast"
    takes_packed_exclusions: ClassVar[bool] = True
    count = 1
    router = None
    spark: SparkSession
    node: Node

    def fold(self, work: Callable[[Node], Result], merge: Callable[[Result, Result], Result]) -> Result:
        return work(self.node)

    def map(self, step: Step) -> "Broadcast":
        return replace(self, node=step(self.node))

    def map_with_table(self, rows: DataFrame, step: Callable[[Node, pa.Table], Node]) -> "Broadcast":
        return replace(self, node=step(self.node, collect_arrow(rows)))

    def to_dataframe(self, work: Callable[[Node], Batches], schema: StructType) -> DataFrame:
        return to_dataframe_in_task(self.spark, self.node, work, schema)

    def with_users(self, users: PartitionedUsers, work: UserWork, schema: StructType | str) -> DataFrame:
        cores = most_cores(self.spark)
        rows, tasks = _balanced(users, cores), task_count(users.count, users.seconds_each, cores)
        if users.exclusions is None:
            return self._parcel.map(rows, work, schema, tasks)

        def work_with_exclusions(shipped: tuple[Node, PackedPairs, pa.Array], batches: Batches) -> Batches:
            node, pairs, numbers = shipped
            return work(node, with_exclusions(batches, pairs, numbers))

        numbers = places_in(pa.chunked_array([users.exclusions.items]), self.node.ids).combine_chunks()
        return Parcel(self.spark, (self.node, users.exclusions, numbers)).map(rows, work_with_exclusions, schema, tasks)

    def visit(self, users: PartitionedUsers, join: Join, spec: ListSpec) -> DataFrame:
        return self.with_users(users, lambda node, rows: join(node, rows, spec.send), spec.schema)

    def gather(self, maxima: DataFrame, users: PartitionedUsers, reduce: Reduce, spec: ListSpec) -> DataFrame:
        """Return the maxima as they are: those of the only node are the final lists."""
        return maxima

    @cached_property
    def _parcel(self) -> Parcel:
        return Parcel(self.spark, self.node)


def _balanced(users: PartitionedUsers, cores: int) -> DataFrame:
    """Return the users in partitions that keep the cores busy. They are shuffled only where that saves time."""
    largest = max(users.partition_sizes, default=0)
    tasks = task_count(users.count, users.seconds_each, cores)
    # The last wave of tasks should fill the cores too.
    tasks = tasks if tasks <= cores else -(-tasks // cores) * cores
    fair_share = users.count / tasks
    idle_seconds = (largest - _TOLERATED_SKEW * fair_share) * users.seconds_each
    if idle_seconds > _SHUFFLE_SECONDS + _SHUFFLE_SECONDS_PER_USER * fair_share:
        return users.frame.repartition(tasks, "id")
    if largest < FEWEST_USERS and len(users.partition_sizes) > max(tasks, cores):
        return users.frame.coalesce(max(tasks, cores))
    return users.frame
