"""The two plans, which differ only in where the nodes live and how users reach them."""

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from alsh_spark.pipeline import routing, transform
from alsh_spark.pipeline.actions import Batches, parallelism
from alsh_spark.pipeline.explode import gather_node
from alsh_spark.pipeline.node import Node, Space
from alsh_spark.pipeline.shipping import map_with, rows_of
from alsh_spark.settings import Settings

Result = TypeVar("Result")
UserWork = Callable[[Node, Batches], Batches]

# The rest of a worker's memory goes to Python itself, to a batch of users, and to the second copy
# of the items that exists while a node is put together.
_NODE_SHARE = 0.22
_BYTES_PER_ITEM = 64
_USERS_PER_TASK = 1_000_000
_FEWEST_USERS_PER_TASK = 10_000


@dataclass(frozen=True)
class Load:
    """What the users will ask of the cluster."""

    partition_sizes: tuple[int, ...]
    seconds_per_user: float = 0.0

    @property
    def users(self) -> int:
        """How many there are."""
        return sum(self.partition_sizes)


@dataclass(frozen=True)
class Broadcast:
    """One node, held by the driver and sent to every task. Users stay where they are."""

    name: ClassVar[str] = "broadcast"
    count: ClassVar[int] = 1
    spark: SparkSession
    node: Node

    def each(self, work: Callable[[Node], Result]) -> list[Result]:
        """Run `work` on each node now, and return the results in node order."""
        return [work(self.node)]

    def then(self, step: Callable[[Node], Node]) -> "Broadcast":
        """The nodes after a step."""
        return replace(self, node=step(self.node))

    def rows(self, work: Callable[[Node], Batches], schema: StructType) -> DataFrame:
        """The rows that `work` makes of each node."""
        return rows_of(self.spark, self.node, work, schema)

    def with_users(self, users: DataFrame, load: Load, work: UserWork, schema: StructType) -> DataFrame:
        """The rows that `work` makes of each node and all the users."""
        cores, largest = parallelism(self.spark), max(load.partition_sizes, default=0)
        tasks = max(cores, load.users // (5 * _FEWEST_USERS_PER_TASK))
        # A shuffle costs about ten microseconds a user, so only idle cores and a slow search justify it.
        if (largest - 1.5 * load.users / cores) * load.seconds_per_user > 1 + 1e-5 * load.users / cores:
            users = users.repartition(tasks, "id")
        elif largest < _FEWEST_USERS_PER_TASK and len(load.partition_sizes) > tasks:
            users = users.coalesce(tasks)
        return map_with(self.node, users, work, schema)


@dataclass(frozen=True)
class Sharded:
    """The paper's Parallelization section. A node exists only inside the tasks that use it."""

    name: ClassVar[str] = "sharded"
    count: int
    parts: DataFrame
    assemble: Callable[[int, routing.Parts], Node]

    @classmethod
    def of(cls, items: DataFrame, space: Space, count: int) -> "Sharded":
        """Split items by the hash of their ids."""
        number = F.pmod(F.xxhash64("id", F.lit("node")), F.lit(count)).cast("int")
        schema = to_arrow_schema(items.schema)

        def assemble(node: int, parts: routing.Parts) -> Node:
            return gather_node(node, pa.concat_tables(parts.pop("items", [schema.empty_table()])), space)

        return cls(count, routing.to_parts(items.withColumn("node", number), "items"), assemble)

    def each(self, work: Callable[[Node], Result]) -> list[Result]:
        """Run `work` on each node now, and return the results in node order."""

        def pickled(node: Node) -> Batches:
            yield pa.record_batch([[node.number], [pickle.dumps(work(node))]], names=["node", "result"])

        rows = sorted(self.rows(pickled, "node long, result binary").collect(), key=lambda row: row.node)
        return [pickle.loads(row.result) for row in rows]

    def then(self, step: Callable[[Node], Node]) -> "Sharded":
        """The nodes after a step, which runs whenever a task puts one together."""
        assemble = self.assemble
        return replace(self, assemble=lambda number, parts: step(assemble(number, parts)))

    def rows(self, work: Callable[[Node], Batches], schema: StructType | str) -> DataFrame:
        """The rows that `work` makes of each node."""
        assemble = self.assemble
        return routing.meet(
            self.parts, self.count, None, 1, lambda number, parts, _: work(assemble(number, parts)), schema
        )

    def with_users(self, users: DataFrame, load: Load, work: UserWork, schema: StructType) -> DataFrame:
        """The rows that `work` makes of each node and all the users."""
        assemble, cores = self.assemble, parallelism(users.sparkSession)
        to_fill_cores = min(math.ceil(cores / self.count), load.users // _FEWEST_USERS_PER_TASK)
        slices = max(1, to_fill_cores, math.ceil(load.users / _USERS_PER_TASK))

        def task(number: int, parts: routing.Parts, batches: Batches) -> Batches:
            return work(assemble(number, parts), batches)

        return routing.meet(self.parts, self.count, users, slices, task, schema)


Nodes = Broadcast | Sharded


def pinned(nodes: Nodes, fingerprints: list[int]) -> Nodes:
    """Nodes that refuse to be put together from other items than those they were tuned on."""

    def checked(node: Node) -> Node:
        if node.fingerprint() != fingerprints[node.number]:
            raise transform.changed(node.space.items_name, "its rows are not those that were indexed")
        return node

    return nodes.then(checked) if isinstance(nodes, Sharded) else nodes


def shard_count(settings: Settings, items: int, space: Space) -> int | None:
    """How many nodes the sharded plan needs, or None for the broadcast plan."""
    # Tuning picks L later; a few tables are usual.
    item_bytes = 4 * space.width + _BYTES_PER_ITEM + 4 * (settings.tables or 0)
    needed = math.ceil(items * item_bytes / (_NODE_SHARE * settings.task_memory_mb * 2**20))
    count = settings.nodes or max(1, needed)
    return None if settings.plan == "broadcast" or (settings.plan == "auto" and count == 1) else count
