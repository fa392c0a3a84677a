"""Check, the second stage of a run: refuse or set aside invalid rows, sample the users, and place the items."""

from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from alsh_spark.core.search.node import VectorSpace
from alsh_spark.errors import InputError
from alsh_spark.inputs.checks.counts import PartitionCounts
from alsh_spark.inputs.checks.faults import InvalidRows
from alsh_spark.inputs.checks.users import CheckedUsers, check_users
from alsh_spark.inputs.checks.vectors import Vectors
from alsh_spark.inputs.request import Request
from alsh_spark.inputs.rules.packing import pack_pairs
from alsh_spark.job.centring import centred, with_centre
from alsh_spark.pipeline.transform import transform_items
from alsh_spark.plans.broadcast import Broadcast
from alsh_spark.plans.choice import PlanChoice, choose_plan, spare_bytes
from alsh_spark.plans.placed import PlacedItems
from alsh_spark.plans.sharded import Sharded
from alsh_spark.spark.batch_sizes import BatchSizes
from alsh_spark.spark.capabilities import run_concurrently
from alsh_spark.spark.failures import input_changed
from alsh_spark.spark.memory import Memory

# Packed pairs are matched with the users' ids on the driver, for the report.
_MOST_USERS_WITH_PACKED_PAIRS = 2**22


def check(request: Request, batch_sizes: BatchSizes) -> tuple[PlacedItems, CheckedUsers]:
    """Return both sides, ready for tuning. The items of an index were checked when it was built."""
    settings = request.settings
    spark = request.users.frame.sparkSession
    if request.index is not None:
        indexed = request.index.items
        batch_sizes.fit(_widest_row(indexed.space.dimensions, min(settings.k, indexed.count)))
        left = replace(indexed, given=None).restricted(request.allow, request.deny)
        request = replace(request, users=centred(request.users, left.space))
        spare = spare_bytes(indexed.count, left.space, _memory(request)) if left.nodes.takes_packed_exclusions else 0
        counts = PartitionCounts.of(request.users.frame)
        users = _check_users(request, counts, left.space.dimensions, spare, request.invalid)
        return _usable(left, indexed.count, request.users), users

    if request.is_self_join:
        _require_steady_ids(request.items)
    (count, dimensions), user_counts = run_concurrently(
        spark, request.items.shape, partial(PartitionCounts.of, request.users.frame)
    )
    batch_sizes.fit(_widest_row(dimensions, min(settings.k, count)))
    space = _space_of(request, dimensions)
    if settings.similarity == "euclidean":
        space = with_centre(space, request.items)
        request = replace(request, users=centred(request.users, space), items=centred(request.items, space))
    memory = _memory(request)
    choice = choose_plan(settings, count, space, memory)
    spare = spare_bytes(count, space, memory) if choice.name == Broadcast.name else 0

    # The two sides are checked at once. The users' faults wait in a list of their own, so that the order is fixed.
    users_invalid = InvalidRows(settings.on_invalid)
    placed, users = run_concurrently(
        spark,
        partial(_check_and_place, request, count, space, choice),
        partial(_check_users, request, user_counts, dimensions, spare, users_invalid),
    )
    request.invalid.skipped += users_invalid.skipped
    return _usable(placed, count, request.users), users


def _widest_row(dimensions: int, length: int) -> int:
    """Return the values in a vector or in a list, whichever has more. An id and a score take the room of four."""
    return max(dimensions, 4 * length)


def _space_of(request: Request, dimensions: int) -> VectorSpace:
    settings = request.settings
    return VectorSpace(
        dimensions,
        cosine=settings.similarity == "cosine",
        has_item_bias="bias" in request.items.frame.columns,
        has_groups=settings.group_col is not None,
        global_mean=settings.global_mean,
        users_name=request.users.name,
        items_name=request.items.name,
        quota=settings.quota,
        collation=request.items.collation,
        is_self_join=request.is_self_join,
    )


def _memory(request: Request) -> Memory:
    worker_bytes = request.settings.task_memory_mb * 2**20
    if "task_memory_mb" in request.settings.given:
        return Memory(worker_bytes)
    return Memory.of(request.users.frame.sparkSession, worker_bytes)


def _check_users(
    request: Request, counts: PartitionCounts, dimensions: int, spare: int, invalid: InvalidRows
) -> CheckedUsers:
    """Check the users and their pairs. `spare` is the number of bytes that packed exclusions may take."""
    settings = request.settings
    users = request.users if settings.cold_users == "error" else request.users.with_cold(dimensions)
    packed = None
    if "exclude" in request.pairs and sum(counts.partition_sizes) <= _MOST_USERS_WITH_PACKED_PAIRS:
        packed = pack_pairs(request.pairs["exclude"], spare)
    # In a self-join the users' faults are the items' too, and must be counted once.
    invalid_users = InvalidRows(settings.on_invalid) if request.is_self_join else invalid
    return check_users(users, request.pairs, packed, counts, dimensions, settings, invalid_users, invalid)


def _usable(placed: PlacedItems, given: int, users: Vectors) -> PlacedItems:
    if not placed.count:
        raise InputError(f"{placed.space.items_name}: the allow and deny lists leave none of the {given:,} items.")
    # A user's candidates may be on any node.
    return placed.unrouted() if "candidates" in users.frame.columns else placed


def _require_steady_ids(items: Vectors) -> None:
    """Refuse an input whose ids differ between two evaluations. The tasks compare the vectors of a self-join."""
    first, second = (items.frame.selectExpr("count(*)", "bit_xor(xxhash64(id))").collect() for _ in range(2))
    if first != second:
        raise input_changed(items.name, "it now has other ids")


def _check_and_place(request: Request, rows: int, space: VectorSpace, choice: PlanChoice) -> PlacedItems:
    """Put the items on their nodes. If one is invalid, refuse it, or set it aside and start again."""
    place = partial(_place, rows=rows, space=space, choice=choice)
    placed = place(request.items) or place(request.items.cleaned(space.dimensions, request.invalid))
    if placed is None:
        raise input_changed(request.items.name, "invalid rows came and went")
    return placed


def _place(items: Vectors, rows: int, space: VectorSpace, choice: PlanChoice) -> PlacedItems | None:
    """Put the items that no list blocks on their nodes. Return None if any item is invalid."""
    ids = items.frame.select("id")
    if choice.name == Broadcast.name and not choice.is_built_in_a_task:
        table = items.collect(rows, space.dimensions)
        if table is None:
            return None
        tables = [pa.Table.from_batches([batch]) for batch in table.to_batches()] or [table]
        del table
        for place, part in enumerate(tables if "blocked" in items.frame.columns else ()):
            tables[place] = part.filter(pc.invert(part["blocked"]))
        node = transform_items(0, tables, space)
        return PlacedItems(
            Broadcast(ids.sparkSession, node), space, len(node.ids), ids, choice.reason, given=items.frame
        )

    count = items.count_usable(space.dimensions)
    if count is None:
        return None
    frame = items.for_pipeline()
    if "blocked" in frame.columns:
        frame = frame.where(~F.col("blocked")).drop("blocked")
    placed = PlacedItems(Sharded.of(frame, space, choice.nodes), space, count, ids, choice.reason, given=items.frame)
    return placed if choice.name == Sharded.name else replace(placed, awaited=choice, rows=frame)
